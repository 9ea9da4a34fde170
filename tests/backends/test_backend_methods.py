"""What every backend must compute alike, judged by NumPy and SciPy."""

import itertools
import math
from functools import partial

import numpy as np
import pytest
import scipy.sparse

from lstrs_gpu._backends.host import HostBackend
from lstrs_gpu._backends.libraries import to_host
from lstrs_gpu._backends.multigrid.grid import Grid
from lstrs_gpu._backends.placement import make_backend
from lstrs_gpu._backends.vectors import workspace
from tests.support import problems
from tests.support.cupy_standin import counts


@pytest.fixture(params=["numpy", "cupy"])
def backend(request):
    if request.param == "numpy":
        return HostBackend
    request.getfixturevalue("cupy")
    return lambda precision, n: make_backend("cupy", None, precision, n)


@pytest.mark.parametrize("n", [1, 37, 9000])
def test_the_diagonal_and_row_sums_of_a_sparse_matrix(backend, n):
    space = backend(np.float64, n)
    for A in (problems.ragged_matrix(n), scipy.sparse.csr_array((n, n))):
        matrix = space.with_statistics(A)[0]
        counts.clear()
        diagonal, sums = space.csr_diagonal(matrix), space.csr_row_sums(matrix)
        assert counts["largest_download"] < 10
        assert np.array_equal(to_host(diagonal), A.diagonal())
        assert np.allclose(to_host(sums), abs(A).sum(axis=1), rtol=1e-13, atol=0)


def test_the_diagonal_and_row_sums_of_a_dense_matrix(backend):
    space, A = backend(np.float64, 300), np.random.default_rng(0).standard_normal((300, 300))
    assert np.array_equal(to_host(space.dense_diagonal(space.adopt(A))), A.diagonal())
    assert np.allclose(to_host(space.dense_row_sums(space.adopt(A))), abs(A).sum(axis=1))


def test_the_host_has_its_own_budget_beside_a_device(backend, monkeypatch):
    monkeypatch.setattr(workspace, "free_host_memory", lambda: 2e9)
    space = backend(np.float64, 1000)
    budget = workspace.Workspace(space, 20 * space.vector_bytes)
    assert budget.bytes_beside(12, 1e12) == 8 * space.vector_bytes
    assert budget.host_bytes_beside(12, 1e12) == (8 * space.vector_bytes if space.on_host else 1e9)


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize(("n", "count"), [(1, 1), (700, 3), (1025, 40), (4500, 17), (300, 70)])
def test_combinations_and_their_reductions(backend, precision, n, count):
    space, rng = backend(precision, n), np.random.default_rng(n)
    rows, weights = rng.standard_normal((count, n)).astype(precision), rng.standard_normal(count)
    vectors, expected = [space.adopt(row.copy()) for row in rows], weights @ rows
    close = partial(np.allclose, rtol=0, atol=20 * space.eps * n * count)
    assert close(to_host(space.combine(weights.tolist(), vectors)), expected)
    length = space.combine_dots(weights.tolist(), vectors)[1]
    for place in range(min(count, 2)):
        own = [space.copy(v) if j == place else v for j, v in enumerate(vectors)]
        total, dots = space.combine_dots(weights.tolist(), own, [*vectors, own[place]], own[place])
        assert close(to_host(total), expected)
        found = space.fetch([*dots, *length])
        assert close(found, [*rows @ expected, expected @ expected, np.linalg.norm(expected)])
    rotation = rng.standard_normal((min(count, 5), count))
    assert close([to_host(v) for v in space.rotate(rotation, vectors)], rotation @ rows)


def test_scalars_outlive_any_number_of_later_reductions(backend):
    space = backend(np.float64, 3)
    v = space.adopt(np.array([1.0, 2.0, 2.0]))
    first = space.length(v)
    for _ in range(30):
        assert space.fetch(space.dots(v, *[v] * 40)).tolist() == [9.0] * 40
    assert space.fetch([first, space.length(v)]).tolist() == [3.0, 3.0]


def test_reorthogonalising_takes_two_products(backend):
    space, rng = backend(np.float64, 600), np.random.default_rng(0)
    rows, w = np.linalg.qr(rng.standard_normal((600, 512)))[0].T.copy(), rng.standard_normal(600)
    given = space.adopt(w.copy()), space.adopt(rows)
    counts.clear()
    rest, overlaps = space.orthogonalise(*given)
    assert counts["launches"] + counts["copies"] <= 3
    assert np.allclose(to_host(overlaps), rows @ w)
    assert np.allclose(to_host(rest), w - rows @ w @ rows)


def cycle(levels, bottom, weights, b):
    if not levels:
        return bottom(b)
    level, x = levels[0], None
    for weight in weights:
        x = level.relax(b, x, weight)
    x = level.prolong(x, cycle(levels[1:], bottom, weights, level.restrict(b, x)))
    for weight in reversed(weights):
        x = level.relax(b, x, weight)
    return x


@pytest.mark.parametrize("weights", [(1.1, 2.8), (1.0, 1.5, 2.0)])
@pytest.mark.parametrize(
    ("shape", "periodic"),
    [((37,), (True,)), ((47, 50), (False, True)), ((5, 9, 6), (True, False, False))],
)
def test_a_v_cycle_however_many_levels_the_backend_fuses(cupy, shape, periodic, weights):
    results = []
    for name in ("numpy", "cupy"):
        rng, levels, extents = np.random.default_rng(0), [], shape
        for depth in range(3):
            space = make_backend(name, None, np.float64, math.prod(extents))
            sizes = [np.add(extents, step) for step in np.eye(len(shape), dtype=int)]
            faces = [rng.random(size) for size in sizes]
            grid = Grid(tuple(map(space.adopt, faces)), space.adopt(rng.random(extents)), periodic)
            levels.append(space.grid_level(grid, (depth != 1, True, True)[: len(shape)]))
            extents = levels[-1].coarse_shape
        order = math.prod(extents)
        left, bottom = space.resized(order).coarse_solver(levels, rng.random((order,) * 2), weights)
        b = space.adopt(rng.standard_normal(math.prod(shape)))
        results.append(to_host(cycle(left, bottom, weights, b)))
    assert len(left) == (shape == (47, 50))
    assert np.allclose(*results, rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("weights", [(1.1, 2.8), (1.5,)])
def test_a_v_cycle_on_matrices(cupy, weights):
    results, sizes = [], (4000, 500, 60, 9)
    for name in ("numpy", "cupy"):
        rng, levels = np.random.default_rng(0), []
        for n, coarse in itertools.pairwise(sizes):
            interpolation = scipy.sparse.random_array((n, coarse), density=2 / coarse, rng=rng)
            space = make_backend(name, None, np.float64, n)
            matrix = problems.ragged_matrix(n) + scipy.sparse.eye_array(n)
            levels.append(space.matrix_level(matrix, interpolation))
        left, bottom = space.resized(9).coarse_solver(levels, rng.random((9, 9)), weights)
        b = space.adopt(rng.standard_normal(sizes[0]))
        results.append(to_host(cycle(left, bottom, weights, b)))
    assert len(left) == 1
    assert np.allclose(*results, rtol=0, atol=1e-12 * np.abs(results[0]).max())
