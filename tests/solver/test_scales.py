"""No large row, column or offset excuses an error in a small one, in any norm."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator, spsolve

from bench.peers import Counted
from lstrs_gpu import Preconditioner, Subproblem, least_squares, solve
from lstrs_gpu._backends.libraries import to_host
from lstrs_gpu._result import Halt, Status
from lstrs_gpu._trs import diagnosis
from lstrs_gpu._trs.run import Run
from lstrs_gpu._trs.targets import Radius
from tests.support import scales_sweep
from tests.support.scales_sweep import Fit

pytestmark = pytest.mark.filterwarnings("error")
norm = np.linalg.norm


def tridiagonal(n, side, middle):
    return scipy.sparse.diags_array([side, middle, side], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def free_fit(K, b, L):
    return Fit(K, b, L, np.full(K.shape[1], -np.inf), np.full(K.shape[1], np.inf))


def trend_and_wave(unit, dtype, n=20):
    """A smooth trend, and the free amplitude of a wave whose column is of size ``unit``."""
    K = np.c_[np.repeat(np.eye(n), 3, axis=0), unit * np.cos(2.5 * np.arange(3 * n))]
    L = np.pad(np.diff(np.eye(n), axis=0), [(0, 0), (0, 1)])
    truth = np.r_[2 + np.sin(np.arange(n) / 5), 1 / unit]
    b = K @ truth + 0.02 * np.random.default_rng(0).standard_normal(3 * n)
    return K.astype(dtype), b.astype(dtype), L, 0.9 * norm(L @ truth)


def noisy_level(offset, dtype, n=150):
    errors = 0.1 * np.random.default_rng(0).standard_normal(n)
    b = (offset + np.cos(np.arange(n) / 20) + errors).astype(dtype)
    return b, np.diff(np.eye(n), axis=0), norm(errors)


@pytest.mark.parametrize("first", range(0, 150, 50))
def test_the_sweep_over_scales(first):
    for seed in range(first, first + 50):
        verdicts, facts = scales_sweep.trial(seed)
        assert set(verdicts) <= {"kept", "limited"}, (seed, facts)


@pytest.mark.parametrize("form", ["metric", "square", "tall", "operator"])
def test_a_penalty_holds_in_any_norm(form):
    n, penalty = 60, np.zeros(60)
    penalty[[0, -1]] = 1e11
    A, g = tridiagonal(n, -1.0, 2.0) + scipy.sparse.diags_array(penalty), -penalty
    M, best = tridiagonal(n, 1.0, 4.0), spsolve(A.tocsc(), -g)
    C = np.linalg.cholesky(M.toarray()).T
    region = {
        "metric": {"metric": M},
        "square": {"scaling": C},
        "tall": {"scaling": np.vstack([C, np.zeros(n)])},
        "operator": {"metric": aslinearoperator(M)},
    }[form]
    result = solve(A, g, 2 * norm(C @ best), **region)
    assert result.success and norm(result.x - best) < 1e-5 * norm(best)


def test_rows_that_span_more_decades_than_a_float_has_digits():
    n = 90
    d, bend = np.logspace(0, 14, n), np.where(np.arange(n) < 6, 1.5, 0.0)
    B = tridiagonal(n, -1.0, 2.5) - scipy.sparse.diags_array(bend)
    A, g = scipy.sparse.csr_array(B * np.outer(d, d)), d * d * np.cos(np.arange(n))
    problem = Subproblem(A, g)
    for radius in (300.0, 100.0):
        result = problem.solve(radius)
        H, sizes = A.toarray() + result.multiplier * np.eye(n), abs(A).sum(1) + result.multiplier
        assert result.success and norm(result.x) == pytest.approx(radius)
        assert np.all(abs(H @ result.x + g) <= 1e-4 * sizes * abs(result.x).max())
        assert np.linalg.eigvalsh(H / np.sqrt(np.outer(sizes, sizes)))[0] > -1e-4


@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize(("dtype", "unit"), [(np.float32, 1e-6), (np.float64, 1e-17)])
def test_a_free_unknown_in_small_units_is_found(dtype, unit, form, bounds):
    K, b, L, radius = trend_and_wave(unit, dtype)
    result = least_squares(form(K), b, radius, scaling=L.astype(dtype), bounds=bounds)
    fit = free_fit(K, b, L)
    assert result.success and result.x.dtype == dtype
    assert fit.size(result.x) < 1.0001 * radius
    assert fit.misfit(result.x) < 1.01 * fit.best_within(radius)
    assert result.promoted == (dtype is np.float32 and form is not aslinearoperator)


def test_new_units_keep_the_other_options():
    K, b, L, radius = trend_and_wave(1e-6, np.float32)
    sigma, x0 = np.linspace(1, 2, b.size, dtype=np.float32), np.ones(21, np.float32)
    seen, diagonal = set(), (K * K).sum(axis=0)
    own = Preconditioner(lambda v: (seen.add(v.dtype), v / diagonal)[1], definite=True)
    options = {"metric": L.T @ L, "sigma": sigma, "x0": x0, "preconditioner": own}
    result, fit = least_squares(K, b, radius, **options), free_fit(K / sigma[:, None], b / sigma, L)
    assert result.success and result.promoted and seen == {np.dtype(np.float32)}
    assert fit.misfit(result.x) < 1.01 * fit.best_within(radius)
    assert "promoted: to float64" in repr(result)


@pytest.mark.parametrize("library", ["torch", "array_api_strict"])
def test_new_units_on_other_libraries(library):
    xp = pytest.importorskip(library)
    K, b, L, radius = trend_and_wave(1e-6, np.float32)
    result = least_squares(xp.asarray(K), xp.asarray(b), radius, metric=xp.asarray(L.T @ L))
    fit = free_fit(K, b, L)
    assert result.success and result.x.dtype == xp.float32
    assert fit.misfit(to_host(result.x)) < 1.01 * fit.best_within(radius)


def test_a_small_column_may_be_what_reaches_the_noise():
    K, b, _, _ = trend_and_wave(1e-9, np.float32)
    result = least_squares(K, b, noise=0.3)
    assert result.success and norm(K.astype(float) @ result.x - b) < 0.3001


@pytest.mark.parametrize("bounds", [None, (-1e12, 1e12)])
def test_a_promoted_fit_of_low_rank_keeps_the_short_solution(bounds):
    rng = np.random.default_rng(0)
    K = rng.standard_normal((30, 4)) @ rng.standard_normal((4, 9))
    K, b = np.c_[K, 1e-5 * rng.standard_normal(30)], rng.standard_normal(30)
    best = np.linalg.lstsq(K, b)[0]
    result = least_squares(K.astype(np.float32), b.astype(np.float32), 1e12, bounds=bounds)
    assert result.success and result.promoted
    assert norm(K @ result.x - b) == pytest.approx(norm(K @ best - b), rel=1e-3)
    assert norm(result.x) < 1.01 * norm(best)


def test_an_offset_does_not_hide_roughness():
    b, L, noise = noisy_level(500, np.float32)
    result = least_squares(np.eye(b.size, dtype=np.float32), b, noise=noise, metric=L.T @ L)
    centred = least_squares(np.eye(b.size), b - 500.0 * np.ones(1), noise=noise, scaling=L)
    assert result.promoted and norm(L @ result.x) < 1.01 * norm(L @ centred.x)


@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 500), (np.float64, 1e8)])
def test_an_offset_that_no_remedy_resolves_warns(dtype, offset):
    b, L, noise = noisy_level(offset, dtype)
    with pytest.warns(RuntimeWarning, match="null space"):
        least_squares(aslinearoperator(np.eye(b.size, dtype=dtype)), b, noise=noise, metric=L.T @ L)


def test_an_even_fit_stays_in_float32():
    b, L, noise = noisy_level(0, np.float32)
    for region in ({}, {"scaling": L}, {"metric": L.T @ L}):
        result = least_squares(np.eye(b.size, dtype=np.float32), b, noise=noise, **region)
        assert result.success and not result.promoted and "promoted" not in repr(result)


def test_a_bounded_fit_with_a_metric_assumes_nothing():
    b, L, noise = noisy_level(30, np.float64, 12)
    result = least_squares(np.eye(12), b, noise=noise / 2, metric=L.T @ L, bounds=(0, None))
    assert result.success and result.certificate == "bound"


def test_a_failure_speaks_of_a_penalty_only_where_there_is_one():
    for sizes, has_penalty in [(np.logspace(0, 20, 40), False), (np.r_[np.ones(39), 1e20], True)]:
        posed = Subproblem(np.diag(sizes), np.ones(40))
        run = Run(posed._solver.problem, Radius(1.0))
        assert ("penalty" in diagnosis.explained(run, Halt(Status.STALLED)).message) == has_penalty


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_cross_validation_does_not_depend_on_an_unknown_s_units(bounds):
    fits = (trend_and_wave(unit, np.float64) for unit in (1.0, 1e-17))
    even, uneven = (
        least_squares(K, b, noise="auto", scaling=L, bounds=bounds) for K, b, L, _ in fits
    )
    assert uneven.success and uneven.noise == pytest.approx(even.noise, rel=0.02)
    assert uneven.x[:-1] == pytest.approx(even.x[:-1], rel=1e-3)


@pytest.mark.parametrize("limit", [30, 45, 60, 75, 1000])
@pytest.mark.filterwarnings("ignore:Rounding")
def test_new_units_keep_to_max_matvecs(limit):
    K, b, L, radius = trend_and_wave(1e-17, np.float64)
    result = least_squares(counted := Counted(K), b, radius, scaling=L, max_matvecs=limit)
    assert result.matvecs == counted.products <= limit


def test_a_matrix_scaling_does_not_round_the_small_rows_away():
    assert scales_sweep.trial(100353)[0] == ["kept"]


@pytest.mark.parametrize("seed", [301763, 305953, 309649])
def test_a_misfit_far_below_the_noise_is_never_silent(seed):
    """One long column and one large unknown make ε‖K‖‖x‖ as large as the noise."""
    assert set(scales_sweep.trial(seed)[0]) <= {"kept", "limited", "failed: a warning"}
