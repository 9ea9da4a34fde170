"""Stencils whose coefficients vary, against matrices built point by point."""

import itertools

import numpy as np
import pytest
import scipy.sparse

from lstrs_gpu import Stencil, solve
from lstrs_gpu._backends.cpu.backend import CpuBackend
from lstrs_gpu._backends.libraries import to_host
from lstrs_gpu._backends.placement import make_backend
from lstrs_gpu._operators.adapters import bind
from tests.support import problems
from tests.support.judge import assert_promise, dense
from tests.support.reference import assert_matches_reference

KINDS = tuple(problems.BOUNDARIES)
GRIDS = [(1,), (2,), (7,), (1, 5), (4, 2), (5, 6), (3, 1, 4), (3, 4, 2)]


def neighbour(point, offset, grid, boundaries):
    """The point reached or None, and whether a mirror was met."""
    reached, mirrored = [], False
    for at, extent, kind in zip(np.add(point, offset), grid, boundaries, strict=True):
        if not 0 <= at < extent:
            if kind == "dirichlet":
                return None, False
            mirrored |= kind == "neumann"
            at = (
                at % extent
                if kind == "periodic"
                else min(at % (2 * extent), (-1 - at) % (2 * extent))
            )
        reached.append(at)
    return tuple(reached), mirrored


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_diffusion(grid):
    rng = np.random.default_rng(0)
    k, diagonal, spacing = rng.uniform(0.1, 9, grid), rng.random(grid), rng.uniform(1, 3, len(grid))
    for boundaries in itertools.product(KINDS, repeat=len(grid)):
        expected = np.zeros(grid * 2)
        for p in np.ndindex(grid):
            expected[p + p] += diagonal[p]
            for (axis, unit), sign in itertools.product(
                enumerate(np.eye(len(grid), dtype=int)), (1, -1)
            ):
                q = neighbour(p, sign * unit, grid, boundaries)[0]
                face = (k[p] if q is None else 2 / (1 / k[p] + 1 / k[q])) / spacing[axis] ** 2
                expected[p + p] += face
                if q is not None:
                    expected[p + q] -= face
        A = Stencil.diffusion(grid, k, spacing=spacing, diagonal=diagonal, boundary=boundaries)
        assert np.allclose(dense(A), expected.reshape(A.shape))
        assert np.allclose(A @ k, np.tensordot(expected, k, len(grid)))
        for one in (1.0, np.ones(grid)):
            plain = Stencil.laplacian(grid, boundary=boundaries)
            assert np.allclose(
                dense(Stencil.diffusion(grid, one, boundary=boundaries)), dense(plain)
            )


def random_couplings(grid, rng):
    offsets = [(1, 0, 0), (-2, 1, 0), (3, 1, -1)]
    return {offset[: len(grid)][::-1]: rng.standard_normal(grid) for offset in offsets}


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_couplings(grid):
    couplings = random_couplings(grid, np.random.default_rng(0))
    for boundaries in itertools.product(KINDS, repeat=len(grid)):
        half = np.zeros(grid * 2)
        for (offset, values), p, sign in itertools.product(
            couplings.items(), np.ndindex(grid), (1, -1)
        ):
            q, mirrored = neighbour(p, sign * np.array(offset), grid, boundaries)
            if q is not None and (mirrored or sign > 0):
                half[p + q] += values[p] / (1 + mirrored)
        A = Stencil.from_couplings(grid, couplings, diagonal=2.0, boundary=boundaries)
        half = half.reshape(A.shape)
        assert np.allclose(dense(A), half + half.T + 2 * np.eye(len(half)))


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("grid", [(301,), (47, 53), (5, 11, 13)], ids=str)
@pytest.mark.parametrize("fused", ["cpu", "cuda"])
def test_the_kernels(fused, grid, precision, request):
    rng, boundaries = np.random.default_rng(0), ("periodic", "neumann", "dirichlet")[: len(grid)]
    A = Stencil.from_couplings(grid, random_couplings(grid, rng), boundary=boundaries)
    space = CpuBackend(precision, A.shape[0])
    if fused == "cuda":
        request.getfixturevalue("cupy")
        space = make_backend("cupy", None, precision, A.shape[0])
    operator = bind(A, space, np.inf)
    assert hasattr(operator, "sweeper")
    assert_matches_reference(operator, A.tocsr())


def test_coefficients_on_any_library_and_the_cheap_bound(library, monkeypatch):
    k, g = np.linspace(1, 5, 30).reshape(5, 6), np.ones((5, 6))
    expected = Stencil.diffusion((5, 6), k).tocsr()
    A = Stencil.diffusion((5, 6), library.put(k))
    with monkeypatch.context() as patch:
        patch.setattr(scipy.sparse, "csr_array", None)
        result = solve(A, library.put(g), 0.5)
    assert np.allclose(to_host(A @ library.put(g)).ravel(), expected @ g.ravel())
    assert_promise(expected, g, 0.5, result)
    assert result.certificate == "bound"


@pytest.mark.parametrize("boundaries", list(itertools.product(KINDS, repeat=2)), ids="-".join)
def test_bounds_with_a_boundary_for_each_axis(boundaries):
    for weights in ([[0, -1, 0], [2, 0, 2], [0, -1, 0]], [[1, -2, 1], [3, 0, 3], [1, -2, 1]]):
        A = Stencil((6, 7), weights, boundary=boundaries)
        operator = bind(A, CpuBackend(np.float64, 42), np.inf)
        values = np.linalg.eigvalsh(dense(A))
        assert operator.sharper_bound() <= values[0] + 1e-12
        assert operator.norm_proved <= np.abs(values).max()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Stencil.diffusion(3, [1, 0, 1]), "conductivity must be positive"),
        (lambda: Stencil.diffusion(3, -1.0), "conductivity must be positive"),
        (lambda: Stencil.diffusion(3, [1, np.inf, 1]), "conductivity contains NaN"),
        (lambda: Stencil.diffusion(3, [1, 1]), "conductivity must be a number or have"),
        (lambda: Stencil.diffusion((3, 3), 1, spacing=(1, 2, 3)), "spacing needs one value"),
        (lambda: Stencil.diffusion(3, 1, spacing=0), "spacing must be positive"),
        (lambda: Stencil.laplacian((3, 3), boundary=["periodic"]), "boundary needs one value"),
        (lambda: Stencil.from_couplings((3, 3), {(1,): 1}), "must be 2 integers"),
        (lambda: Stencil.from_couplings(3, {0: 1}), "offset zero"),
        (lambda: Stencil.from_couplings(3, {1: 1, -1: 1}), "its opposite"),
        (lambda: Stencil.from_couplings(3, {1: [1, 2]}), r"couplings\[1\] must be"),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
