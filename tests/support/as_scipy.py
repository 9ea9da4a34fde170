"""A pytest plugin that puts ``minimize`` in the place of SciPy's four trust-region methods."""

import re

import pytest
import scipy.optimize._minimize as dispatch

from lstrs_gpu import minimize

#: SciPy's tests that cannot apply, each with the reason.
LEFT_OUT = {
    "test_hess_required": "derivatives are optional here",
    "test_finite_differences_hess": "it ends by requiring an error where hess is left out",
}
_WANTED = re.compile(
    r"test_trustregion\.py|trust-(ncg|krylov|exact)|dogleg|trust_(ncg|krylov)"
    r"|test_finite_differences_hess|test_hess_required"
)


def stand_in(fun, x0, args, jac, hess, hessp=None, callback=None, workers=None, **options):
    def relay(intermediate_result):
        callback(intermediate_result)

    return minimize(
        fun, x0, args, jac=jac, hess=hess, hessp=hessp, callback=callback and relay, **options
    )


@pytest.fixture(autouse=True)
def our_method(monkeypatch):
    for name in ("trust_ncg", "trust_krylov", "trustregion_exact", "dogleg"):
        monkeypatch.setattr(dispatch, f"_minimize_{name}", stand_in)


def pytest_collection_modifyitems(items):
    items[:] = [i for i in items if _WANTED.search(i.nodeid) and i.originalname not in LEFT_OUT]
