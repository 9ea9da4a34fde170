"""Run under mpiexec: solves and fits in another norm, judged on the gathered x."""

import numpy as np
import scipy.sparse
from mpi4py import MPI

from bench.inverse_problems import first_differences
from lstrs_gpu import Stencil, least_squares, solve

SIDE, COMM = 12, MPI.COMM_WORLD


def own(rows):
    """This rank's share of the rows."""
    edges = np.linspace(0, rows.shape[0], COMM.size + 1).astype(int)
    return rows[edges[COMM.rank] : edges[COMM.rank + 1]]


def gathered(result):
    assert result.success, result
    return np.concatenate(COMM.allgather(result.x.ravel()))


def main():
    n, norm = SIDE * SIDE, np.linalg.norm
    b, L = np.random.default_rng(0).standard_normal(n), first_differences(SIDE)
    K = Stencil((SIDE, SIDE), np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 8).tocsr()
    M = scipy.sparse.csr_array(L.T @ L)
    for region in ({"scaling": own(L)}, {"metric": own(M)}):
        for size in ({"radius": 5.0}, {"noise": 8.0, "preconditioner": "jacobi"}):
            result = least_squares(own(K), own(b), comm=COMM, **size, **region)
            x = gathered(result)
            assert norm(K @ (K @ x - b) + result.multiplier * (M @ x)) <= 1e-8 * norm(K @ b)
            found = norm(L @ x) / 5 if "radius" in size else norm(K @ x - b) / 8
            assert 1 - 1e-8 <= found <= 1
    assert result.l_curve(3).norms.size == 3
    true, sigma = np.sin(np.arange(n) / 40), np.linspace(1, 3, n)
    data, weighted = K @ true + 0.02 * sigma * b, K.T / sigma**2
    for penalty, options in ((np.eye(n), {}), (M, {"scaling": own(L), "preconditioner": "jacobi"})):
        options.update(noise="auto", sigma=own(sigma), start=own(true), comm=COMM)
        result = least_squares(own(K), own(data), **options)
        x = gathered(result)
        gradient = weighted @ (K @ x - data) + result.multiplier * (penalty @ x)
        assert norm(gradient) <= 1e-8 * norm(weighted @ data)
        assert norm(x - true) < 0.3 * norm(true)
    flat = least_squares(
        own(K), own(K @ np.ones(n) + b / 100), noise=1.0, scaling=own(L), comm=COMM
    )
    assert flat.multiplier == np.inf
    assert np.ptp(gathered(flat)) < 1e-10

    A, M = K - scipy.sparse.eye_array(n) / 2, M + scipy.sparse.eye_array(n)
    result = solve(own(A.tocsr()), own(b), 30.0, metric=own(M.tocsr()), comm=COMM)
    x, shifted = gathered(result), (A + result.multiplier * M).toarray()
    assert norm(shifted @ x + b) <= 1e-8 * norm(b)
    assert np.linalg.eigvalsh(shifted)[0] > 0
    assert abs(np.sqrt(x @ M @ x) / 30 - 1) <= 1e-8
    print("finished")


if __name__ == "__main__":
    main()
