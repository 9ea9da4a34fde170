"""A pytest plugin that puts ``nonlinear_least_squares`` in the place of SciPy's function."""

import pytest
import scipy.optimize

from lstrs_gpu import nonlinear_least_squares

scipy.optimize.least_squares = nonlinear_least_squares

#: SciPy's tests that we fail by design, under each kind of difference.
DIFFERENCES = {
    "method, tr_solver and tr_options change nothing, so they rule nothing out": (
        "test_exact_tr_solver",
        "test_wrong_parameters",
        "test_linear_operator",
        "test_small_tolerances_for_lm",
        "_not_supported",
        "TestLM::test_rosenbrock_cropped",
        "TestLM::test_loss",
    ),
    "njev is counted for 'lm' too": ("TestLM::test_full_result",),
    "x0 may have any shape": ("test_x0_multidimensional",),
    "a bound with one entry serves every variable": ("test_inconsistent_shape",),
}


def pytest_collection_modifyitems(items):
    for item in items:
        for reason, names in DIFFERENCES.items():
            if any(item.nodeid.endswith(name) for name in names):
                item.add_marker(pytest.mark.xfail(reason=reason))
