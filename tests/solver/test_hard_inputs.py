"""One test for each kind of input on which the promise is easiest to break."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, splu

from lstrs_gpu import Preconditioner, Status, Stencil, Subproblem, least_squares, solve
from lstrs_gpu._backends.krylov.recurrence import Recurrence
from tests.support import sweep
from tests.support.judge import assert_promise
from tests.support.sweep import jittered, norm


@pytest.mark.parametrize("first", range(0, 800, 100))
def test_a_slice_of_the_sweep(first):
    for seed in range(first, first + 100):
        verdicts, facts = sweep.trial(seed)
        assert set(verdicts) <= {"kept", "limited"}, (seed, verdicts, facts)


@pytest.mark.parametrize("seed", [5503, 41053, 59921])
def test_rare_trials_of_the_sweep(seed, capfd):
    assert set(sweep.trial(seed)[0]) <= {"kept", "limited"}
    # LAPACK prints its complaints, and goes on.
    assert capfd.readouterr() == ("", "")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("preconditioner", [None, "jacobi", "cholesky", "multigrid", np.copy])
def test_no_fit_exists_for_data_orthogonal_to_the_range(preconditioner):
    K, b = np.array([[2.0, 1.0], [0.0, 3.0], [0.0, 0.0]]), np.array([0.0, 0.0, 1.0])
    result = least_squares(K, b, noise=0.5, preconditioner=preconditioner)
    assert result.status is Status.INFEASIBLE
    assert not result.x.any()


@pytest.mark.parametrize("preconditioner", ["jacobi", "cholesky", "multigrid", np.copy])
@pytest.mark.parametrize("equality", [False, True])
def test_a_prior_model_that_fits_exactly(preconditioner, equality):
    K, x0 = np.array([[2.0, 1.0], [0.0, 3.0], [0.0, 0.0]]), np.array([1.0, 2.0])
    result = least_squares(K, K @ x0, 1.0, x0=x0, equality=equality, preconditioner=preconditioner)
    assert result.success
    assert norm(result.x - x0) == pytest.approx(float(equality))
    assert norm(K @ (result.x - x0)) == pytest.approx(equality * np.linalg.norm(K, -2))


@pytest.mark.parametrize("equality", [False, True])
def test_a_zero_function_with_a_definite_preconditioner(equality):
    options = {"preconditioner": Preconditioner(np.copy, definite=True), "max_matvecs": 50}
    result = solve(np.zeros_like, np.zeros(30), 1.0, equality=equality, **options)
    assert result.success
    assert result.multiplier == 0
    assert norm(result.x) == pytest.approx(float(equality))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_multigrid_on_a_matrix_with_nothing_to_aggregate(dtype):
    A = scipy.sparse.diags_array(np.arange(300, dtype=dtype) % 3 - 1).tocsr()
    result = solve(A, np.zeros(300, dtype), 1.0, preconditioner="multigrid")
    assert result.success
    assert result.x @ (A @ result.x) == pytest.approx(-1, abs=1000 * float(np.finfo(dtype).eps))


def test_rounding_hides_no_weak_direction_from_a_fit():
    """b is nearly orthogonal to K's range, so rounding can cancel its part along the weakest."""
    eps, rtol = np.finfo(float).eps, 1e-14
    for seed in range(200):
        rng = np.random.default_rng(seed)
        U, V = (np.linalg.qr(rng.standard_normal((k, k)))[0] for k in (20, 2))
        K, b = U[:, :2] * [1, rng.uniform(13, 40) * eps] @ V, U[:, 2:] @ rng.standard_normal(18)
        result, wide = least_squares(K, b, 1e20, rtol=rtol), K.astype(sweep.WIDE)
        least = norm(wide @ sweep.best_fit(K, b, 1e20, eps) - b)
        allowed = (1 + rtol**0.5) * least + rtol * norm(b) + 100 * eps * (norm(result.x) + norm(b))
        assert result.success
        assert norm(wide @ result.x - b) <= allowed


def test_a_function_whose_norm_g_does_not_show_is_still_symmetric():
    for seed in range(20):
        Q = np.linalg.qr(np.random.default_rng(seed).standard_normal((3, 3)))[0]
        A, g = Q * [-0.05, 0.0, 2e-8] @ Q.T, Q @ [0.0, 1.0, 0.05]
        A = (A + A.T) / 2
        assert_promise(A, g, 1e15, solve(A.__matmul__, g, 1e15, rtol=1e-14), rtol=1e-14)


@pytest.mark.parametrize("degree", [7, 9, 10])
def test_a_polynomial_fit_in_the_power_basis(degree):
    t = np.linspace(0, 9, 80)
    K, b = np.vander(t, degree + 1, increasing=True), np.cos(t)
    good = np.polynomial.Chebyshev.fit(t, b, degree).convert(kind=np.polynomial.Polynomial).coef
    least = float(norm(K @ good - b))
    result = least_squares(K, b, 50.0)
    assert result.success
    assert norm(K @ result.x - b) <= 1.01 * least
    assert least_squares(K, b, noise=3 * least).success


@pytest.mark.parametrize("radius", [1e3, 1e12, 1e25])
@pytest.mark.parametrize("shape", [(30, 20), (6000, 5000)])
def test_a_rank_deficient_fit_is_short_at_any_radius(shape, radius):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((m, 6)))[0] for m in shape)
    values, b = np.geomspace(1, 1e-2, 6), rng.standard_normal(shape[0])
    products = (lambda v: left @ (values * (v @ right)), lambda u: right @ (values * (u @ left)))
    K = left * values @ right.T if shape[0] < 100 else LinearOperator(shape, *products)
    result = least_squares(K, b, radius)
    assert result.success
    assert np.allclose(result.x, right @ (b @ left / values), atol=1e-5)


@pytest.mark.parametrize("shape", [(30, 20), (20, 30), (8, 8)])
def test_rounding_errors_in_k_never_serve_to_fit_b(shape):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        rank = rng.integers(1, min(shape) // 2)
        left, right = (np.linalg.qr(rng.standard_normal((m, rank)))[0] for m in shape)
        values, b = np.geomspace(1, 10 ** -rng.uniform(0, 5), rank), rng.standard_normal(shape[0])
        result, short = least_squares(left * values @ right.T, b, 1e25), right @ (b @ left / values)
        assert result.success and norm(result.x - short) < 0.01 * norm(short), seed


def test_data_nearly_orthogonal_to_the_range():
    rng = np.random.default_rng(1)
    K, b = rng.standard_normal((40, 4)), rng.standard_normal(40)
    b -= K @ np.linalg.lstsq(K, b)[0]
    result = least_squares(K, b, 1.0)
    assert result.success
    assert norm(result.x) < 1e-14


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("vectors", [12, 40])
def test_products_that_do_not_repeat(hard, vectors):
    d = np.r_[-2, np.linspace(-1, 50, 2995), 90, 200, 400, 900]
    g = np.random.default_rng(0).standard_normal(d.size) * ((d > -2) | (not hard))
    radius, A = 100.0 if hard else 5.0, scipy.sparse.diags_array(d)
    result = solve(jittered(A.__matmul__), g, radius, memory=vectors * g.nbytes)
    assert_promise(A, g, radius, result, extremes=(-2, 900))


@pytest.mark.parametrize("size", [{"radius": 10.0}, {"noise": 20.0}])
def test_a_fit_with_products_that_do_not_repeat(size):
    s = np.r_[6, 4, 2, np.geomspace(1, 1e-2, 4997)]
    b, product = np.random.default_rng(0).standard_normal(5000), jittered(lambda v: s * v)
    result = least_squares(LinearOperator((5000, 5000), product, product), b, memory=8e5, **size)
    assert result.success
    assert np.allclose(result.x, s * b / (s * s + result.multiplier), atol=1e-3)
    measured = norm(result.x) if "radius" in size else norm(s * result.x - b)
    assert measured == pytest.approx(*size.values())


def test_a_recurrence_cannot_widen_the_tolerance(monkeypatch):
    advance, calls = Recurrence.advance, []

    def inflated(self, *args, **options):
        self.operator.observe_norm(1e18)
        calls.append(advance(self, *args, **options))

    monkeypatch.setattr(Recurrence, "advance", inflated)
    A, g = Stencil.laplacian(700, diagonal=-1.0), np.random.default_rng(0).standard_normal(700)
    result = solve(A.matvec, g, 100.0, max_matvecs=500)
    assert calls
    assert not result.success or not sweep.broken_point(
        A @ result.x, g, (-1, 3), 100.0, result.x, result.multiplier, 2.3e-16, 1e-8
    )


@pytest.mark.parametrize("seed", range(10))
def test_a_hard_case_with_few_close_eigenvalues(seed):
    values = np.geomspace(3e-9, 1, 24) - 0.03
    d = np.r_[values[0], np.resize(values[1:], 6000)]
    g = np.random.default_rng(seed).standard_normal(d.size) * (d > d[0])
    A, threshold = scipy.sparse.diags_array(d).tocsr(), float(norm(g[1:] / (d[1:] - d[0])))
    problem = Subproblem(A, g, seed=seed, max_matvecs=3000, preconditioner=None)
    for radius in (8 * threshold, 3 * threshold, 1.2 * threshold):
        assert_promise(A, g, radius, problem.solve(radius), extremes=(d[0], d.max()))


def test_a_failed_solve_does_not_harm_the_next():
    A, g, broken = Stencil.laplacian(600, diagonal=-1.0), np.ones(600), [True]
    problem = Subproblem(lambda v: A @ v + broken[0] * 1e6 * np.roll(v, 1), g)
    assert not problem.solve(5.0).success
    broken[0] = False
    assert_promise(A, g, 5.0, problem.solve(5.0))


@pytest.mark.parametrize("eigensolver", ["auto", "lanczos", "irlm", "eigsh", "dense"])
def test_thresholds(eigensolver):
    rng = np.random.default_rng(0)
    d, g = np.geomspace(1e-4, 1, 35), rng.standard_normal(35)
    near = np.r_[1e-9, g[1:]]
    for values, gradient, radius in [
        (np.r_[0, d[1:]], np.r_[1e-6, g[1:]], 1e11),
        (d, g, norm(g / d) * (1 + 1e-9)),
        (d, g, norm(g / d) * (1 - 1e-9)),
        (d - 0.1, near, norm(g[1:] / (d[1:] - d[0]))),
    ]:
        A = np.diag(values)
        result = solve(A, gradient, float(radius), eigensolver=eigensolver, rtol=1e-12)
        assert_promise(A, gradient, float(radius), result, rtol=1e-12)
        assert result.matvecs < 2500


def test_an_rtol_below_the_rounding():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, g = Stencil.laplacian(30, diagonal=-1.0), rng.standard_normal(30).astype(np.float32)
        result = solve(A, g, 1e-6, rtol=1e-9)
        x = result.x.astype(float)
        assert result.success
        assert not sweep.broken_point(A @ x, g, (-1, 3), 1e-6, x, result.multiplier, 1.2e-7, 1e-9)


def test_the_rounding_of_a_scaling_is_no_asymmetry():
    C = Stencil.laplacian(140).tocsr().astype(np.float32)
    result = solve((C @ C).toarray(), np.ones(140, np.float32), 100.0, scaling=splu(C.tocsc()))
    assert result.status is not Status.NOT_SYMMETRIC


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", ["dense", "sparse", "function", "fit", "noise"])
def test_extreme_scales_get_an_answer_or_a_value_error(dtype, kind):
    rng, top = np.random.default_rng(0), 300 if dtype is np.float64 else 36
    for _ in range(150):
        a, c, radius = 10.0 ** rng.integers(-top, top, 3)
        d = (np.array([rng.choice([-1, 0.5]), 1, 2]) * a).astype(dtype)
        g, A = np.full(3, c, dtype), np.diag(d)
        forms = {"dense": A, "sparse": scipy.sparse.csr_array(A), "function": d.__mul__}
        try:
            if kind in forms:
                result = solve(forms[kind], g, radius)
            else:
                result = least_squares(
                    A, g, **({"radius": radius} if kind == "fit" else {"noise": c / 2})
                )
        except ValueError:
            continue
        assert result.success, (a, c, radius, result)
        if kind in forms:
            x, limits = (
                result.x.astype(sweep.WIDE),
                (float(np.finfo(dtype).eps), sweep.rtol_of({}, dtype)),
            )
            ends = (float(d.min()), float(d.max()))
            assert not sweep.broken_point(d * x, g, ends, radius, x, result.multiplier, *limits)


@pytest.mark.parametrize("seed", [501733, 526631, 601829, 635044])
def test_rows_of_zeros_settle_a_multiplier_that_rounding_hides(seed):
    assert set(sweep.trial(seed)[0]) == {"kept"}


def test_a_fit_that_finds_only_null_vectors_ends():
    """A rank-deficient K, noise out of reach, and no memory for an orthogonal basis."""
    verdicts, facts = sweep.trial(701110)
    assert set(verdicts) <= {"kept", "limited"}
    assert facts["result"].matvecs < 10_000


def test_a_misfit_that_rounding_makes_a_staircase():
    assert sweep.trial(816722)[0] == ["kept"]
