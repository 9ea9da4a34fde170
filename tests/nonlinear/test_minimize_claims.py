"""What a success of ``minimize`` claims, and how it ends without one."""

import math

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator, splu
from scipy.special import huber

from bench import minimize_sweep
from examples import sensor_network
from lstrs_gpu import minimize

ON_NUMPY = tuple(s for s in minimize_sweep.SOURCES if not s.startswith(("torch", "jax")))


def wells(x):
    """A saddle at 0, and minima at x₀ = ±1."""
    return (x[0] ** 2 - 1) ** 2 + x[1:] @ x[1:]


def wells_gradient(x):
    return np.append(4 * x[0] * (x[0] ** 2 - 1), 2 * x[1:])


def wells_hessian(x):
    return np.diag(np.append(12 * x[0] ** 2 - 4, np.full(x.size - 1, 2.0)))


def test_a_slice_of_the_sweep():
    runs = [minimize_sweep.run(seed, ON_NUMPY) for seed in range(60)]
    assert [(seed, fault) for seed, (_, _, fault) in enumerate(runs) if fault] == []
    assert sum(result.success for _, result, _ in runs) >= 55


C = np.diag([3e3, 1.0, 1.0]) + np.eye(3, k=1)


@pytest.mark.parametrize(
    "norm",
    [
        {"scaling": C.diagonal()},
        {"scaling": C},
        {"scaling": scipy.sparse.csr_array(C)},
        {"scaling": splu(scipy.sparse.csc_array(C))},
        {"scaling": aslinearoperator(np.vstack([C, np.ones(3)]))},
        {"metric": C.T @ C},
        {"metric": lambda v: C.T @ (C @ v)},
    ],
)
@pytest.mark.parametrize("hess", [wells_hessian, None])
def test_no_norm_hides_a_saddle(norm, hess):
    result = minimize(wells, [0.0, 1, 1], jac=wells_gradient, hess=hess, **norm)
    assert result.success
    assert abs(result.x[0]) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("norm", [{"scaling": C}, {"metric": C.T @ C}])
@pytest.mark.parametrize("start", [0.0, 0.2])
def test_the_radius_is_in_the_given_norm(norm, start):
    options = {"initial_trust_radius": 0.1, "return_all": True, **norm}
    result = minimize(wells, np.full(3, start), jac=wells_gradient, hess=wells_hessian, **options)
    assert np.linalg.norm(C @ (result.allvecs[1] - start)) == pytest.approx(0.1, rel=1e-3)
    assert (result.success, result.nit < 30) == (True, True)


@pytest.mark.parametrize("name", ["hess", "hessp"])
def test_a_gauss_newton_matrix_hides_no_saddle(name):
    def matrix(x):
        return np.diag([8 * x[0] ** 2, 2.0])

    second = {name: matrix if name == "hess" else lambda x, p: matrix(x) @ p}
    result = minimize(wells, [0.0, 1.0], jac=wells_gradient, **second)
    assert (result.success, abs(result.x[0])) == (True, pytest.approx(1, abs=1e-5))


def test_the_sensor_network():
    result, error = sensor_network.main(8)
    assert (result.success, error < 0.03) == (True, True)
    assert "hess is only an approximation" in result.message


def test_a_gradient_that_differences_cannot_see_is_not_claimed_small():
    result = minimize(lambda x: 1e13 + np.cosh(x[0] - 0.1), [0.0])
    assert not result.success or abs(np.sinh(result.x[0] - 0.1)) <= 1e-5
    assert result.success or "pass jac" in result.message


def test_a_forward_difference_is_corrected_before_a_success():
    result = minimize(lambda x: 1e5 * (x[0] - 1) ** 2, [0.0], jac="2-point")
    assert (result.success, abs(2e5 * (result.x[0] - 1)) <= 1e-5) == (True, True)


@pytest.mark.parametrize("n", [1, 3, 40])
def test_a_minimum_with_no_curvature(n):
    result = minimize(lambda x: np.sum(x**6), np.zeros(n), jac=lambda x: 6 * x**5)
    assert (result.success, result.curvature_tol < 1e-6) == (True, True)


def test_steps_for_differences_follow_the_scaling():
    result = minimize(
        lambda x: np.cosh(1e9 * x[0] - 2) + np.cosh(1e-9 * x[1] - 1),
        [0.0, 0.0],
        scaling=[1e9, 1e-9],
    )
    assert np.allclose(result.x, [2e-9, 1e9], rtol=1e-4, atol=0)


def test_only_the_default_gtol_gives_way_to_float32():
    rng = np.random.default_rng(0)
    K, b = rng.standard_normal((3000, 4), np.float32), rng.standard_normal(3000, np.float32)
    b = 30 * (b + K.sum(axis=1))
    problem = (lambda x: np.sum((K @ x - b) ** 2) / 2, np.zeros(4, np.float32))
    result = minimize(*problem, jac=lambda x: K.T @ (K @ x - b))
    assert (result.success, "rounding of float32" in result.message) == (True, True)
    assert np.allclose(result.x, np.linalg.lstsq(np.float64(K), np.float64(b))[0], rtol=1e-6)
    assert minimize(*problem, jac=lambda x: K.T @ (K @ x - b), gtol=1e-5).status == 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_kink_ends_soon_and_is_never_taken_for_rounding(dtype):
    result = minimize(
        lambda x: 1 + 3 * abs(x[0] - 0.3) + (x - 1) @ (x - 1),
        np.zeros(3, dtype),
        jac=lambda x: 2 * (x - 1) + np.copysign(3, x[0] - 0.3) * np.eye(3, dtype=dtype)[0],
        hess=lambda x: 2 * np.eye(3),
    )
    assert (result.status, "kink" in result.message, result.nit < 200) == (7, True, True)


def test_noise_in_the_values_is_named():
    rng = np.random.default_rng(0)
    result = minimize(lambda x: x @ x + 1e-3 * rng.random(), np.ones(2))
    assert (result.success, "different values at the same x" in result.message) == (False, True)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"preconditioner": "cholesky"}, "needs the entries"),
        (
            {"preconditioner": "cholesky", "hess": lambda x: aslinearoperator(wells_hessian(x))},
            "needs the entries",
        ),
        ({"scaling": np.ones(3), "metric": np.eye(3)}, "excludes scaling"),
        ({"scaling": [1.0, 0.0, 1.0]}, "singular"),
        ({"scaling": np.full((3, 3), np.nan)}, "scaling contains NaN"),
        ({"scaling": np.eye(4)}, "scaling"),
        ({"eigensolver": "dense", "preconditioner": "jacobi", "hess": so.SR1()}, "eigensolver"),
        ({"callback": 1}, "callback must be callable"),
    ],
)
@pytest.mark.parametrize("start", [0.0, 0.5])
def test_what_cannot_work_is_refused_before_the_first_iteration(options, cause, start):
    points = []
    with pytest.raises((TypeError, ValueError), match=cause):
        minimize(
            wells, np.full(3, start), jac=wells_gradient, **{"callback": points.append, **options}
        )
    assert points == []


def test_a_quasi_newton_update_with_a_named_preconditioner():
    options = {"jac": wells_gradient, "hess": so.BFGS(), "preconditioner": "cholesky"}
    assert abs(minimize(wells, [0.0, 1, 1], **options).x[0]) == pytest.approx(1, abs=1e-5)


def test_one_progress_display(capsys):
    result = minimize(wells, np.ones(3), jac=wells_gradient, progress=True)
    lines = capsys.readouterr().err.splitlines()
    assert all(line.startswith("iteration") for line in lines)
    assert int(lines[-1].split()[1]) == result.nit


def test_a_check_may_stray_outside_the_domain():
    result = minimize(
        lambda x: 1e7 * x[0] - math.log(x[0]),
        [1.1e-7],
        jac=lambda x: [1e7 - math.exp(-math.log(x[0]))],
        hessp=lambda x, p: p / x**2,
        gtol=1e-3,
    )
    assert (result.success, result.x[0]) == (True, pytest.approx(1e-7))


def test_it_leaves_the_top_of_a_cusp():
    signs = np.array([-1.0, 0.0, -1.0])
    result = minimize(
        lambda x: x @ x + signs @ abs(x), np.zeros(3), jac=lambda x: 2 * x + signs * np.sign(x)
    )
    assert (result.success, result.fun) == (True, pytest.approx(-0.5))


@pytest.mark.parametrize("seed", [267, 1647, 1696, 1771, 2642, 3684, 4956])
def test_hard_seeds_of_the_sweep(seed):
    """Narrow ripples, a probe's unlucky start, and a convex ``hess`` that is wrong by little."""
    _, result, fault = minimize_sweep.run(seed)
    assert (result.success, fault) == (True, None)


@pytest.mark.parametrize("width", [1e-3, 1.6e-3, 4e-3])
@pytest.mark.parametrize(("n", "has_jac"), [(2, False), (2, True), (40, True)])
def test_a_ripple_narrower_than_the_step_hides_no_saddle(n, has_jac, width):
    result = minimize(
        lambda x: x[1:] @ x[1:] - 0.1 * (width * np.sin(x[0] / width / 2)) ** 2,
        np.zeros(n, np.float32),
        jac=has_jac and (lambda x: np.append(-0.05 * width * np.sin(x[0] / width), 2 * x[1:])),
    )
    assert (result.success, math.cos(result.x[0] / width) < 0) == (True, True)


@pytest.mark.parametrize("n", [2, 30])
def test_large_variables_hide_no_fault_of_hess(n):
    centre = np.append(0, np.full(n - 1, 1e8))
    result = minimize(
        lambda x: wells(x - centre),
        centre,
        jac=lambda x: wells_gradient(x - centre),
        hess=lambda x: np.diag(np.append(8 * x[0] ** 2, np.full(n - 1, 2.0))),
    )
    assert (result.success, abs(result.x[0])) == (True, pytest.approx(1, abs=1e-5))


def test_a_difference_is_not_lost_on_a_large_variable():
    far = 1e12
    result = minimize(
        lambda x: far**2 * math.cos(x[0] / far - 1) + x[1:] @ x[1:],
        np.append(far, np.zeros(29)),
        jac=lambda x: np.append(-far * math.sin(x[0] / far - 1), 2 * x[1:]),
        gtol=1e-5 * far,
        curvature_tol=1e-5,
    )
    assert (result.success, math.cos(result.x[0] / far - 1) < 0) == (True, True)


@pytest.mark.parametrize("n", [2, 100])
@pytest.mark.parametrize("way", ["hess", "hessp", "bounds", "jacobi"])
def test_a_saddle_below_the_rounding_of_float32_is_left(n, way):
    d, w = np.float32(np.append(-1, np.linspace(5e4, 1e5, n - 1))), np.eye(n, dtype=np.float32)[0]
    products = {"hessp": lambda x, p: (d + 3 * w * x * x) * p}
    options = {
        "hess": {"hess": lambda x: np.diag(d + 3 * w * x * x)},
        "hessp": products,
        "bounds": {"bounds": so.Bounds(-2, 2)},
        "jacobi": {**products, "preconditioner": "jacobi"},
    }[way]
    result = minimize(
        lambda x: np.sum(d * x * x / 2 + w * x**4 / 4),
        np.zeros(n, np.float32),
        jac=lambda x: d * x + w * x**3,
        **options,
    )
    assert (result.success, abs(result.x[0])) == (True, pytest.approx(1, abs=1e-3))


def test_values_alone_cross_a_linear_region():
    rng = np.random.default_rng(0)
    K, best = rng.standard_normal((20, 5)), 100 * rng.standard_normal(5)
    result = minimize(lambda x: huber(1, K @ (x - best)).sum(), np.zeros(5))
    assert (result.success, np.allclose(result.x, best, atol=1e-4)) == (True, True)
