"""The default test of ``minimize`` in any units, and what a success costs."""

import numpy as np
import pytest
import scipy.optimize as so

from lstrs_gpu import least_squares, minimize, solve
from lstrs_gpu._backends.libraries import to_host

_rng = np.random.default_rng(0)
K, SIGNS = _rng.standard_normal((40, 3)), _rng.choice([-1.0, 1.0], 40)


def logistic_gradient(x):
    return -K.T @ (SIGNS / (1 + np.exp(SIGNS * (K @ x))))


#: The function, its gradient, its Hessian, the start and the minimiser.
PROBLEMS = {
    "valley": (so.rosen, so.rosen_der, so.rosen_hess, [-1.2, 1.0], [1, 1]),
    "logistic": (
        lambda x: np.logaddexp(0, -SIGNS * (K @ x)).sum(),
        logistic_gradient,
        lambda x: K.T @ (K / (2 + 2 * np.cosh(K @ x))[:, None]),
        np.ones(3),
        so.root(logistic_gradient, np.zeros(3), tol=1e-14).x,
    ),
    "cancelling": (
        lambda x: np.sum(np.exp(x) - 1 - x),
        lambda x: np.exp(x) - 1,
        lambda x: np.diag(np.exp(x)),
        [1.0, -2.0],
        [0, 0],
    ),
}


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("way", ["hess", "jac", "values", "BFGS", "bounds"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_units_of_f_do_not_matter(name, way, unit):
    fun, jac, hess, start, best = PROBLEMS[name]
    given = {
        "jac": None if way == "values" else lambda x: unit * jac(x),
        "hess": {"hess": lambda x: unit * hess(x), "BFGS": so.BFGS()}.get(way),
        "bounds": so.Bounds(-5, 5) if way == "bounds" else None,
    }
    result = minimize(lambda x: unit * fun(x), start, **given)
    assert result.success, result.message
    assert np.allclose(result.x, best, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_very_bad_start_excuses_nothing(dtype):
    start = np.array([-120, 100], dtype)
    result = minimize(
        lambda x: dtype(1e-12 * so.rosen(x)), start, jac=lambda x: dtype(1e-12 * so.rosen_der(x))
    )
    assert (result.success, np.allclose(result.x, 1, atol=1e-3)) == (True, True)


def test_variables_in_different_units():
    units = np.array([1.0, 1e6])
    result = minimize(
        lambda x: np.cosh(x / units - 1).sum(),
        np.zeros(2),
        jac=lambda x: np.sinh(x / units - 1) / units,
        hess=lambda x: np.diag(np.cosh(x / units - 1) / units**2),
    )
    assert (result.success, np.allclose(result.x, units, rtol=1e-4)) == (True, True)


def test_a_given_gtol_is_a_plain_bound():
    result = minimize(lambda x: 1e-9 * x @ x, np.ones(2), jac=lambda x: 2e-9 * x, gtol=1e-5)
    assert (result.success, result.nit) == (True, 0)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_no_minimiser_and_kinks_end_honestly(unit):
    kink = minimize(lambda x: unit * abs(x).sum(), [1.0, -2, 0.5], jac=lambda x: unit * np.sign(x))
    assert (kink.status, kink.nit <= 250) == (7, True)
    line = minimize(
        lambda x: unit * x[0], [0.0], jac=lambda x: [unit], hess=lambda x: np.zeros((1, 1))
    )
    assert line.status == 5


def test_without_a_certificate_it_stops_at_a_saddle_and_says_so():
    result = minimize(lambda x: x[0] * x[1], [0.0, 0.0], jac=lambda x: x[::-1], certify=False)
    assert (result.success, result.nhev, np.isnan(result.curvature_tol)) == (True, 0, True)
    assert "curvature was not checked" in result.message


@pytest.mark.parametrize("lowest", [1e-2, -1e-2])
def test_a_certificate_by_differences_costs_at_most_the_whole_hessian(lowest):
    n, calls = 80, []
    basis = np.linalg.qr(np.random.default_rng(1).standard_normal((n, n)))[0]
    H = (basis * np.append(lowest, np.geomspace(1e-2, 1e4, n - 1))) @ basis.T
    result = minimize(
        lambda x: x @ H @ x / 2 + (x @ x) ** 2,
        np.zeros(n),
        jac=lambda x: calls.append(x) or H @ x + 4 * (x @ x) * x,
        maxiter=0,
    )
    assert result.success == (lowest > 0)
    assert len(calls) <= 2 * n + 50


@pytest.mark.parametrize("way", ["hess", "hessp"])
def test_a_corner_with_one_way_down(way):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        A, place = rng.random((30, 30)), rng.integers(30)
        A += A.T
        A[place, place] = -0.3
        second = {"hess": lambda x, A=A: A, "hessp": lambda x, p, A=A: A @ p}[way]
        options = {"jac": A.dot, way: second, "bounds": so.Bounds(0, 1)}
        assert minimize(lambda x, A=A: x @ A @ x / 2, np.zeros(30), **options).fun < -0.1


def test_a_vector_is_a_diagonal_metric(library):
    masses, b = np.linspace(0.5, 4, 40), np.cos(np.arange(40.0))
    put, A = library.put, np.diag(np.linspace(-1, 1, 40))
    for call, arguments in ((solve, (A, b, 0.5)), (least_squares, (A, b, 0.5))):
        found = call(put(A), put(b), 0.5, metric=put(masses))
        expected = call(*arguments, metric=np.diag(masses))
        assert found.success
        assert np.allclose(to_host(found.x), expected.x, atol=1e-5)
    result = minimize(
        lambda x: float(np.sum((to_host(x) - b) ** 2)),
        put(0 * b),
        jac=library.function(lambda x: 2 * (x - b)),
        metric=put(masses),
        return_all=True,
    )
    assert masses @ to_host(result.allvecs[1]) ** 2 == pytest.approx(1, rel=1e-2)
    assert np.allclose(to_host(result.x), b, atol=1e-5)


def test_a_diagonal_metric_with_complex_data_and_with_bounds():
    masses, g = np.array([1.0, 4.0, 9.0]), np.array([1, 1j, 1 + 1j])
    x = solve(np.eye(3), g, 0.1, metric=masses).x
    assert masses @ abs(x) ** 2 == pytest.approx(0.01)
    x = least_squares(np.eye(3), [1.0, -1, 1], 0.1, metric=list(masses), bounds=(0, 1)).x
    assert (masses @ x**2, x[1]) == (pytest.approx(0.01, rel=1e-5), 0)


@pytest.mark.parametrize(("metric", "cause"), [([1.0, -1], "positive"), ([1.0, 1, 1], "3 entries")])
def test_a_bad_diagonal_metric_is_refused(metric, cause):
    with pytest.raises(ValueError, match=cause):
        solve(np.eye(2), np.ones(2), 1.0, metric=metric)
    with pytest.raises(ValueError, match=cause):
        minimize(so.rosen, np.zeros(2), metric=metric)


def test_bounds_that_fix_every_variable_warn():
    with pytest.warns(UserWarning, match="fix every variable") as caught:
        minimize(so.rosen, [0.5, 0.5], bounds=(np.zeros(2), np.ones(2)))
        least_squares(np.eye(2), np.ones(2), 5.0, bounds=[(0, 1), (0, 1)])
    assert [warning.filename for warning in caught] == [__file__] * 2
