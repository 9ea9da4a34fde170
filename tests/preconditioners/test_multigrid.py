import itertools

import numpy as np
import pytest

from bench.stiff_problems import diffusion, phase_field
from lstrs_gpu import Stencil, solve
from lstrs_gpu._backends.backend import Backend
from lstrs_gpu._backends.cpu.backend import CpuBackend
from lstrs_gpu._backends.libraries import to_host
from lstrs_gpu._backends.multigrid.grid import Grid
from lstrs_gpu._backends.placement import backend_of, make_backend
from lstrs_gpu._operators.adapters import bind
from lstrs_gpu._preconditioners.choice import built_in
from lstrs_gpu._preconditioners.pencil import Pencil
from tests.support import problems
from tests.support.judge import assert_promise


@pytest.fixture(params=["cpu", "cuda"])
def make_fused(request):
    if request.param == "cpu":
        return CpuBackend
    request.getfixturevalue("cupy")
    return lambda precision, n: make_backend("cupy", None, precision, n)


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("shape", [(1,), (4099,), (7, 33), (2, 1), (3, 4, 17), (5, 1, 2)], ids=str)
def test_level_kernels_match_the_reference(make_fused, shape, precision):
    rng, n, ndim = np.random.default_rng(0), int(np.prod(shape)), len(shape)
    faces = [rng.random(np.add(shape, np.arange(ndim) == axis)) for axis in range(ndim)]
    mass, b, x = rng.random(shape), rng.random(n), rng.random(n)
    flags = list(itertools.product((True, False), repeat=ndim))
    for periodic, paired in zip(flags, rng.permutation(flags).tolist(), strict=True):
        found = []
        for space in (Backend(np, "cpu", np.float64, n), make_fused(precision, n)):
            grid = Grid(tuple(map(space.adopt, faces)), space.adopt(mass), periodic)
            level, own_b = space.grid_level(grid, tuple(paired)), space.adopt(b)
            coarse = level.restrict(own_b, space.adopt(x))
            results = (
                level.relax(own_b, None, 1.1),
                level.relax(own_b, space.adopt(x.copy()), 2.2),
                level.prolong(space.adopt(x.copy()), coarse),
                coarse,
            )
            found.append(np.concatenate([to_host(result) for result in results]))
        assert np.allclose(*found, rtol=0, atol=300 * np.finfo(precision).eps)


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("n", [1, 37, 5003])
def test_vector_sweeps_match_the_reference(make_fused, n, precision):
    rng = np.random.default_rng(n)
    rows, weights, found = rng.standard_normal((12, n)), rng.standard_normal((5, 12)), []
    for space in (Backend(np, "cpu", np.float64, n), make_fused(precision, n)):
        v = [space.copy(space.adopt(row)) for row in rows]
        mixed, dots = space.combine_dots(weights[0].tolist(), v, v + v[:7])
        less, length = space.sub_scaled(v[0], 0.3, v[1], lent=True)
        relaxed = [space.relax(v[2], None, None, v[4], 0.7)]
        relaxed.append(space.relax(v[2], space.copy(v[5]), v[3], v[4], 0.7))
        scalars = space.fetch([*dots, *length, *space.dots(v[0], *v)]) / n
        vectors = (mixed, less, *relaxed, *space.rotate(weights, v))
        found.append(np.concatenate([scalars, *map(to_host, vectors)]))
    assert np.allclose(*found, rtol=0, atol=300 * np.finfo(precision).eps)


def test_lengths_neither_overflow_nor_underflow(make_fused):
    space = make_fused(np.float64, 400)
    for size in (1e-200, 1e200):
        assert space.norm(space.adopt(np.full(400, size))) == pytest.approx(20 * size, abs=0)


@pytest.mark.parametrize("boundary", problems.BOUNDARIES)
@pytest.mark.parametrize("form", ["stencil", "sparse"])
@pytest.mark.parametrize("elliptic", [True, False])
def test_the_cycle_is_positive_definite_whatever_a_is(boundary, form, elliptic):
    A = problems.random_stencil((19, 21), boundary)
    if elliptic:
        A = Stencil.laplacian((19, 21), diagonal=-1.5, boundary=boundary)
    space = backend_of(np.ones(1), np.float64, 399)
    entries = bind(A if form == "stencil" else A.tocsr(), space, np.inf).entries
    inverse = built_in("multigrid", Pencil(space, entries, None, lambda wanted: wanted)).set_up(
        0.0, 0.0
    )
    matrix = np.array([inverse.apply(column.copy()) for column in np.eye(399)])
    assert np.allclose(matrix, matrix.T, rtol=0, atol=1e-10 * np.abs(matrix).max())
    assert np.linalg.eigvalsh(matrix)[0] > 0


@pytest.mark.parametrize("boundary", problems.BOUNDARIES)
@pytest.mark.parametrize(
    "grid", [(1009,), (1, 701), (331, 3), (31, 37), (2, 19, 23), (11, 9, 10)], ids=str
)
def test_any_grid_with_jumps_and_unequal_spacings(grid, boundary):
    rng, places = np.random.default_rng(0), np.indices(grid)
    k = np.where(sum(np.sin(7 * p / m) for p, m in zip(places, grid, strict=True)) > 0.4, 1e4, 1.0)
    spacing = np.array([1, 10, 1][: len(grid)]) / max(grid)
    A = Stencil.diffusion(grid, k, spacing=spacing, diagonal=-30.0, boundary=boundary)
    g = rng.standard_normal(grid)
    result = solve(A, g, 5.0, preconditioner="multigrid")
    assert_promise(A, g, 5.0, result)
    assert result.matvecs <= 100


@pytest.mark.parametrize("make", [phase_field, diffusion])
def test_products_do_not_grow_with_the_mesh(make):
    coarse, fine = (solve(*make((m, m))[:3], preconditioner="multigrid") for m in (64, 512))
    A, g, *_ = make((512, 512))
    assert fine.success
    assert np.linalg.norm(A @ fine.x + fine.multiplier * fine.x + g) < 1e-6 * np.linalg.norm(g)
    assert fine.matvecs <= min(1.4 * coarse.matvecs, 100)
