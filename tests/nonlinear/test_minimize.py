import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import OptimizeWarning, rosen, rosen_der, rosen_hess, rosen_hess_prod

from lstrs_gpu import minimize
from lstrs_gpu._backends.libraries import namespace_of, to_host

START = np.array([-1.2, 1.0, 0.8, 1.9, 1.2])
WELL = {
    "fun": lambda x: namespace_of(x).sum((x * x - 1) ** 2) / 4,
    "jac": lambda x: (x * x - 1) * x,
    "hessp": lambda x, p: (3 * x * x - 1) * p,
}


def through_scipy(**arguments):
    arguments = {"fun": rosen, "x0": START, "jac": rosen_der, "hess": rosen_hess, **arguments}
    return scipy.optimize.minimize(method=minimize, **arguments)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"hess": None, "hessp": rosen_hess_prod},
        {"hess": lambda x: scipy.sparse.csr_array(rosen_hess(x))},
        {"fun": lambda x: (rosen(x), rosen_der(x)), "jac": True},
        {"options": {"eigensolver": "irlm"}},
        {"options": {"scaling": np.arange(1.0, 6.0)}},
    ],
)
def test_as_a_scipy_method(arguments):
    start = START.copy()
    result = through_scipy(x0=start, tol=1e-10, **arguments)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.success, result.status) == (True, 0)
    assert np.linalg.norm(rosen_der(result.x)) <= 1e-10
    assert np.linalg.eigvalsh(rosen_hess(result.x))[0] > 0
    assert np.array_equal(start, START)


def test_args_and_counts():
    calls = {"fun": 0, "jac": 0, "hessp": 0}

    def counted(name, function):
        def call(*args):
            calls[name] += 1
            return args[-1] * function(*args[:-1])

        return call

    functions = map(counted, calls, (rosen, rosen_der, rosen_hess_prod))
    result = through_scipy(args=(2.0,), hess=None, **dict(zip(calls, functions, strict=True)))
    assert result.success
    assert (result.nfev, result.njev, result.nhev) == tuple(calls.values())


def test_both_kinds_of_callback_and_stopping():
    points, values = [], []

    def modern(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    assert through_scipy(callback=points.append).nit == len(points)
    stopped = through_scipy(callback=modern)
    assert (stopped.success, stopped.status, stopped.fun) == (False, 99, values[-1])
    assert np.array_equal(stopped.x, points[2])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_it_leaves_a_maximum_on_every_library(library, dtype):
    start = library.put(np.zeros((3, 4), dtype))
    result = minimize(x0=start, gtol=1e-4, **WELL)
    assert result.success
    assert (type(result.x), result.x.shape, result.x.dtype) == (
        type(start),
        start.shape,
        start.dtype,
    )
    assert np.allclose(np.abs(to_host(result.x)), 1, atol=1e-3)


@pytest.mark.parametrize("n", [2, 3000])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_it_leaves_a_saddle_that_the_gradient_never_sees(n, unit, start):
    curvature = np.append(-0.01, np.linspace(1, 2, n - 1))
    result = minimize(
        lambda x: unit * (curvature @ x**2 / 2 + x[0] ** 4 / 4),
        np.append(0.0, np.full(n - 1, start)),
        jac=lambda x: unit * np.append(curvature[0] * x[0] + x[0] ** 3, (curvature * x)[1:]),
        hessp=lambda x, p: (
            unit * np.append((curvature[0] + 3 * x[0] ** 2) * p[0], (curvature * p)[1:])
        ),
        gtol=1e-8 * unit,
    )
    assert result.success
    assert abs(result.x[0]) == pytest.approx(0.1, rel=1e-4)


def test_a_trial_value_that_is_not_finite_shrinks_the_region():
    result = minimize(
        lambda x: np.nan if x[0] <= 0 else x[0] - np.log(x[0]),
        [30.0],
        jac=lambda x: 1 - 1 / x,
        hess=lambda x: np.diag(x**-2),
        initial_trust_radius=100.0,
    )
    assert result.success
    assert result.x[0] == pytest.approx(1, abs=1e-4)


def spoilt(function):
    return lambda x, *rest: function(x, *rest) * (np.nan if rosen(x) < 20 else 1)


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        ({"options": {"maxiter": 2}}, 1),
        ({"jac": lambda x: -rosen_der(x)}, 2),
        ({"fun": lambda x: rosen(x) if np.array_equal(x, START) else np.inf}, 2),
        ({"hess": spoilt(rosen_hess)}, 3),
        ({"hess": None, "hessp": spoilt(rosen_hess_prod)}, 3),
        ({"jac": spoilt(rosen_der)}, 4),
    ],
)
def test_clear_endings_with_the_best_point(arguments, status):
    result = through_scipy(**arguments)
    assert (result.success, result.status) == (False, status)
    assert rosen(result.x) == result.fun <= rosen(START)
    assert result.nit < 200


def test_an_unbounded_function_ends():
    result = minimize(
        lambda x: -(x @ x), np.zeros(3), jac=lambda x: -2 * x, hessp=lambda x, p: -2 * p
    )
    assert (result.success, result.status) == (False, 5)


def test_a_rejected_step_reuses_the_hessian():
    result = through_scipy()
    assert result.nfev > result.njev == result.nhev


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"constraints": {"type": "eq", "fun": sum}}, "no other constraints"),
        ({"options": {"eta": 0.5}}, "eta must be"),
        ({"hess": "4-point"}, "hess must be a function"),
        ({"x0": START * np.nan}, "x0 contains NaN"),
        ({"jac": lambda x: x[1:]}, "the gradient has shape"),
    ],
)
def test_what_cannot_be_honoured_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        through_scipy(**arguments)


def test_an_unknown_option_warns():
    with pytest.warns(OptimizeWarning, match="gtoll"):
        assert through_scipy(options={"gtoll": 1}).success


@pytest.mark.parametrize("n", [44, 50, 64])
def test_a_curved_valley_does_not_reject_every_second_step(n):
    result = minimize(rosen, np.resize([-1.2, 1.0], n), jac=rosen_der, hessp=rosen_hess_prod)
    assert result.success
    assert np.linalg.norm(rosen_der(result.x)) < 1e-5
    assert result.nit < 2.5 * n
