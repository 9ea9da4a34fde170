"""Large problems on which "auto" was never tuned. Each takes a size, and returns a ``Case``.

To tune on one of them, move it to applied_problems.py, and write another in its place.
"""

import itertools
import math

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.spatial import ConvexHull, Delaunay, KDTree

from lstrs_gpu import Stencil

from .applied_problems import _blocks, _diagonal, _differences, _field, _symmetric
from .cases import Case
from .large_problems import _laplacian


def fracture(n=150_000):
    """The indefinite stiffness of a bar whose bonds reach eight points and soften at its flaws."""
    rng, reach = np.random.default_rng(31), 8
    strain = 0.2 + 0.05 * _field(rng, n, 50) + 3 * (rng.random(n) < 5e-4)
    place, couplings, diagonal, g = np.cumsum(strain), {}, np.full(n, 1e-6), np.zeros(n)
    for k in range(1, reach + 1):
        # The energy of a bond of stretch s is k·(1 − exp(−s²/2)).
        stretch = (place[k:] - place[:-k]) / k
        intact = np.exp(-(stretch**2) / 2)
        stiffness, force = (1 - stretch**2) * intact / k, stretch * intact
        couplings[k,] = -np.pad(stiffness, (0, k))
        diagonal += np.pad(stiffness, (0, k)) + np.pad(stiffness, (k, 0))
        g += np.pad(force, (k, 0)) - np.pad(force, (0, k))
    return Case(Stencil.from_couplings(n, couplings, diagonal=diagonal), g, 20 * math.sqrt(n))


def cylinder(m=200):
    """The wall of a dented tube around a soft core, squeezed just past the load that buckles it."""
    rng, shape = np.random.default_rng(32), (m, 2 * m)
    along = np.outer([0, -1, 2, -1, 0], [0, 0, 1, 0, 0])
    bend = np.outer([1, -4, 6, -4, 1], [0, 0, 1, 0, 0])
    twist = np.outer([0, -1, 2, -1, 0], [0, -1, 2, -1, 0])
    # A core of even stiffness 0.01 would hold up to a load of 0.2.
    core, load = 0.01 * np.exp(0.1 * _field(rng, shape, 10)), 0.2
    weights = bend + bend.T + 2 * twist - load * along
    A = Stencil(shape, weights, diagonal=core, boundary=("dirichlet", "periodic"))
    dents = 0.1 * _field(rng, shape, 3).ravel()
    return Case(A, Stencil(shape, -load * along, boundary=A.boundary) @ dents, 2.0 * m)


def fairing(n=60_000):
    """The heights that smooth a noisy scan of a closed surface, with vertices in any order."""
    rng, turn = np.random.default_rng(33), np.arange(n)
    z, angle = 1 - (2 * turn + 1) / n, np.pi * (3 - math.sqrt(5)) * turn
    sphere = np.c_[np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z]
    sphere = rng.permutation(sphere + rng.normal(0, 0.5 / math.sqrt(n), (n, 3)))
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    faces = ConvexHull(sphere).simplices
    lumps = 1 + 0.3 * np.sin(4 * sphere[:, 0]) * np.cos(3 * sphere[:, 1])
    corners = (sphere * lumps[:, None] * [2, 1, 0.7])[faces]
    ahead, behind = (np.roll(corners, k, axis=1) - corners for k in (1, -1))
    twice_area = np.linalg.norm(np.cross(ahead, behind), axis=2)
    cotangents = (ahead * behind).sum(axis=2) / twice_area
    first, second = (np.roll(faces, k, axis=1).ravel() for k in (1, -1))
    L = _laplacian(first, second, cotangents.ravel() / 2, n)
    mass = np.bincount(faces.ravel(), twice_area.ravel())
    mass /= mass.mean()
    A = _symmetric(_diagonal(mass) + 100 * L @ _diagonal(1 / mass) @ L)
    return Case(A, -mass * (lumps - 1 + 0.02 * rng.standard_normal(n)), math.sqrt(n))


def transport(points=40_000):
    """The dual of entropic transport between two clouds of points, with a truncated plan."""
    rng, side, n = np.random.default_rng(34), math.sqrt(points), 2 * points
    sources = rng.uniform(0, side, (points, 2))
    sinks = rng.permutation(sources + np.sin(sources[:, ::-1] / 9) + rng.normal(0, 1, (points, 2)))
    out, nearest_sink = KDTree(sinks).query(sources, 6)
    back, nearest_source = KDTree(sources).query(sinks, 6)
    own = np.arange(6 * points) // 6
    first, second = np.r_[own, nearest_source.ravel()], points + np.r_[nearest_sink.ravel(), own]
    plan = np.exp(-(np.r_[out.ravel(), back.ravel()] ** 2) / 0.4)
    for ends in (first, second) * 3:
        plan /= np.bincount(ends, plan)[ends]
    B = abs(_differences(first, second, n))
    return Case(_symmetric(B.T @ _diagonal(plan) @ B), B.T @ plan - 1, 20 * math.sqrt(n))


def power_grid(buses=70_000):
    """The voltage angles of a power grid, from meters of flows, injections and a few angles."""
    rng = np.random.default_rng(35)
    places = rng.random((buses, 2))
    places = places[np.lexsort((rng.random(buses), *(8 * places).astype(int).T))]
    lines = []
    # A sparse trunk network lies over the local one, and the buses are numbered by region.
    for step, share, strength in ((1, 0.45, 1.0), (50, 0.6, 10.0)):
        triangles = step * Delaunay(places[::step]).simplices.astype(np.int64)
        ends = np.sort([triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()], axis=0)
        pairs = np.unique(ends[0] * buses + ends[1])
        pairs = pairs[rng.random(pairs.size) < share]
        lines.append((*np.divmod(pairs, buses), strength * rng.lognormal(0, 0.8, pairs.size)))
    first, second, susceptance = map(np.concatenate, zip(*lines, strict=True))
    D = _differences(first, second, buses)
    flows = (_diagonal(susceptance) @ D).tocsr()
    meters = ((flows, 0.7), (D.T @ flows, 0.6), (scipy.sparse.eye_array(buses), 0.005))
    J = scipy.sparse.vstack([M.tocsr()[rng.random(M.shape[0]) < share] for M, share in meters])
    angles = 0.3 * np.sin(5 * places[:, 0]) * np.cos(4 * places[:, 1])
    g = -(J.T @ (J @ angles + 0.01 * rng.standard_normal(J.shape[0])))
    A = _symmetric(J.T @ J + 1e-6 * scipy.sparse.eye_array(buses))
    return Case(A, g, 0.8 * float(np.linalg.norm(angles)))


def localisation(sensors=35_000):
    """The indefinite Hessian of a fit of the places of sensors to the distances between them."""
    rng = np.random.default_rng(36)
    truth = rng.uniform(0, math.sqrt(sensors), (sensors, 2))
    first, second = KDTree(truth).query_pairs(1.9, output_type="ndarray").T
    guess = truth + rng.normal(0, 0.01, truth.shape) + 0.2 * np.sin(truth[:, ::-1] / 15)
    gap = (guess[second] - guess[first])[:, :, None]
    misfit = gap.mT @ gap - ((truth[second] - truth[first]) ** 2).sum(axis=1)[:, None, None]
    D = scipy.sparse.kron(_differences(first, second, sensors), np.eye(2), format="csr")
    anchors = np.repeat(10.0 * (rng.random(sensors) < 0.01), 2)
    A = D.T @ _blocks(2 * gap @ gap.mT + misfit * np.eye(2)) @ D + _diagonal(anchors)
    g = D.T @ (misfit * gap).ravel() + anchors * (guess - truth).ravel()
    return Case(_symmetric(A), g, 0.3 * math.sqrt(sensors))


def mri(m=208):
    """A real image from four coils that each record a quarter of its spectrum, as a function."""
    rng, shape = np.random.default_rng(37), (m, m)
    y, x = 2 * np.indices(shape) / m - 1
    angles = (0.4 + np.pi / 2 * np.arange(4))[:, None, None]
    away = (x - np.cos(angles)) ** 2 + (y - np.sin(angles)) ** 2
    coils = np.exp(-away + 1j * (angles + x * np.sin(angles) - y * np.cos(angles)))
    lines = ((rng.random(m) < 0.2) | (np.abs(np.fft.fftfreq(m)) < 0.03))[:, None]

    def normal(v):
        # Whole lines are recorded, so the transform along them cancels.
        spectra = lines * scipy.fft.fft(coils * v.reshape(shape), axis=1)
        return (coils.conj() * scipy.fft.ifft(spectra, axis=1)).real.sum(axis=0).ravel()

    image = ((x**2 + 1.4 * y**2 < 0.8) * (1 + 0.5 * (_field(rng, shape, m / 40) > 0))).ravel()
    g = -normal(image + 0.02 * rng.standard_normal(m * m))
    return Case(lambda v: normal(v) + 1e-4 * v, g, 0.99 * float(np.linalg.norm(image)))


def magnet(m=36):
    """The indefinite Hessian of the directions of magnetisation in a cube of many grains."""
    rng, shape, n = np.random.default_rng(38), (m, m, m), m**3
    spins = np.stack([_field(rng, shape, m / 5).ravel() for _ in range(3)], axis=1) + np.array(
        [0, 0, 2]
    )
    spins = (spins / np.linalg.norm(spins, axis=1, keepdims=True))[:, :, None]
    grain = KDTree(rng.uniform(0, m, (40, 3))).query(np.indices(shape).reshape(3, -1).T)[1]
    easy = rng.standard_normal((40, 3, 1))
    easy = (easy / np.linalg.norm(easy, axis=1, keepdims=True))[grain]
    exchange = scipy.sparse.kron(
        Stencil.laplacian(shape, boundary="neumann").tocsr(), np.eye(3), format="csr"
    )
    energy = exchange - 0.05 * _blocks(easy @ easy.mT)
    gradient = (energy @ spins.ravel()).reshape(n, 3, 1) + np.array([[0], [0], [0.005]])
    # Each direction has two unknowns, in the plane that is tangent to the sphere.
    frames = np.linalg.qr(spins, "complete")[0][:, :, 1:]
    T, curvature = _blocks(frames), np.repeat(spins.mT @ gradient, 2)
    A = _symmetric(T.T @ energy @ T - _diagonal(curvature))
    return Case(A, T.T @ gradient.ravel(), 0.7 * math.sqrt(n))


def boreholes(m=36):
    """The quadratic splines that fit the grade of an ore body, sampled along slanted boreholes."""
    rng, shape, holes = np.random.default_rng(39), (m, m, m), m * m // 3
    tops = np.c_[rng.random((holes, 2)), np.zeros(holes)]
    spans = np.c_[rng.random((holes, 2)), rng.uniform(0.5, 1, holes)] - tops
    spans[:, :2] *= 0.3
    samples = (tops[:, None] + np.linspace(0, 1, 2 * m)[:, None] * spans[:, None]).reshape(-1, 3)
    cell, t = np.divmod((m - 2) * samples, 1)
    pieces = np.stack([(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t**2 / 2], axis=2)
    values = np.einsum("pi,pj,pk->pijk", *pieces.swapaxes(0, 1)).ravel()
    nodes = cell.astype(int).T[:, :, None] + np.indices((3, 3, 3)).reshape(3, 1, -1)
    columns = np.ravel_multi_index(tuple(nodes), shape).ravel()
    B = scipy.sparse.csr_array((values, (np.arange(values.size) // 27, columns)), (len(t), m**3))
    A, bend = B.T @ B, scipy.sparse.csr_array(np.diff(np.eye(m), 2, axis=0))
    for axis in range(3):
        inner = scipy.sparse.kron(bend.T @ bend, scipy.sparse.eye_array(m ** (2 - axis)))
        A += 0.01 * scipy.sparse.kron(scipy.sparse.eye_array(m**axis), inner, format="csr")
    grades = B @ _field(rng, shape, 3).ravel() + 0.05 * rng.standard_normal(len(t))
    return Case(_symmetric(A), -(B.T @ grades), 0.8 * m**1.5)


def pedigree(animals=200_000):
    """The breeding values of ten generations of cattle with few sires, and the effects of herds."""
    rng, eye, size = np.random.default_rng(40), scipy.sparse.eye_array, animals // 10
    young, herds = np.arange(size, animals), animals // 100
    elders = (young // size - 1) * size
    # The males have even numbers, and a calf is born in the herd of its mother.
    sires = elders + 2 * (size // 50 * rng.random(young.size) ** 3).astype(int)
    dams = elders + 2 * rng.integers(size // 2, size=young.size) + 1
    herd = rng.integers(herds, size=animals)
    for born in np.split(young, 9):
        herd[born] = herd[dams[born - size]]
    pick = eye(animals, animals + herds, format="csr")
    heredity = scipy.sparse.vstack(
        [pick[:size], math.sqrt(2) * (pick[young] - (pick[sires] + pick[dams]) / 2)]
    )
    cows = young[young % 2 == 1]
    records = pick[cows] + eye(herds, animals + herds, k=animals, format="csr")[herd[cows]]
    A = records.T @ records + 3 * heredity.T @ heredity + 1e-3 * eye(animals + herds)
    yields = rng.normal(0, 2, herds)[herd[cows]] + cows / animals + rng.standard_normal(cows.size)
    return Case(_symmetric(A), -(records.T @ yields), 2 * math.sqrt(animals))


def placement(cells=80_000):
    """The squared length of the wires of a chip, whose nets join cells in nested modules."""
    rng, nets = np.random.default_rng(41), cells
    pins = np.minimum(rng.zipf(2.3, nets), 200)
    drivers = np.repeat(rng.permutation(cells), pins)
    # A net stays within a module of 2ᵏ cells, and large modules have few nets of their own.
    module = np.repeat(2 ** np.minimum(2 + rng.geometric(0.3, nets), 20), pins)
    loads = (drivers // module * module + rng.integers(module)) % cells
    weights = np.repeat(rng.lognormal(0, 1, nets) / pins, pins)
    number, pads = rng.permutation(cells), 10.0 * (rng.random(cells) < 0.002)
    A = _laplacian(number[drivers], number[loads], weights, cells) + _diagonal(pads + 1e-6)
    g = -pads * rng.uniform(-1, 1, cells) + 1e-3 * rng.standard_normal(cells)
    return Case(_symmetric(A), g, 5 * math.sqrt(cells))


def strata(m=50):
    """A noisy seismic volume, smoothed along its folded layers but hardly across them."""
    rng, shape = np.random.default_rng(42), (m, m, m)
    depth = np.arange(m) + m / 25 * _field(rng, shape, (m / 8, m / 8, m / 3))
    normal = np.stack(np.gradient(depth), axis=-1)[:-1, :-1, :-1]
    normal /= np.linalg.norm(normal, axis=-1, keepdims=True)
    tensor = 300 * (np.eye(3) - 0.999 * normal[..., :, None] * normal[..., None, :])
    # The gradient in each cell comes from its eight corners.
    corners = np.array(list(itertools.product((0, 1), repeat=3)))
    slopes, couplings = (2 * corners - 1) / 4, {}
    for a, b in itertools.combinations_with_replacement(range(8), 2):
        view = tuple(slice(k, m - 1 + k) for k in corners[a])
        entries = couplings.setdefault(tuple((corners[b] - corners[a]).tolist()), np.zeros(shape))
        entries[view] += np.tensordot(tensor, np.outer(slopes[a], slopes[b]))
    diagonal = couplings.pop((0, 0, 0)) + 1
    volume = np.sin(0.8 * depth) + 0.5 * rng.standard_normal(shape)
    return Case(
        Stencil.from_couplings(shape, couplings, diagonal=diagonal), -volume.ravel(), m**1.5
    )


#: With a size that takes a moment, to compile the kernels.
TINY = {
    fracture: 5_000,
    cylinder: 50,
    fairing: 5_000,
    transport: 2_500,
    power_grid: 5_000,
    localisation: 2_500,
    mri: 72,
    magnet: 14,
    boreholes: 17,
    pedigree: 5_000,
    placement: 5_000,
    strata: 17,
}
