"""``least_squares`` with a metric or any scaling, against stacked least squares on the host."""

import pickle
import warnings
from types import SimpleNamespace

import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from bench import metric as bench
from bench.inverse_problems import first_differences, heat, noisy, phillips, shaw
from bench.peers import Counted
from examples.deblurring import blurred_photograph
from lstrs_gpu import Status, Stencil, least_squares
from lstrs_gpu._backends.libraries import to_host
from tests.backends.test_mpi import MPIEXEC, launch
from tests.support import metric_sweep
from tests.support.judge import dense, norm

EPS, RNG = np.finfo(float).eps, np.random.default_rng(0)
K, B = RNG.standard_normal((40, 24)) * np.logspace(0, -2, 24), RNG.standard_normal(40)
D = np.diff(np.eye(24), axis=0)


def differences(n, order=1):
    return scipy.sparse.csr_array(np.diff(np.eye(n), order, axis=0))


def assert_tikhonov(result, K, b, L, radius=None, noise=None, accuracy=1e-5):
    """x solves the penalised problem for its μ and meets the constraint, so it is the minimiser."""
    assert result.success, result
    K, L, x = dense(K), dense(L), to_host(result.x).ravel().astype(float)
    stacked = np.vstack([K, result.multiplier**0.5 * L])
    expected = np.linalg.lstsq(stacked, np.append(b, np.zeros(len(L))))[0]
    assert norm(x - expected) <= accuracy * norm(expected)
    size, limit = (norm(L @ x), radius) if noise is None else (norm(K @ x - b), noise)
    assert limit * (1 - accuracy) <= size <= limit


@pytest.mark.parametrize("first", [0, 100])
def test_a_slice_of_the_sweep(first):
    verdicts = {seed: metric_sweep.trial(seed)[0] for seed in range(first, first + 100)}
    assert {seed: v for seed, v in verdicts.items() if set(v) - {"kept", "limited"}} == {}


@pytest.mark.parametrize("seed", [6221, 210545])
def test_the_boundary_is_met_where_rounding_moves_a_weak_direction(seed):
    assert metric_sweep.trial(seed)[0] == ["kept"]


NEUMANN = Stencil.laplacian(24, boundary="neumann")
HOLES = np.arange(24.0) % 5
SCALINGS = {
    "dense": (D, D),
    "sparse": (scipy.sparse.coo_array(D), D),
    "operator": (aslinearoperator(D), D),
    "pylops": (pylops.FirstDerivative(24, kind="forward"), D),
    "stencil": (NEUMANN, NEUMANN),
    "singular sparse": (NEUMANN.tocsr(), NEUMANN),
    "singular dense": (dense(NEUMANN), NEUMANN),
    "singular diagonal": (HOLES, np.diag(HOLES)),
}


@pytest.mark.parametrize("form", SCALINGS)
@pytest.mark.parametrize("size", [{"radius": 2.0}, {"noise": 0.8 * norm(B)}])
def test_forms_of_scaling(form, size):
    given, L = SCALINGS[form]
    assert_tikhonov(least_squares(K, B, scaling=given, **size), K, B, L, **size)


@pytest.mark.parametrize("name", ["scaling", "metric"])
@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-5), (np.float32, 1e-2)])
def test_every_library(library, name, dtype, accuracy):
    """With enough unknowns for the basis to restart."""
    blur = Stencil((12, 12), np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 8)
    b, L = np.random.default_rng(1).standard_normal(144), first_differences(12)
    given = library.put(dense(L if name == "scaling" else L.T @ L).astype(dtype))
    data = library.put(b.astype(dtype))
    result = least_squares(library.put(dense(blur).astype(dtype)), data, 5.0, **{name: given})
    assert (result.backend, result.x.dtype) == (library.name, data.dtype)
    assert_tikhonov(result, blur, b, L, 5.0, accuracy=accuracy)


def test_the_ball_lies_around_x0():
    x0 = np.sin(np.arange(24.0))
    result = least_squares(K, B, 2.0, x0=x0, scaling=D)
    step = SimpleNamespace(success=result.success, x=result.x - x0, multiplier=result.multiplier)
    assert_tikhonov(step, K, B - K @ x0, D, 2.0)


@pytest.mark.parametrize("n", [60, 200])
@pytest.mark.parametrize("name", ["scaling", "metric"])
def test_a_null_vector_that_fits_is_the_answer(n, name):
    matrix, L = shaw(n)[0], differences(n)
    b, noise = noisy(matrix, np.ones(n), 1e-2)
    result = least_squares(
        matrix, b, noise=1.1 * noise, **{name: L if name == "scaling" else L.T @ L}
    )
    assert (result.success, result.multiplier) == (True, np.inf)
    # Products with LᵀL show only half the digits of L x.
    assert (norm(L @ result.x) / norm(result.x)) ** (1 if name == "scaling" else 2) <= 256 * EPS
    assert norm(matrix @ result.x - b) <= 1.1 * noise


@pytest.mark.parametrize("radius", [1e-9, 1e-40])
def test_a_tiny_radius_leaves_the_null_space_free(radius):
    result, column = least_squares(K, B, radius, scaling=D), K.sum(axis=1)
    assert result.success
    assert result.x == pytest.approx(np.full(24, column @ B / (column @ column)), rel=1e-6)
    assert norm(D @ result.x) <= radius + 200 * EPS * norm(result.x)


@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("radius", [1e-2, 1e-5])
def test_a_radius_below_the_rounding_of_a_metric_never_passes_in_silence(radius, bounds):
    t, L = np.linspace(0, 1, 30), np.diff(np.eye(30), 2, axis=0)
    blur = np.exp(-(((t[:, None] - t) * 15) ** 2))
    b = blur @ (5 + np.sin(5 * t))
    matrix, data, M = (array.astype(np.float32) for array in (blur, b, L.T @ L))
    matrix = aslinearoperator(matrix)  # A matrix would go on in float64.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = least_squares(matrix, data, radius, metric=M, bounds=bounds, max_matvecs=1000)
    assert "as scaling" in result.message
    assert any("as scaling" in str(w.message) for w in caught) == result.success
    lines = blur @ np.vander(t, 2)
    least = norm(lines @ np.linalg.lstsq(lines, b)[0] - b)
    assert not result.success or norm(blur @ result.x - b) <= 1.02 * least


@pytest.mark.parametrize("n", [60, 200])
def test_noise_levels_at_the_ends(n):
    matrix, true = shaw(n)
    (b, noise), L = noisy(matrix, true, 1e-2), differences(n)
    assert least_squares(matrix, b, noise=noise / 2, scaling=L).status is Status.INFEASIBLE
    zero = least_squares(matrix, b, noise=1.01 * norm(b), scaling=L)
    assert (zero.success, zero.x.any()) == (True, False)


@pytest.mark.parametrize("size", [{"radius": 1.0}, {"noise": 0.1}])
def test_data_that_is_exactly_smooth(size):
    result = least_squares(np.eye(24), np.ones(24), scaling=D, **size)
    assert (result.success, result.x) == (True, pytest.approx(np.ones(24)))


def test_a_shared_null_space_stays_out_of_x():
    blind = K - K.mean(axis=1, keepdims=True)
    assert_tikhonov(least_squares(blind, B, 2.0, scaling=D), blind, B, D, 2.0)


@pytest.mark.parametrize("n", [24, 200])
def test_a_weak_direction_in_the_null_space_is_used(n):
    """Point 4. The gradient hardly shows the last unknown, but the misfit does."""
    values, b = np.append(np.logspace(-1.5, 0, n - 1), 1e-10), np.ones(n)
    result = least_squares(np.diag(values), b, 5 * n**0.5, scaling=np.eye(n)[:-1])
    assert result.success
    assert values[-1] * result.x[-1] == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize("bounds", [None, (0, np.inf)])
@pytest.mark.parametrize(("dtype", "unit"), [(np.float64, 1e-8), (np.float32, 1e-3)])
def test_a_free_unknown_in_small_units_is_used_in_a_large_fit(dtype, unit, bounds):
    """Point 4. The last unknown is the amplitude of a hum, which no smooth signal explains."""
    n, errors = 2100, 0.01 * np.random.default_rng(0).standard_normal(2100)
    blur = scipy.sparse.diags_array([0.25, 0.5, 0.25], offsets=[-1, 0, 1], shape=(n, n))
    hum = np.sin(3.0 * np.arange(n)) / n**0.5
    matrix = scipy.sparse.hstack([blur, unit * hum[:, None]], "csr")
    steps = np.append(np.ones(n - 1), 0)
    L = scipy.sparse.diags_array([steps, -steps], offsets=[0, 1], shape=(n, n + 1), format="csr")
    true = np.append(2 + np.sin(np.arange(n) / 3), 0.8 / unit)
    b, radius = matrix @ true + errors, 0.995 * norm(L @ true)
    given = {"scaling": L.astype(dtype), "bounds": bounds}
    result = least_squares(matrix.astype(dtype), b.astype(dtype), radius, **given)
    assert result.success
    assert unit * result.x[-1] == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("form", [np.asarray, Counted])
def test_second_differences_get_a_factor(form):
    matrix, true = shaw(200)
    (b, noise), L = noisy(matrix, true, 1e-2), differences(200, 2)
    result = least_squares(form(matrix), b, noise=noise, scaling=L)
    assert_tikhonov(result, matrix, b, L, noise=noise)
    assert (result.preconditioner, result.matvecs < 1000) == ("cholesky", True)


@pytest.mark.parametrize("problem", [heat, phillips])
def test_an_operator_with_second_differences_gets_a_factor_of_the_norm(problem):
    matrix, true = problem(500)
    (b, noise), L, counted = noisy(matrix, true, 1e-2), differences(500, 2), Counted(matrix)
    result = least_squares(counted, b, noise=noise, scaling=L)
    assert_tikhonov(result, matrix, b, L, noise=noise)
    assert result.matvecs == counted.products < 500


@pytest.mark.parametrize("name", ["jacobi", "cholesky", "multigrid"])
def test_preconditioners(name):
    blur, L = Stencil((14, 14), np.full((3, 3), 1 / 9)), first_differences(14)
    b = np.random.default_rng(0).standard_normal(196)
    result = least_squares(blur, b, 1.0, scaling=L, preconditioner=name)
    assert_tikhonov(result, blur, b, L, 1.0)
    assert result.preconditioner == name


def test_products_beside_cg():
    """All the products of a fit, checks and proofs included, are at most 1.75 times CG's.

    CG is told μ, and proves nothing about the misfit.
    """
    for _, matrix, b, noise, L in bench.inverse_problems(48):
        counted = Counted(matrix)
        result = least_squares(counted, b, noise=noise, scaling=L)
        assert result.success
        assert counted.products <= 1.75 * bench.cg_told(matrix, b, L, result.multiplier)


def test_a_square_scaling_keeps_the_guarantee_in_y():
    blur, _, data, noise = blurred_photograph(64)
    C, b, counted = Stencil.laplacian((64, 64), diagonal=1e-2).tocsr(), data.ravel(), Counted(blur)
    result = least_squares(counted, b, noise=noise, scaling=C)
    assert result.success
    assert result.matvecs == counted.products < 400
    x, back = result.x, scipy.sparse.linalg.factorized(C.tocsc())
    residual = back(blur.H @ (blur @ x - b)) + result.multiplier * (C @ x)
    assert norm(residual) <= 1e-8 * norm(back(blur.H @ b))
    assert noise * (1 - 1e-7) <= norm(blur @ x - b) <= noise
    assert result.l_curve(3).norms[1] == pytest.approx(norm(C @ x), rel=1e-2)


def test_the_l_curve():
    matrix, true = shaw(150)
    (b, noise), L = noisy(matrix, true, 1e-2), dense(differences(150))
    result = least_squares(matrix, b, noise=noise, scaling=3 * L)
    curve = result.l_curve(5)
    assert curve.multipliers == pytest.approx(result.multiplier * np.logspace(2, -2, 5))
    for multiplier, size, misfit in zip(*curve, strict=True):
        x = np.linalg.solve(matrix.T @ matrix + 9 * multiplier * L.T @ L, matrix.T @ b)
        assert (size, misfit) == pytest.approx((3 * norm(L @ x), norm(matrix @ x - b)), 1e-2)
    assert pickle.loads(pickle.dumps(result)).misfit == result.misfit


@pytest.mark.parametrize("limit", [5, 6, 9, 20])
def test_a_limit_on_products_leaves_a_feasible_point(limit):
    counted = Counted(K)
    result = least_squares(counted, B, 2.0, scaling=D, max_matvecs=limit)
    assert result.status is Status.MAX_MATVECS
    assert result.matvecs == counted.products <= limit
    assert norm(D @ result.x) <= 2.0
    assert result.misfit == pytest.approx(norm(K @ result.x - B))


def with_ten_bits(v):
    mantissas, exponents = np.frexp(v)
    return np.ldexp(np.round(mantissas * 2048) / 2048, exponents).astype(np.float32)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("scaling", [None, differences(300)])
def test_coarse_products_end_early(seed, scaling):
    rng = np.random.default_rng(seed)
    matrix, b = (
        rng.standard_normal((300, 300), np.float32) / 17,
        rng.standard_normal(300, np.float32),
    )
    products = (lambda v: matrix @ with_ten_bits(v)), (lambda u: with_ten_bits(u) @ matrix)
    coarse = LinearOperator(matrix.shape, *products, dtype=np.float32)
    result = least_squares(coarse, b, 7.0, scaling=scaling, rtol=1e-6)
    assert (result.status, "TF32" in result.message) == (Status.STALLED, True)
    assert result.matvecs < 500
    assert least_squares(coarse, b, 7.0, scaling=scaling, rtol=1e-2).success


@pytest.mark.parametrize("more", [{}, {"bounds": (-1, 1)}, {"preconditioner": lambda v: v / 2}])
@pytest.mark.parametrize("name", ["scaling", "metric"])
def test_a_norm_that_computes_in_float32_does_not_hold_up_the_proof(name, more):
    L, b = first_differences(14), 0.2 * np.random.default_rng(0).standard_normal(196)
    matrix = (L if name == "scaling" else L.T @ L).astype(np.float32)
    products = [lambda v, B=B: B @ v.astype(np.float32) for B in (matrix, matrix.T)]
    given = {name: LinearOperator(matrix.shape, *products, dtype=np.float32), **more}
    result = least_squares(np.eye(196), b, 3.0, max_matvecs=400, **given)
    assert_tikhonov(result, np.eye(196), b, L, 3.0, accuracy=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"metric": np.triu(np.ones((24, 24)))}, "metric is not symmetric"),
        ({"metric": -D.T @ D}, "metric is not positive"),
        ({"metric": D.T @ D - 0.1 * np.eye(24)}, "metric is not positive"),
        ({"metric": np.eye(23)}, "metric must have shape"),
        ({"scaling": D.T}, "scaling must have shape"),
        ({"scaling": 0 * D}, "is zero"),
        ({"scaling": D * np.nan}, "scaling contains NaN"),
        ({"scaling": LinearOperator(D.shape, D.__matmul__, (-D.T).__matmul__)}, "adjoint"),
        ({"scaling": D, "metric": D.T @ D}, "not both"),
        ({"scaling": D, "eigensolver": "irlm"}, "only with eigensolver"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(ValueError, match=cause):
        least_squares(K, B, 1.0, **options)


@pytest.mark.skipif(MPIEXEC is None, reason="mpiexec is not installed")
def test_on_three_ranks():
    done = launch(3, "mpi4py", "-m", "tests.uses.metric_ranks_scenario")
    assert (done.returncode, done.stdout.count("finished")) == (0, 3), done.stderr[-1500:]
