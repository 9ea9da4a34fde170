"""Large ill-conditioned problems from finite elements, physics, vision and learning.

Each generator takes a size and returns a ``Case``. No radius needs a solve: a smooth load has a
step that does not depend on the mesh, and for a random g a radius of 1/(1e-7·‖A‖) puts μ about
1e-7·‖A‖ above the pole. "auto" was tuned on these; unseen_problems.py has others.
"""

import itertools
import math

import numpy as np
import scipy.sparse
from scipy.spatial import Delaunay, KDTree
from scipy.special import expit

from lstrs_gpu import Stencil

from . import cases, stiff_problems
from .cases import Case

_ELEMENTS_AT_ONCE = 20_000


def _jittered_nodes(cells):
    """The nodes of a box whose last side is 1, each moved within the faces that it lies on."""
    lattice = np.stack(np.meshgrid(*(np.arange(c + 1.0) for c in cells), indexing="ij"), axis=-1)
    moves = np.random.default_rng(1).uniform(-0.3, 0.3, lattice.shape)
    moves[(lattice == 0) | (lattice == cells)] = 0
    return (lattice + moves).reshape(-1, len(cells)) / cells[-1]


def _assembled(element_matrices, unknowns, kept):
    """The sum of ``element_matrices(slice)`` over all elements, on the unknowns that are kept."""
    total = scipy.sparse.csr_array((kept.size, kept.size))
    for first in range(0, len(unknowns), _ELEMENTS_AT_ONCE):
        part = slice(first, first + _ELEMENTS_AT_ONCE)
        own = unknowns[part].astype(np.int32)
        rows, columns = np.broadcast_arrays(own[:, :, None], own[:, None, :])
        entries = (element_matrices(part).ravel(), (rows.ravel(), columns.ravel()))
        total += scipy.sparse.csr_array(entries, total.shape)
    total = total[kept][:, kept]
    return scipy.sparse.csr_array((total + total.T) / 2)


def _hooke(gradients, weights, poisson):
    """Element stiffness for E = 1, from gradients[element, point, node, axis]."""
    count, points, nodes, d = gradients.shape
    lame, shear = poisson / (1 + poisson) / (1 - 2 * poisson), 1 / (2 + 2 * poisson)
    rows = gradients.reshape(count, points, -1)
    outer = (rows.mT @ (weights[:, :, None] * rows)).reshape(count, nodes, d, nodes, d)
    stiffness = lame * outer + shear * outer.swapaxes(2, 4)
    laplacian = np.trace(outer, axis1=2, axis2=4)
    for axis in range(d):
        stiffness[:, :, axis, :, axis] += shear * laplacian
    return stiffness


def _vector_unknowns(elements, d):
    return (elements[:, :, None] * d + np.arange(d)).reshape(len(elements), -1)


def _simplices(nodes):
    """Delaunay's simplices, their volumes, and the gradients of their hat functions."""
    elements = Delaunay(nodes).simplices
    edges = nodes[elements[:, 1:]] - nodes[elements[:, :1]]
    gradients = np.linalg.inv(edges).mT
    gradients = np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)
    return elements, np.abs(np.linalg.det(edges)) / math.factorial(nodes.shape[1]), gradients


def _hexahedra(cells, young=lambda centres: np.ones(len(centres))):
    """The stiffness of trilinear bricks that are clamped at x = 0."""
    nodes, corners = _jittered_nodes(cells), np.array(list(itertools.product((0, 1), repeat=3)))
    origins = np.indices(cells).reshape(3, -1, 1) + corners.T[:, None, :]
    elements = np.ravel_multi_index(tuple(origins), np.add(cells, 1))
    # The derivatives of the eight shape functions at the eight Gauss points of the unit cube.
    gauss = 0.5 + (corners - 0.5) / math.sqrt(3)
    hats = np.where(corners, gauss[:, None], 1 - gauss[:, None])
    slopes = hats.prod(axis=2, keepdims=True) / hats * (2 * corners - 1)

    def stiffness(part):
        places = nodes[elements[part]]
        jacobians = places.mT[:, None] @ slopes
        weights = np.linalg.det(jacobians) / 8 * young(places.mean(axis=1))[:, None]
        return _hooke(slopes @ np.linalg.inv(jacobians), weights, 0.3)

    return _assembled(stiffness, _vector_unknowns(elements, 3), np.repeat(nodes[:, 0] > 0, 3))


def solid(m=22):
    """A cantilever of 2m × m × m bricks under its own weight."""
    A = _hexahedra((2 * m, m, m))
    n = A.shape[0]
    return Case(A, np.resize([0.0, 0.3, 1.0], n) / m**3, 1.1 * math.sqrt(n))


def plane(m=130):
    """A cantilever of linear triangles in plane strain, four times as long as it is high."""
    nodes = _jittered_nodes((4 * m, m))
    elements, areas, gradients = _simplices(nodes)
    A = _assembled(
        lambda part: _hooke(gradients[part, None], areas[part, None], 0.3),
        _vector_unknowns(elements, 2),
        np.repeat(nodes[:, 0] > 0, 2),
    )
    n = A.shape[0]
    return Case(A, np.resize([0.0, 1.0], n) / m**2, 15 * math.sqrt(n))


def p2_poisson(m=220):
    """Poisson's equation on the unit square, with quadratic triangles."""
    nodes = _jittered_nodes((m, m))
    elements, areas, gradients = _simplices(nodes)
    sides = [(0, 1), (1, 2), (0, 2)]
    pairs = np.sort(elements[:, sides], axis=2).reshape(-1, 2)
    edges, numbers = np.unique(pairs, axis=0, return_inverse=True)
    unknowns = np.hstack([elements, len(nodes) + numbers.reshape(-1, 3)])
    places = np.vstack([nodes, nodes[edges].mean(axis=1)])
    inside = (np.abs(places - 0.5) < 0.5).all(axis=1)
    # The rule of the three midpoints is exact. chain[point, function, hat] = ∂function/∂hat.
    chain = np.zeros((3, 6, 3))
    for point, side in enumerate(sides):
        hats = np.isin(range(3), side) / 2
        chain[point, :3] = np.diag(4 * hats - 1)
        for function, (i, j) in enumerate(sides, 3):
            chain[point, function, [i, j]] = 4 * hats[[j, i]]

    def stiffness(part):
        slopes = chain @ gradients[part, None]
        return (slopes @ slopes.mT).sum(axis=1) * areas[part, None, None] / 3

    load = np.zeros(len(places))
    np.add.at(load, unknowns[:, 3:], areas[:, None] / 3)
    A = _assembled(stiffness, unknowns, inside)
    return Case(A, load[inside], 0.004 * math.sqrt(A.shape[0]))


def _smooth_load(m):
    x, y = np.ix_(*2 * [np.linspace(0, 1, m + 2)[1:-1]])
    return (1 + x + np.exp(-30 * ((x - 0.3) ** 2 + (y - 0.3) ** 2))).ravel()


def biharmonic(m=300):
    """A plate, by the 13-point stencil."""
    taps = {(0, 1): -8, (1, 0): -8, (1, 1): 2, (1, -1): 2, (0, 2): 1, (2, 0): 1}
    unit = (m + 1.0) ** 4
    couplings = {shift: weight * unit for shift, weight in taps.items()}
    A = Stencil.from_couplings((m, m), couplings, diagonal=20 * unit)
    return Case(A, _smooth_load(m), 1e-4 * m)


def anisotropic(m=400, ratio=1e-3):
    """Bilinear elements for diffusion along fibres that turn from 30 to 60 degrees."""
    cells = np.linspace(0, 1, m + 1)
    angle = np.radians(30 + 15 * (cells[:, None] + cells))
    fibre = np.stack([np.cos(angle), np.sin(angle)], axis=-1)
    tensor = ratio * np.eye(2) + (1 - ratio) * fibre[..., :, None] * fibre[..., None, :]
    corners = np.array(list(itertools.product((0, 1), repeat=2)))
    gauss = 0.5 + (corners - 0.5) / math.sqrt(3)
    slopes = np.where(corners, gauss[:, None], 1 - gauss[:, None])[..., ::-1] * (2 * corners - 1)
    elements = np.tensordot(tensor, np.einsum("qai,qbj->ijab", slopes, slopes) / 4)
    couplings = {}
    for (a, here), (b, there) in itertools.combinations_with_replacement(enumerate(corners), 2):
        around = elements[1 - here[0] :, 1 - here[1] :][:m, :m, a, b]
        shift = tuple((there - here).tolist())
        couplings[shift] = couplings.get(shift, 0) + around
    diagonal = couplings.pop((0, 0))
    A = Stencil.from_couplings((m, m), couplings, diagonal=diagonal)
    return Case(A, _smooth_load(m) / (m + 1) ** 2, 0.012 * m)


def schroedinger(m=400):
    """A random potential, whose lowest states are crowded and localised."""
    rng = np.random.default_rng(1)
    A = Stencil.laplacian((m, m), diagonal=rng.random((m, m)) - 0.5)
    return Case(A, rng.standard_normal(m * m), 1.25e6)


def bundle(cameras=400, points_each=50):
    """Bundle adjustment along a road: 7 unknowns for each camera, 3 for each point, no gauge."""
    rng, points = np.random.default_rng(1), cameras * points_each
    start = rng.integers(cameras - 1, size=points)
    stop = np.minimum(start + 1 + rng.geometric(0.3, points), cameras)
    point, camera = np.array([(p, c) for p in range(points) for c in range(start[p], stop[p])]).T
    depth = 5 * np.exp(2.5 * rng.random(points))
    across = 0.8 * (rng.random((2, points)) - 0.5) * depth
    world = np.stack([(start + stop) / 2 + across[0], across[1], depth], axis=1)
    road = np.arange(cameras)
    centres = np.stack([road, 0.3 * np.sin(road / 3), np.sin(road / 7)], axis=1)
    ray = world[point] - centres[camera]
    # The derivatives of the pixel 500·(x/z, y/z) by rotation, centre, focal length and point.
    jacobian = np.zeros((point.size, 2, 10))
    for axis in (0, 1):
        by_point = jacobian[:, axis, 7:]
        by_point[:, axis], by_point[:, 2] = 500 / ray[:, 2], -500 * ray[:, axis] / ray[:, 2] ** 2
        jacobian[:, axis, :3], jacobian[:, axis, 3:6] = np.cross(ray, by_point), -by_point
        jacobian[:, axis, 6] = ray[:, axis] / ray[:, 2]
    columns = np.empty(jacobian.shape, np.int32)
    columns[..., :7] = 7 * camera[:, None, None] + np.arange(7)
    columns[..., 7:] = 7 * cameras + 3 * point[:, None, None] + np.arange(3)
    J = scipy.sparse.csr_array(
        (jacobian.ravel(), (np.arange(jacobian.size) // 10, columns.ravel()))
    )
    offset = rng.normal(0, 0.05, J.shape[1])
    misfit = J @ offset + rng.standard_normal(J.shape[0])
    return Case((J.T @ J).tocsr(), J.T @ misfit, 0.9 * float(np.linalg.norm(offset)))


def logistic(n=50_000):
    """The Hessian of logistic regression on word counts, as a function. Words obey Zipf's law."""
    rng, shape = np.random.default_rng(1), (2 * n, 20)
    words = np.exp(rng.uniform(0, math.log(n), shape)).astype(np.int32) - 1
    texts = np.broadcast_to(np.arange(2 * n, dtype=np.int32)[:, None], shape)
    counts = rng.geometric(0.6, shape).astype(float)
    X = scipy.sparse.csr_array((counts.ravel(), (texts.ravel(), words.ravel())), (2 * n, n))
    truth = rng.normal(0, 0.5, n)
    labels, predicted = rng.random(2 * n) < expit(X @ truth), expit(X @ (0.8 * truth))
    variance, penalty = predicted * (1 - predicted), 0.01
    g = X.T @ (predicted - labels) + penalty * 0.8 * truth
    return Case(lambda v: X.T @ (variance * (X @ v)) + penalty * v, g, math.sqrt(n))


def composite(m=12):
    """A slender bar of bricks, in which stiff layers alternate with ones 1000 times as soft."""
    A = _hexahedra((10 * m, m, m), lambda at: np.where(at[:, 2] * 4 % 2 < 1, 1.0, 1e-3))
    n = A.shape[0]
    return Case(A, np.resize([0.0, 1.0, 0.5], n) / m**3, 3e3 * math.sqrt(n))


def neighbours(n=100_000):
    """The Laplacian of a nearest-neighbour graph on clustered points, made slightly indefinite."""
    rng = np.random.default_rng(1)
    points = (
        rng.standard_normal((n, 3)) * [1, 1, 0.2]
        + 3 * rng.standard_normal((8, 3))[rng.integers(8, size=n)]
    )
    distances, nearest = (found[:, 1:] for found in KDTree(points).query(points, 9))
    weights = np.exp(-((distances / distances[:, -1:]) ** 2))
    W = scipy.sparse.csr_array((weights.ravel(), (np.arange(8 * n) // 8, nearest.ravel())), (n, n))
    W = W + W.T
    A = (scipy.sparse.diags_array(W.sum(axis=1) - 1e-3) - W).tocsr()
    return Case(A, rng.standard_normal(n), 1 / (1e-7 * 2 * A.diagonal().max()))


def porous(m=56):
    """Flow in 3-D through layers whose permeability spans six orders of magnitude."""
    from scipy.ndimage import gaussian_filter

    rng = np.random.default_rng(1)
    field = gaussian_filter(rng.standard_normal((m, m, m)), (0.7, 3, 3))
    permeability = 10 ** np.clip(field / field.std(), -3, 3)
    walls = ("neumann", "neumann", "dirichlet")
    A = Stencil.diffusion((m, m, m), permeability, spacing=(0.2, 1, 1), boundary=walls)
    return Case(A, np.ones(m**3), 10.0 * m**1.5)


def ratings(users=12_000, rank=4):
    """The indefinite Hessian of a low-rank fit to sparse ratings, as a function."""
    rng, items, count = np.random.default_rng(1), users // 4, 25 * users
    who, what = ((size * rng.random(count) ** 3).astype(np.int32) for size in (users, items))
    U, V = rng.standard_normal((users, rank)), rng.standard_normal((items, rank))

    def pairs(left, right):
        return np.einsum("ij,ij->i", left[who], right[what])

    def table(values):
        return scipy.sparse.coo_array((values, (who, what)), (users, items))

    errors = table(0.1 * rng.standard_normal(count))

    def hessian(v):
        dU, dV = np.split(v.reshape(-1, rank), [users])
        change = table(pairs(dU, V) + pairs(U, dV))
        return np.vstack([change @ V + errors @ dV, change.T @ U + errors.T @ dU]).ravel()

    g = np.vstack([errors @ V, errors.T @ U]).ravel()
    return Case(hessian, g, 0.3 * math.sqrt(g.size))


def _near_the_pole(A, rng):
    """With a random g of unit variance, this radius puts μ about 1e-7·‖A‖ above the pole."""
    A = scipy.sparse.csr_array((A + A.T) / 2)
    return Case(A, rng.standard_normal(A.shape[0]), 1 / (1e-7 * abs(A).sum(axis=1).max()))


def _laplacian(first, second, weights, n):
    W = scipy.sparse.csr_array((weights, (first, second)), (n, n))
    return scipy.sparse.diags_array((W + W.T).sum(axis=1)) - W - W.T


def pipes(n=60_000):
    """A network that is a tree with a few loops, with conductances over four decades."""
    rng, nodes = np.random.default_rng(3), np.arange(1, n)
    parents = np.maximum(nodes - rng.integers(1, 40, n - 1), 0)
    loops = rng.integers(n - 200, size=n // 50)
    first, second = np.r_[nodes, loops], np.r_[parents, loops + rng.integers(1, 200, loops.size)]
    return _near_the_pole(_laplacian(first, second, 10 ** rng.uniform(-2, 2, first.size), n), rng)


def social(n=60_000):
    """The Laplacian of a graph with hubs, shifted to be indefinite."""
    rng = np.random.default_rng(3)
    first, second = np.tile(np.arange(n), 4), (n * rng.random(4 * n) ** 3).astype(int)
    A = _laplacian(first, second, np.ones(4 * n), n) - 0.5 * scipy.sparse.eye_array(n)
    return Case(A.tocsr(), rng.standard_normal(n), 3 * math.sqrt(n))


def inpainting(m=250):
    """A thin-plate prior on an image of which one pixel in fifty is known."""
    rng, L = np.random.default_rng(3), Stencil.laplacian((m, m), boundary="neumann").tocsr()
    known = 1.0 * (rng.random(m * m) < 0.02)
    A = (L @ L + scipy.sparse.diags_array(known)).tocsr()
    return Case(A, known * rng.standard_normal(m * m), 0.5 * m)


def helmholtz(m=40):
    """A wave in a cube of two materials, with a few dozen negative eigenvalues."""
    rng = np.random.default_rng(3)
    speed = np.where(np.indices((m,) * 3).sum(axis=0) > 1.5 * m, 1.0, 4.0)
    A = Stencil.diffusion((m,) * 3, speed, spacing=1 / m, diagonal=-400.0)
    return Case(A, rng.standard_normal(m**3), 0.1 * m**1.5)


def control(steps=10_000, states=6):
    """The Gauss-Newton matrix of a trajectory, which is block tridiagonal."""
    rng, eye = np.random.default_rng(3), scipy.sparse.eye_array
    skew = rng.standard_normal((states, states))
    dynamics = np.eye(states) + 0.01 * (skew - skew.T)
    J = eye(steps * states) - scipy.sparse.kron(eye(steps, k=-1), dynamics)
    return _near_the_pole(J.T @ J, rng)


def channels(m=400):
    """Flow in a plane through channels that conduct 10,000 times better than the rock."""
    y, x = np.indices((m, m)) / m
    conductivity = np.where(np.sin(25 * y + 3 * np.sin(7 * x)) > 0.8, 1e4, 1.0)
    return Case(Stencil.diffusion((m, m), conductivity), np.ones(m * m), 0.1 * m**2)


def mixed_units(m=36):
    """A well-conditioned 3-D problem whose unknowns have units over three decades."""
    rng = np.random.default_rng(3)
    units = scipy.sparse.diags_array(10 ** rng.uniform(-1.5, 1.5, m**3))
    return _near_the_pole(units @ Stencil.laplacian((m,) * 3, diagonal=0.5).tocsr() @ units, rng)


def springs(m=150):
    """A plane lattice of springs with diagonal braces, held along one edge."""
    rng, index = np.random.default_rng(3), np.arange(m * m).reshape(m, m)
    bars = []
    for down, right in ((0, 1), (1, 0), (1, 1)):
        ends = index[: m - down, : m - right].ravel(), index[down:, right:].ravel()
        pick = [scipy.sparse.eye_array(m * m, format="csr")[end] for end in ends]
        bars.append(scipy.sparse.kron(pick[1] - pick[0], [[down, right]], format="csr"))
    B = scipy.sparse.vstack(bars, format="csr")[:, 2 * m :]
    A = B.T @ scipy.sparse.diags_array(rng.uniform(1, 10, B.shape[0])) @ B
    return _near_the_pole(A, rng)


def reference(m=1024):
    return cases.reference((m, m))


def phase_field(m=1024):
    return stiff_problems.phase_field((m, m))


def diffusion(m=512):
    return stiff_problems.diffusion((m, m))


GRIDS = [reference, phase_field, diffusion]
TUNED_ON = [solid, plane, p2_poisson, biharmonic, anisotropic, schroedinger, bundle, logistic]
TUNED_ON += [composite, neighbours, porous, ratings]
TUNED_ON += [pipes, social, inpainting, helmholtz, control, channels, mixed_units, springs]
