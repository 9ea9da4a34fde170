"""Large nonlinear fits, beside SciPy's: bench/run nonlinear_fits [SIZE].

SIZE multiplies the bundle adjustment's 30,000 unknowns. SciPy gets three times our time for it.
"""

import sys
import time

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu

from lstrs_gpu import nonlinear_least_squares

from .common import peak_memory, print_table, save, timed


def bundle(cameras, points, views=5):
    """Cameras along a wall, with rotations, positions and focal lengths. No gauge is fixed."""
    rng = np.random.default_rng(0)
    poses = rng.normal([0, 0, 0, 0, 0, 0, 700], [0.05] * 3 + [0.3] * 3 + [20], (cameras, 7))
    poses[:, 3] += np.arange(cameras)
    nearest = rng.integers(0, cameras - 2 * views, points)
    cloud = rng.uniform([0, -3, 9], [2 * views, 3, 15], (points, 3))
    cloud[:, 0] += nearest
    camera = (nearest[:, None] + 2 * np.arange(views) + rng.integers(0, 2, (points, views))).ravel()
    point = 7 * cameras + 3 * np.repeat(np.arange(points), views)
    columns = np.c_[7 * camera[:, None] + np.arange(7), point[:, None] + np.arange(3)]

    def pixels(own):
        """The rotation is given by its Gibbs vector."""
        gibbs, ray = own[:, :3], own[:, 7:] - own[:, 3:6]
        turn = np.cross(gibbs, ray + np.cross(gibbs, ray))
        ray = ray + 2 * turn / (1 + np.sum(gibbs * gibbs, axis=1, keepdims=True))
        return own[:, 6:7] * ray[:, :2] / ray[:, 2:]

    def jacobian(x):
        slopes = np.stack([pixels(x[columns] + 1e-30j * e).imag for e in np.eye(10)], axis=2) * 1e30
        places = (np.repeat(columns, 2, axis=0).ravel(), 10 * np.arange(2 * len(columns) + 1))
        return sp.csr_array((slopes.ravel(), *places), (2 * len(columns), x.size))

    truth = np.r_[poses.ravel(), cloud.ravel()]
    data = pixels(truth[columns]) + rng.normal(0, 0.5, (len(columns), 2))
    spread = np.r_[np.tile([0.005] * 3 + [0.1] * 3 + [10], cameras), np.full(3 * points, 0.2)]
    return lambda x: (pixels(x[columns]) - data).ravel(), rng.normal(truth, spread), jacobian


def absorption(side=48):
    """Find q in −∇²u + exp(q)u = 1 from u at every sixth node, with a prior on q's differences."""
    n, steps = side * side, sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(side - 1, side))
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    laplacian, unit = (side + 1) ** 2 * sp.kronsum(line, line), sp.eye_array(side)
    prior = sp.vstack([sp.kron(steps, unit), sp.kron(unit, steps)]).tocsr()
    sensors = sp.kron(*[unit.tocsr()[3::6]] * 2).tocsr() / 2e-5
    wave, counts = np.sin(np.linspace(0, 2 * np.pi, side)), []

    def state(q):
        factor = splu((laplacian + sp.diags_array(np.exp(q))).tocsc())
        return factor, factor.solve(np.ones(n))

    data = sensors @ state(3 + np.outer(wave, wave).ravel())[1]
    data += np.random.default_rng(0).standard_normal(data.size)

    def jacobian(q):
        factor, u = state(q)
        weights = -np.exp(q) * u

        def forward(v):
            counts.append(1)
            return np.r_[sensors @ factor.solve(weights * v.ravel()), prior @ v.ravel()]

        def adjoint(w):
            counts.append(1)
            seen, rough = np.split(w.ravel(), [data.size])
            return weights * factor.solve(sensors.T @ seen) + prior.T @ rough

        return LinearOperator((data.size + prior.shape[0], n), forward, adjoint, dtype=float)

    return (
        lambda q: np.r_[sensors @ state(q)[1] - data, prior @ q],
        np.full(n, 2.0),
        jacobian,
    ), counts


def row(problem, method, result, **more):
    ending = {"Evaluations": result.nfev, "Converged": bool(result.success)}
    return {"Problem": problem, "Method": method, **ending, "Cost": f"{result.cost:.8g}", **more}


def main(size=1):
    problem = bundle(100 * size, 9767 * size)
    nonlinear_least_squares(*problem, max_nfev=2)  # Loads the kernels.
    seconds, (peak, ours) = timed(lambda: peak_memory(lambda: nonlinear_least_squares(*problem)))
    deadline = time.perf_counter() + 3 * seconds

    def stop(x):
        if time.perf_counter() > deadline:
            raise StopIteration

    taken, theirs = timed(
        lambda: scipy.optimize.least_squares(*problem, x_scale="jac", callback=stop)
    )
    rows = [
        row("bundle", "ours", ours, Seconds=seconds, MB=peak >> 20),
        row("bundle", "SciPy", theirs, Seconds=taken, MB=""),
    ]
    print_table(rows)
    (problem, counts), others = absorption(), []
    for label, method in (
        ("ours", nonlinear_least_squares),
        ("SciPy", scipy.optimize.least_squares),
    ):
        counts.clear()
        others.append(row("absorption", label, method(*problem), Products=len(counts)))
    print_table(others)
    save("nonlinear_fits", rows=rows + others)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
