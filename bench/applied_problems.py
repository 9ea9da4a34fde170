"""More large problems that "auto" was tuned on. Each takes a size, and returns a ``Case``."""

import itertools
import math

import numpy as np
import scipy.sparse
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from scipy.special import expit

from lstrs_gpu import Stencil

from .cases import Case


def _symmetric(A):
    return scipy.sparse.csr_array((A + A.T) / 2)


def _diagonal(values):
    return scipy.sparse.diags_array(np.ravel(values))


def _field(rng, shape, width):
    """A random field of unit variance that is smooth over ``width`` points."""
    field = gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
    return field / field.std()


def _differences(first, second, n):
    """The matrix that takes x to x[second] − x[first]."""
    eye = scipy.sparse.eye_array(n, format="csr")
    return eye[second] - eye[first]


def _blocks(blocks):
    """The block diagonal matrix of blocks[number, row, column]."""
    count = len(blocks)
    return scipy.sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()


def deconvolution(n=80_000):
    """The reflectors under a long seismic trace, seen through a wavelet with a narrow band."""
    rng, time = np.random.default_rng(11), np.arange(-15, 16) / 4
    wavelet = (1 - 2 * time**2) * np.exp(-(time**2))
    weights = np.correlate(wavelet, wavelet, "full")
    reflectors = rng.laplace(size=n) * (rng.random(n) < 0.05)
    trace = np.convolve(reflectors, wavelet) + 0.003 * rng.standard_normal(n + time.size - 1)
    A = Stencil((n,), (weights + weights[::-1]) / 2, diagonal=1e-5)
    return Case(A, -np.correlate(trace, wavelet, "valid"), 0.7 * float(np.linalg.norm(reflectors)))


def optical_flow(m=240):
    """The motion between two frames with blank regions, with all of u numbered before all of v."""
    rng, shape = np.random.default_rng(12), (m, m)
    frame = _field(rng, shape, 2) * expit(8 * _field(rng, shape, m / 12) - 4)
    J = scipy.sparse.hstack([_diagonal(slope) for slope in np.gradient(frame)], format="csr")
    motion = np.ravel([_field(rng, shape, m / 8) for _ in range(2)])
    change = J @ motion + 0.01 * rng.standard_normal(m * m)
    smoothness = Stencil.laplacian(shape, boundary="neumann").tocsr()
    A = J.T @ J + 0.5 * scipy.sparse.block_diag([smoothness, smoothness])
    return Case(_symmetric(A), -(J.T @ change), 2 * float(np.linalg.norm(motion)))


def matting(m=260):
    """The opacity of the foreground of a colour image, spread from a few scribbles."""
    rng, shape = np.random.default_rng(13), (m, m)
    outline = _field(rng, shape, m / 10)
    front, back = (np.stack([_field(rng, shape, 4) for _ in range(3)], axis=-1) for _ in range(2))
    opacity = expit(10 * outline)[..., None]
    image = opacity * (0.7 + 0.08 * front) + (1 - opacity) * (0.3 + 0.08 * back)
    image += 0.003 * rng.standard_normal(image.shape)
    # In each window of 3 × 3 pixels, the opacity should be an affine function of the colour.
    places = list(itertools.product(range(3), repeat=2))
    views = [np.s_[i : m - 2 + i, j : m - 2 + j] for i, j in places]
    colours = np.stack([image[view] for view in views], axis=2)
    colours -= colours.mean(axis=2, keepdims=True)
    fit = colours @ np.linalg.solve(colours.mT @ colours + 1e-5 * np.eye(3), colours.mT)
    windows, couplings = np.eye(9) - 1 / 9 - fit, {}
    for a, b in itertools.combinations_with_replacement(range(9), 2):
        shift = (places[b][0] - places[a][0], places[b][1] - places[a][1])
        couplings.setdefault(shift, np.zeros(shape))[views[a]] += windows[..., a, b]
    scribbles = 100.0 * ((np.arange(m) % (m // 5) == m // 10) & (np.abs(outline) > 0.7))
    diagonal = couplings.pop((0, 0)) + scribbles
    A = Stencil.from_couplings(shape, couplings, diagonal=diagonal)
    return Case(A, -(scribbles * (outline > 0)).ravel(), 0.5 * m)


def pose_graph(poses=30_000):
    """The positions and headings of a robot that roams a street grid and recognises places."""
    rng, moves = np.random.default_rng(14), np.arange(poses)
    turns = rng.choice([-1, 0, 0, 1], poses) * (moves % 5 == 0)
    heading = np.pi / 2 * np.cumsum(turns)
    path = np.cumsum(np.rint([np.cos(heading), np.sin(heading)]), axis=1).T
    # The path is folded into a square town, so that the robot often returns.
    side = 5 * round(math.sqrt(poses) / 5)
    path = np.abs(path % (2 * side) - side)
    order = np.lexsort(path.T)
    again = (path[order[1:]] == path[order[:-1]]).all(axis=1) & (rng.random(poses - 1) < 0.4)
    first, second = np.r_[moves[:-1], order[:-1][again]], np.r_[moves[1:], order[1:][again]]
    # To turn a pose moves the next one sideways, as seen from the first.
    gap, own = path[second] - path[first], np.tile(np.eye(3), (first.size, 1, 1))
    own[:, 0, 2], own[:, 1, 2] = -gap[:, 1], gap[:, 0]
    pick = scipy.sparse.eye_array(poses, format="csr")
    start, end = (scipy.sparse.kron(pick[k], np.eye(3), format="csr") for k in (first, second))
    J = (_diagonal(np.tile([20.0, 20.0, 100.0], first.size)) @ (end - _blocks(own) @ start))[:, 3:]
    g = J.T @ rng.standard_normal(J.shape[0])
    return Case(_symmetric(J.T @ J), g, 0.2 * math.sqrt(poses))


def crystal(cells=16):
    """The indefinite Hessian of a hot Lennard-Jones crystal with vacancies, atoms in any order."""
    rng = np.random.default_rng(15)
    sites = np.indices((2 * cells,) * 3).reshape(3, -1).T
    sites = rng.permutation(sites[(sites.sum(axis=1) % 2 == 0) & (rng.random(len(sites)) < 0.97)])
    first, second = KDTree(sites).query_pairs(1.5, output_type="ndarray").T
    atoms = sites / math.sqrt(2) + rng.normal(0, 0.04, sites.shape)
    bonds = atoms[second] - atoms[first]
    r = np.linalg.norm(bonds, axis=1)[:, None, None]
    # The energy of a bond is r⁻¹² − 2r⁻⁶.
    slope, curvature = 12 * (r**-7 - r**-13), 156 * r**-14 - 84 * r**-8
    unit = bonds[:, :, None] / r
    stiffness = (curvature - slope / r) * (unit @ unit.mT) + slope / r * np.eye(3)
    eye = scipy.sparse.eye_array(3)
    D = scipy.sparse.kron(_differences(first, second, len(atoms)), eye, format="csr")
    A = _symmetric(D.T @ _blocks(stiffness) @ D)
    return Case(A, D.T @ (slope * unit).ravel(), 0.1 * math.sqrt(len(atoms)))


def earthquakes(m=35):
    """The slowness of rock, from rays between clustered earthquakes and stations, as a function."""
    rng, shape, rays = np.random.default_rng(16), (m, m, m), 12 * m * m
    stations = np.c_[rng.random((3 * m, 2)), np.zeros(3 * m)]
    faults = rng.uniform(0.2, 0.8, (6, 3))
    sources = np.clip(faults[rng.integers(6, size=rays)] + rng.normal(0, 0.1, (rays, 3)), 0, 1)
    spans = stations[rng.integers(3 * m, size=rays)] - sources
    samples = sources[:, None] + ((np.arange(m) + 0.5) / m)[:, None] * spans[:, None]
    cells = np.ravel_multi_index(tuple((m * samples).astype(int).reshape(-1, 3).T), shape, "clip")
    lengths = np.repeat(np.linalg.norm(spans, axis=1), m)
    K = scipy.sparse.csr_array((lengths, (np.arange(rays * m) // m, cells)), (rays, m**3))
    prior = 3 * Stencil.laplacian(shape, diagonal=1e-3, boundary="neumann").tocsr()
    slowness = _field(rng, shape, m / 12).ravel()
    g = -(K.T @ (K @ slowness + 0.3 * rng.standard_normal(rays)))
    return Case(lambda v: K.T @ (K @ v) + prior @ v, g, 0.55 * m**1.5)


def superconductor(m=220):
    """The indefinite Ginzburg-Landau Hessian of a film in a magnetic field, far from its rest."""
    rng, index, h = np.random.default_rng(17), np.arange(m * m).reshape(m, m), 0.2
    pick = scipy.sparse.eye_array(m * m, format="csr")
    phases = np.exp(0.1j * h * h * (index[:, 1:] // m - m / 2))
    down = pick[index[1:].ravel()] - pick[index[:-1].ravel()]
    across = pick[index[:, 1:].ravel()] - _diagonal(phases) @ pick[index[:, :-1].ravel()]
    kinetic = (down.T @ down + across.conj().T @ across) / h**2
    # The real and imaginary parts of each point are numbered together.
    kinetic = scipy.sparse.kron(kinetic.real, np.eye(2), format="csr") + scipy.sparse.kron(
        kinetic.imag, [[0, -1], [1, 0]], format="csr"
    )
    psi = np.stack([_field(rng, (m, m), 12).ravel() for _ in range(2)], axis=1)[:, :, None]
    psi /= np.sqrt(0.1 + psi.mT @ psi)
    excess = psi.mT @ psi - 1
    A = _symmetric(kinetic + _blocks(excess * np.eye(2) + 2 * psi @ psi.mT))
    return Case(A, kinetic @ psi.ravel() + (excess * psi).ravel(), 1.5 * m)


def kriging(n=60_000):
    """The weights of a kernel of compact support, on survey points that crowd into clusters."""
    rng, side = np.random.default_rng(18), math.sqrt(n)
    towns = rng.uniform(0, side, (n // 100, 2))
    crowded = towns[rng.integers(len(towns), size=n // 3)] + rng.normal(0, 1.5, (n // 3, 2))
    points = rng.permutation(np.vstack([crowded, rng.uniform(0, side, (n - n // 3, 2))]))
    first, second = KDTree(points).query_pairs(2.5, output_type="ndarray").T
    r = np.linalg.norm(points[first] - points[second], axis=1) / 2.5
    upper = scipy.sparse.csr_array(((1 - r) ** 4 * (1 + 4 * r), (first, second)), (n, n))
    A = scipy.sparse.csr_array(upper + upper.T + (1 + 1e-4) * scipy.sparse.eye_array(n))
    values = np.sin(points[:, 0] / 7) * np.cos(points[:, 1] / 11) + 0.01 * rng.standard_normal(n)
    return Case(A, -values, 100 * side)


def solvation(m=64):
    """The Poisson-Boltzmann potential of a charged chain molecule in salt water."""
    rng, shape = np.random.default_rng(19), (m, m, m)
    chain = np.cumsum(rng.standard_normal((m**3 // 100, 3)), axis=0)
    atoms = np.rint(m / 4 + np.abs(chain % m - m / 2)).astype(int)
    voxels = np.indices(shape).reshape(3, -1).T
    distance = KDTree(atoms).query(voxels, distance_upper_bound=4)[0].reshape(shape)
    charge = np.zeros(shape)
    np.add.at(charge, tuple(atoms.T), rng.normal(0, 0.4, len(atoms)))
    permittivity, salt = np.where(distance < 2.5, 2.0, 80.0), np.where(distance < 3.5, 0.0, 0.2)
    A = Stencil.diffusion(shape, permittivity, diagonal=salt)
    return Case(A, -charge.ravel(), float(m**1.5))


def condensate(m=52):
    """The indefinite Hessian of a condensate in an optical lattice, by sixth-order differences."""
    rng, h = np.random.default_rng(20), 12 / m
    x, y, z = np.ix_(*3 * [h * (np.arange(m) - (m - 1) / 2)])
    trap = (x**2 + 1.5 * y**2 + 0.3 * z**2) / 2 + 4 * np.sin(1.5 * z) ** 2
    line = np.array([-2, 27, -270, 490, -270, 27, -2]) / (360 * h * h)
    weights = np.zeros((7, 7, 7))
    for axis in range(3):
        np.moveaxis(weights, axis, 0)[:, 3, 3] += line
    # The guess is too narrow, so the Hessian is negative around it.
    psi = 2 * np.exp(-(x**2 + y**2 + z**2) / 4) * (1 + 0.1 * _field(rng, (m, m, m), m / 12))
    g = Stencil((m, m, m), weights, diagonal=trap - 8 + psi**2) @ psi.ravel()
    A = Stencil((m, m, m), weights, diagonal=trap - 8 + 3 * psi**2)
    return Case(A, g, 2 * float(np.linalg.norm(psi)))


def ranking(players=80_000):
    """The Bradley-Terry skills of players who meet their near equals, some far more than others."""
    rng, games = np.random.default_rng(21), 8 * players
    skill = 2 * np.sort(rng.standard_normal(players))
    activity = np.cumsum(rng.lognormal(0, 1.3, players))
    turn = rng.random(games)
    rival = 1 - np.abs(1 - np.abs(turn + rng.normal(0, 0.01, games)))
    first, second = (np.searchsorted(activity, share * activity[-1]) for share in (turn, rival))
    # The players are numbered as they joined, which has nothing to do with their skill.
    number = rng.permutation(players)
    D = _differences(number[first], number[second], players)
    lead = skill[second] - skill[first]
    won, predicted = rng.random(games) < expit(lead), expit(0.5 * lead)
    A = D.T @ _diagonal(predicted * (1 - predicted)) @ D + 1e-4 * scipy.sparse.eye_array(players)
    return Case(_symmetric(A), D.T @ (predicted - won), 10 * math.sqrt(players))


def assimilation(m=44):
    """The history of a tracer in a gyre, from a few fixed sensors and an imperfect model."""
    rng, eye, steps = np.random.default_rng(22), scipy.sparse.eye_array, m // 2
    x, y = np.pi * (np.indices((m, m)) + 0.5) / m
    back = eye(m) - eye(m, k=-1)
    model = eye(m * m) - 0.03 * Stencil.laplacian((m, m), boundary="neumann").tocsr()
    for speed, slope in (
        (0.6 * np.sin(x) * np.cos(y), scipy.sparse.kron(back, eye(m), format="csr")),
        (-0.6 * np.cos(x) * np.sin(y), scipy.sparse.kron(eye(m), back, format="csr")),
    ):
        model -= _diagonal(speed.clip(min=0)) @ slope - _diagonal(speed.clip(max=0)) @ slope.T
    n = steps * m * m
    J = eye(n) - scipy.sparse.kron(eye(steps, k=-1), model, format="csr")
    # The first state is known far less well than the step from each state to the next.
    trust = np.where(np.arange(n) < m * m, 0.1, 400.0)
    sensors = np.tile(100.0 * (rng.random(m * m) < 0.02), steps)
    readings = _field(rng, (steps, m, m), m / 10).ravel() + 0.1 * rng.standard_normal(n)
    A = _symmetric(J.T @ _diagonal(trust) @ J + _diagonal(sensors))
    return Case(A, -sensors * readings, 0.6 * math.sqrt(n))


#: With a size that takes a moment, to compile the kernels.
TINY = {
    deconvolution: 5_000,
    optical_flow: 50,
    matting: 70,
    pose_graph: 1_700,
    crystal: 8,
    earthquakes: 17,
    superconductor: 50,
    kriging: 5_000,
    solvation: 17,
    condensate: 17,
    ranking: 5_000,
    assimilation: 22,
}
