"""``nonlinear_least_squares``: its answers, its Jacobians, its endings and its covariance."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from bench import nist
from lstrs_gpu import Preconditioner, Stencil
from lstrs_gpu import nonlinear_least_squares as fit
from lstrs_gpu._backends.libraries import to_host
from lstrs_gpu._preconditioners import cholesky

T = np.linspace(0, 2, 40)
DATA = 2 * np.exp(-3 * T) + 0.5 + 0.01 * np.random.default_rng(0).standard_normal(40)


def decay(p):
    return p[0] * np.exp(-p[1] * T) + p[2] - DATA


def decay_jacobian(p):
    return np.stack([np.exp(-p[1] * T), -p[0] * T * np.exp(-p[1] * T), np.ones(40)], axis=1)


BEST = so.least_squares(decay, np.ones(3), decay_jacobian, xtol=1e-14, ftol=1e-14, gtol=1e-14).x


class Reaction:
    """The equation Ax + x³ = b on a line, whose solution is known."""

    def __init__(self, n):
        self.stencil = Stencil((n,), [-1.0, 2.5, -1.0])
        self.A, self.solution = self.stencil.tocsr(), np.sin(np.arange(n) / 5)
        self.b = self.A @ self.solution + self.solution**3

    def residual(self, x):
        return self.A @ x + x**3 - self.b

    def sparse(self, x):
        return self.A + scipy.sparse.diags_array(3 * x * x)

    def options(self, form):
        return {
            "dense": {"jac": lambda x: self.sparse(x).toarray()},
            "sparse": {"jac": self.sparse},
            "operator": {"jac": lambda x: aslinearoperator(self.sparse(x))},
            "stencil": {"jac": lambda x: Stencil(x.shape, [-1.0, 2.5, -1.0], diagonal=3 * x * x)},
            "2-point": {"jac_sparsity": self.A},
            "3-point": {"jac": "3-point", "jac_sparsity": self.A},
            "cs": {"jac": "cs", "jac_sparsity": self.A},
        }[form]


FORMS = ["dense", "sparse", "operator", "stencil", "2-point", "3-point", "cs"]


@pytest.mark.parametrize("n", [10, 90])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_the_jacobian(form, n):
    problem = Reaction(n)
    result = fit(problem.residual, np.zeros(n), **problem.options(form))
    assert (result.success, np.allclose(result.x, problem.solution, atol=1e-8)) == (True, True)


@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
@pytest.mark.parametrize("form", FORMS)
def test_bounds_hold_at_every_call(form, loss):
    problem = Reaction(70)

    def residual(x):
        assert -0.5 <= x.real.min() <= x.real.max() <= 0.6
        return problem.residual(x)

    options = {"bounds": (-0.5, 0.6), "loss": loss, "ftol": 1e-12, **problem.options(form)}
    result = fit(residual, np.zeros(70), **options)
    r = problem.residual(x := result.x)
    gradient = problem.sparse(x).T @ (r if loss == "linear" else r / np.hypot(1, r))
    assert result.success
    assert np.abs(x - np.clip(x - gradient, -0.5, 0.6)).max() < 1e-4
    assert np.array_equal(result.active_mask, 1 * (x == 0.6) - 1 * (x == -0.5))


@pytest.mark.parametrize(
    "options",
    [
        {"preconditioner": "cholesky"},
        {"preconditioner": "jacobi", "bounds": (-2, 0.9)},
        {"preconditioner": Preconditioner(scipy.sparse.eye_array(80)), "bounds": (-2, 0.9)},
        {"metric": Reaction(80).A},
        {"metric": Reaction(80).A, "bounds": (-2, 0.9)},
        {"metric": np.full(80, 0.1), "memory": 1e5},
        {"x_scale": np.linspace(1, 9, 80)},
    ],
)
def test_options_change_no_answer(options):
    problem = Reaction(80)
    arguments = (problem.residual, np.zeros(80), problem.sparse, options.get("bounds", (-2, 2)))
    result = fit(*arguments[:3], **options)
    assert result.success
    assert np.allclose(result.x, so.least_squares(*arguments, gtol=1e-12).x, atol=1e-4)


def test_one_analysis_serves_every_jacobian(monkeypatch):
    problem, analyses, analyse = Reaction(200), [], cholesky._best_layout
    monkeypatch.setattr(cholesky, "_best_layout", lambda *a: analyses.append(a) or analyse(*a))
    result = fit(problem.residual, np.full(200, 9.0), problem.sparse, preconditioner="cholesky")
    assert (np.allclose(result.x, problem.solution), len(analyses) <= 2 < result.njev / 4) == (
        True,
        True,
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [3, 70])
def test_on_every_library(library, dtype, n):
    """PyTorch's Jacobian comes from autograd, and the others' from differences."""
    goal = np.linspace(0.2, 1, n).astype(dtype)
    data, start = library.put(goal + goal**3), library.put(0 * goal)
    result = fit(lambda x: x + x * x * x - data, start, bounds=(0, 0.8), loss="huber")
    assert (result.success, type(result.x), result.x.dtype) == (True, type(start), start.dtype)
    assert np.allclose(to_host(result.x), np.minimum(goal, 0.8), atol=1e-3)


@pytest.mark.parametrize("name", ["torch", "jax.numpy"])
def test_autograd_never_forms_a_large_jacobian(name):
    xp, n = pytest.importorskip(name), 50_000
    goal, calls = xp.asarray(np.linspace(-1, 1, n, dtype=np.float32)), []

    def residual(p, *, data):
        calls.append(1)
        return [xp.sinh(p["x"]) + p["c"] - data, 1000 * p["c"]]

    result = fit(residual, {"x": 0 * goal, "c": goal[:1]}, kwargs={"data": xp.sinh(goal)})
    assert (result.success, len(calls) < 60, result.jac.shape) == (True, True, (n + 1,) * 2)
    assert np.allclose(result.x["x"], goal, atol=1e-3)


def test_autograd_is_checked():
    torch = pytest.importorskip("torch")
    start = torch.ones(3, dtype=torch.float64)
    with pytest.raises(ValueError, match="cut in the graph"):
        fit(lambda x: x.detach() ** 2 + 1e-3 * x - 4, start)
    result = fit(lambda x: torch.from_numpy(decay(x.numpy())), start)
    assert (np.allclose(result.x, BEST), "differences stood in" in result.message) == (True, True)


def test_nested_parameters_with_bounds_and_blocks_of_the_jacobian():
    def flat(p):
        return [*p["curve"], p["level"]]

    def blocks(p):
        J = decay_jacobian(flat(p))
        return {"curve": J[:, :2], "level": J[:, 2]}

    start, bounds = {"curve": np.ones(2), "level": 0.0}, {"curve": None, "level": (None, 0.4)}
    result = fit(lambda p: decay(flat(p)), start, blocks, bounds)
    expected = so.least_squares(decay, [1, 1, 0], bounds=(-np.inf, [9, 9, 0.4])).x
    assert (np.allclose(flat(result.x), expected, atol=1e-4), result.active_mask["level"]) == (1, 1)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_a_robust_loss_agrees_with_scipy(loss):
    outliers = 2.0 * (np.arange(40) % 9 == 4)
    arguments = (lambda p: decay(p) + outliers, np.array([1.5, 2, 0.4]), decay_jacobian)
    ours, theirs = (f(*arguments, loss=loss, f_scale=0.05) for f in (fit, so.least_squares))
    assert (ours.success, ours.cost) == (True, pytest.approx(theirs.cost, rel=1e-7))
    assert np.allclose(ours.x, theirs.x, atol=1e-3)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("sizes", [[1, 1, 1], [1e-7, 1e5, 1]])
def test_units_do_not_matter(unit, sizes):
    result = fit(lambda p: unit * decay(p / sizes), np.array(sizes, float))
    assert (result.success, np.allclose(result.x / sizes, BEST, rtol=1e-5)) == (True, True)


def test_a_trial_that_is_not_finite_shrinks_the_region():
    trials = []
    result = fit(lambda x: trials.append(x[0]) or (np.log(x - 9) if x > 9 else x * np.nan), 30.0)
    assert (min(trials) < 9, result.success, result.x[0]) == (True, True, pytest.approx(10))


@pytest.mark.parametrize("start", [np.ones(3), np.zeros(3)])
def test_a_wrong_jacobian_is_no_success(start):
    result = fit(decay, start, lambda p: -decay_jacobian(p))
    assert (result.success, result.status, result.nfev < 100) == (False, -3, True)


def wrong_adjoint(p):
    J = decay_jacobian(p)
    return LinearOperator(J.shape, J.dot, lambda u: 2 * u @ J)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"fun": lambda p: decay(p) * np.nan}, "residuals are not finite at x0"),
        ({"fun": lambda p: decay(p)[:, None] - DATA}, "must return a vector"),
        ({"fun": lambda p: decay(p) + 0j}, "complex"),
        ({"jac": lambda p: decay_jacobian(p).T}, r"has shape \(3, 40\), but must have \(40, 3\)"),
        ({"jac": lambda p: decay_jacobian(p) * np.nan}, "Jacobian.* not finite at x0"),
        ({"jac": wrong_adjoint}, "jac's adjoint"),
        ({"bounds": (2, 3)}, "outside the bounds"),
        ({"metric": np.eye(3), "x_scale": 2.0}, "excludes"),
        ({"preconditioner": "best"}, "preconditioner"),
        ({"comm": object()}, "MPI"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        fit(**{"fun": decay, "x0": np.ones(3), **options})


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, aslinearoperator])
def test_the_covariance_is_that_of_curve_fit(form):
    expected = so.curve_fit(lambda t, *p: decay(p), T, 0 * T, np.ones(3))[1]
    result = fit(decay, np.ones(3), lambda p: form(decay_jacobian(p)))
    assert np.allclose(result.covariance(), expected, rtol=1e-4, atol=0)


def test_a_rank_deficient_covariance_warns_even_after_pickling():
    result = fit(lambda p: decay([p[0] * p[3], p[1], p[2]]), [1.0, 1, 1, 3])
    with pytest.warns(so.OptimizeWarning, match="rank 3 for 4"):
        assert np.isfinite(pickle.loads(pickle.dumps(result)).covariance()).all()


@pytest.mark.skipif(not nist.FOLDER.exists(), reason="NIST's data sets are not here")
@pytest.mark.parametrize("name", ["BoxBOD", "Hahn1", "MGH09", "Rat43", "Thurber"])
def test_hard_fits_of_nist(name):
    problem = nist.load(name)
    result = fit(problem.residual, problem.starts[0], "cs", **nist.TIGHT)
    assert nist.digits(result.x, problem.certified) >= 6
    assert nist.digits(np.sqrt(np.diag(result.covariance())), problem.deviations) >= 4


def test_scipys_own_tests(tmp_path):
    tests = Path(so.__file__).with_name("tests") / "test_least_squares.py"
    if not tests.exists():
        pytest.skip("this SciPy ships no tests")
    (tmp_path / "pytest.ini").write_text("[pytest]\n")
    command = [sys.executable, "-m", "pytest", "-q", "--noconftest", "-p", "no:cacheprovider"]
    command += ["-c", tmp_path / "pytest.ini", "-p", "tests.support.as_scipy_least_squares"]
    # The method changes nothing, so the tests of one will do.
    command += ["--tb=short", "-W", "ignore", "-k", "not Dogbox and not TestLM", tests]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], text=True, capture_output=True)
    assert done.returncode == 0, done.stdout[-3000:]


def curve(p):
    return p[0] * np.exp(-p[1] * T) + p[2]


@pytest.mark.parametrize(
    ("fun", "start", "to_plain"),
    [
        # The cost falls by 1e-24 in the first step, long before the rate is right.
        (lambda p: curve(p) - 1e-12 * DATA, [1, 1, 0], lambda p: p / [1e-12, 1, 1e-12]),
        # The usual step of the offset is lost in the data's rounding.
        (lambda p: curve(p) - 1e12 * DATA, [1e12, 1, 0], lambda p: p / [1e12, 1, 1e12]),
        (lambda p: decay(p * 1e18), [1e-18, 1e-18, 0], lambda p: p * 1e18),
    ],
)
def test_the_units_of_the_data_end_no_fit_early(fun, start, to_plain):
    result = fit(fun, start)
    assert (result.success, np.allclose(to_plain(result.x), BEST, rtol=1e-4)) == (True, True)


def test_a_variable_as_large_as_a_date_excuses_no_other():
    def peak(p):
        return p[0] * np.exp(-(((T + 1.7e9 - p[1]) / p[2]) ** 2))

    result = fit(lambda p: peak(p) - peak([2, 1.7e9 + 1.1, 0.3]), [1, 1.7e9 + 1, 0.5], "cs")
    assert (result.success, np.allclose(result.x[::2], [2, 0.3], rtol=1e-4)) == (True, True)


def test_a_column_that_was_once_huge_is_not_lost():
    result = fit(decay, [1, -20, 0], decay_jacobian)
    J, r = decay_jacobian(result.x), decay(result.x)
    limits = 1e-3 * np.abs(J).sum(axis=0) * np.linalg.norm(r)
    assert (result.success, np.all(np.abs(r @ J) <= limits + 1e-100)) == (True, True)


@pytest.mark.parametrize("jac", [None, decay_jacobian])
def test_the_covariance_takes_a_fixed_variable_for_a_constant(jac):
    expected = np.zeros((3, 3))
    expected[:2, :2] = so.curve_fit(lambda t, *p: decay([*p, 0.5]), T, 0 * T, np.ones(2))[1]
    result = fit(decay, [1, 1, 0.5], jac, ([0, 0, 0.5], [9, 9, 0.5]))
    assert np.allclose(result.covariance(), expected, rtol=1e-4, atol=0)


def test_autograd_serves_a_small_variable_in_float32():
    torch = pytest.importorskip("torch")
    t, data = torch.tensor(T / 1000).float(), torch.tensor(DATA).float()
    result = fit(lambda p: p[0] * torch.exp(-t / p[1]) + p[2] - data, torch.tensor([1, 1e-3, 0]))
    assert np.isclose(1e-3 / result.x[1].item(), BEST[1], rtol=1e-3)
    assert "Autograd fails" not in result.message


def test_differences_stand_in_where_autograd_is_not_finite_at_the_start():
    torch = pytest.importorskip("torch")
    anchors = torch.tensor([[0, 0], [1, 1], [2, 0]]).double()
    result = fit(lambda p: ((p - anchors) ** 2).sum(1).sqrt() - 1, torch.zeros(2).double())
    assert (result.success, np.allclose(result.x, [1, 0], atol=1e-6)) == (True, True)


def test_scipys_form_of_bounds_holds_for_a_tuple_of_two_arrays():
    result = fit(lambda p: np.concatenate(p) - 9, (np.ones(2), np.ones(1)), bounds=([0, 1], [2, 3]))
    assert np.allclose(np.concatenate(result.x), [2, 2, 3])
