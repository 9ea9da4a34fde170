"""``minimize`` with rough derivatives or none, and with SciPy's habits."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse

from lstrs_gpu import minimize

START = np.array([-1.2, 1.0, 0.8, 1.9])
CURVATURE = np.array([-1.0, 2.0, 3.0])


def saddle(x):
    return (CURVATURE * x * x).sum() / 2 + (x**4).sum() / 4


@pytest.mark.parametrize("hess", [None, "2-point", "3-point", "cs", so.SR1, so.BFGS])
def test_hessians_from_the_gradient(hess):
    make = hess if callable(hess) else lambda: hess
    result = so.minimize(so.rosen, START[:2], jac=so.rosen_der, hess=make(), method=minimize)
    assert (result.success, np.allclose(result.x, 1, atol=1e-4)) == (True, True)
    assert "differences" in result.message
    assert 0 < result.curvature_tol < 1e-3
    # No update ever sees the negative curvature, since the gradient has no part along it.
    left = minimize(saddle, [0.0, 1, 1], jac=lambda x: CURVATURE * x + x**3, hess=make())
    assert (left.success, abs(left.x[0])) == (True, pytest.approx(1, abs=1e-4))


@pytest.mark.parametrize("jac", [None, "2-point", "3-point", "cs"])
def test_nothing_but_the_function(jac):
    calls = []
    result = minimize(lambda x: calls.append(1) or saddle(x), np.zeros(3), jac=jac)
    assert (result.success, result.nfev) == (True, len(calls))
    assert np.allclose(np.abs(result.x), [1, 0, 0], atol=1e-4)


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_autograd(name):
    library = pytest.importorskip(name)
    start = library.zeros((2, 3)) if name == "torch" else library.numpy.zeros((2, 3), "float32")
    result = minimize(lambda x: ((x * x - 1) ** 2).sum(), start, gtol=1e-4)
    assert (result.success, type(result.x), result.nfev < 30) == (True, type(start), True)
    assert np.allclose(np.abs(np.asarray(result.x)), 1, atol=1e-4)


@pytest.mark.parametrize("form", ["dense", "sparse", "product"])
@pytest.mark.parametrize("size", [1e-11, 1e-5, 1e-3, 1.0])
def test_a_rough_hessian_serves_and_a_wrong_one_gets_a_status(form, size):
    skew = np.triu(np.ones((4, 4)), 1) * size * 1000

    def hess(x):
        return (scipy.sparse.csr_array if form == "sparse" else np.array)(
            so.rosen_hess(x) + skew - skew.T
        )

    second = {"hessp": lambda x, p: hess(x) @ p} if form == "product" else {"hess": hess}
    result = minimize(so.rosen, START, jac=so.rosen_der, **second)
    assert result.status == (3 if size == 1 else 0)
    assert size == 1 or np.linalg.norm(so.rosen_der(result.x)) <= 1e-5


def test_scipys_habits():
    def overwriting(function):
        def call(x, *rest):
            value = function(x, *rest)
            x[:] = np.nan
            return value

        return call

    options = {"maxiter": np.inf, "eta": 0.15, "return_all": True, "inexact": False}
    for second in ({"hess": so.rosen_hess}, {"hessp": so.rosen_hess_prod}):
        functions = {
            key: overwriting(f)
            for key, f in {"fun": so.rosen, "jac": so.rosen_der, **second}.items()
        }
        result = so.minimize(x0=START, method=minimize, options=options, **functions)
        assert (result.success, len(result.allvecs)) == (True, result.nit + 1)
        assert "hessp" in second or np.allclose(result.hess, so.rosen_hess(result.x))
    one = minimize(
        lambda x: (x - 3) ** 4 + x,
        0.0,
        jac=lambda x: 4 * (x - 3) ** 3 + 1,
        hess=lambda x: float(12 * (x[0] - 3) ** 2),
    )
    assert one.x[0] == pytest.approx(3 - 0.25 ** (1 / 3))


@pytest.mark.parametrize("seed", range(5))
def test_a_value_in_float32_from_a_float64_x(seed):
    centre = np.random.default_rng(seed).standard_normal(10)
    result = minimize(
        lambda x: float(np.float32(500 + np.cosh(x - centre).sum())),
        np.zeros(10),
        jac=lambda x: np.sinh(x - centre),
        hessp=lambda x, p: np.cosh(x - centre) * p,
        gtol=1e-7,
    )
    assert (result.success, np.allclose(result.x, centre)) == (True, True)


def test_scipys_own_tests_of_its_trust_region_methods(tmp_path):
    tests = Path(so.__file__).with_name("tests")
    if not tests.exists():
        pytest.skip("this SciPy ships no tests")
    (tmp_path / "pytest.ini").write_text("[pytest]\n")
    command = [sys.executable, "-m", "pytest", "-q", "--noconftest", "-p", "no:cacheprovider"]
    command += [
        "-c",
        tmp_path / "pytest.ini",
        "-p",
        "tests.support.as_scipy",
        "--tb=short",
        "-W",
        "ignore",
    ]
    command += [tests / "test_trustregion.py", tests / "test_optimize.py"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], text=True, capture_output=True)
    print(done.stdout[-3000:])
    assert done.returncode == 0, done.stderr
