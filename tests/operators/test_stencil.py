import numpy as np
import pytest
import scipy.ndimage

from lstrs_gpu import Stencil, solve
from lstrs_gpu._backends.host import HostBackend
from lstrs_gpu._backends.libraries import to_host
from lstrs_gpu._operators.adapters import bind
from tests.support.judge import assert_promise, dense
from tests.support.problems import BOUNDARIES, random_stencil

GRIDS = [(1,), (2,), (17,), (1, 5), (6, 7), (2, 3, 4), (5, 6, 7)]


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_it_is_what_ndimage_computes(grid, boundary, library):
    A, v = random_stencil(grid, boundary), np.random.default_rng(0).standard_normal(grid)
    expected = scipy.ndimage.correlate(v, A.weights, mode=BOUNDARIES[boundary]) + A.diagonal * v
    assert np.allclose(to_host(A @ library.put(v)), expected)
    assert np.allclose(A.tocsr() @ v.ravel(), expected.ravel())


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("grid", [*GRIDS, (700,), (26, 27)], ids=str)
def test_its_bounds_lie_below_the_spectrum(grid, boundary):
    laplacian = Stencil.laplacian(grid, diagonal=-1.0, boundary=boundary)
    weights = [random_stencil(grid, boundary, seed).weights for seed in range(4)]
    for A in [laplacian, random_stencil(grid, boundary)] + [
        Stencil(grid, w, boundary=boundary) for w in weights
    ]:
        values = np.linalg.eigvalsh(dense(A))
        operator = bind(A, HostBackend(np.float64, values.size), np.inf)
        assert max(operator.statistics.lower_bound, operator.sharper_bound()) <= values[0] + 1e-12
        assert operator.statistics.smallest_diagonal >= values[0] - 1e-12
        assert operator.norm_seen <= np.abs(values).max() + 1e-12


def test_the_symbol_certifies_what_gershgorin_cannot():
    A, g = Stencil((400,), [1, -4, 6, -4, 1], diagonal=-0.5, boundary="periodic"), np.arange(400.0)
    result = solve(A, g, 3000.0)
    assert_promise(A, g, 3000.0, result)
    assert result.certificate == "bound"
    assert result.multiplier < 4


def test_the_laplacian_is_positive():
    assert Stencil.laplacian((3, 3)).weights.tolist() == [[0, -1, 0], [-1, 4, -1], [0, -1, 0]]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"grid": (2, 2, 2, 2)}, "1, 2 or 3 dimensions"),
        ({"grid": (0, 4)}, "extent of grid"),
        ({"weights": np.ones((2, 3))}, "odd size"),
        ({"weights": np.ones(3)}, "2 dimensions like the grid"),
        ({"weights": np.tri(3)}, "not point-symmetric"),
        ({"weights": np.eye(3) * np.nan}, "weights contains NaN"),
        ({"weights": np.eye(3), "boundary": "neumann"}, "symmetric along axis 0"),
        ({"diagonal": np.ones(3)}, "diagonal must be a number"),
        ({"diagonal": np.inf}, "diagonal contains NaN or infinity"),
        ({"boundary": "reflect"}, "boundary must be one of"),
    ],
)
def test_bad_stencils_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        Stencil(**{"grid": (4, 4), "weights": np.ones((3, 3)), **arguments})
