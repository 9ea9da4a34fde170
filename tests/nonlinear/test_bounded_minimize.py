"""minimize within bounds, judged by the projected gradient and the free variables' Hessian."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import SR1, Bounds, rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator, splu
from scipy.special import xlogy

from lstrs_gpu import Preconditioner, Stencil, minimize
from lstrs_gpu._backends.libraries import move_like, to_host
from tests.support import cupy_standin

LOWER, UPPER = np.array([-2, -np.inf, 0.3, -1, 0.4]), np.array([0.5, 2, 0.3, np.inf, 0.401])


def guarded(function, lower=LOWER, upper=UPPER):
    """pytest's failure is no error that ``minimize`` would take for the edge of f's domain."""

    def call(x, *more):
        if not ((lower <= x.real) & (x.real <= upper)).all():
            pytest.fail(f"called outside the box, at {x}")
        return function(x, *more)

    return call


def assert_minimum(result, gradient, hessian, lower=LOWER, upper=UPPER, gtol=1e-5):
    x = to_host(result.x).ravel()
    assert result.success, result.message
    assert ((lower <= x) & (x <= upper)).all()
    g, inside = gradient(x), (lower < x) & (x < upper)
    assert np.linalg.norm(g[np.where(g > 0, x > lower, x < upper)]) <= gtol
    if inside.any():
        assert np.linalg.eigvalsh(hessian(x)[np.ix_(inside, inside)])[0] >= -result.curvature_tol


JAC = {"jac": guarded(rosen_der)}
DIFFERENCES = np.eye(5) - 0.5 * np.eye(5, k=1)
WAYS = {
    "values": {},
    "2-point": {"jac": "2-point"},
    "gradient": JAC,
    "complex step": {**JAC, "hess": "cs"},
    "hessp": {**JAC, "hessp": guarded(rosen_hess_prod)},
    "dense": {**JAC, "hess": guarded(rosen_hess)},
    "sparse": {**JAC, "hess": lambda x: scipy.sparse.coo_array(rosen_hess(x))},
    "operator": {**JAC, "hess": lambda x: aslinearoperator(rosen_hess(x))},
    "SR1": {**JAC, "hess": SR1()},
    "vector scaling": {**JAC, "scaling": [1, 2, 3, 4, 50]},
    "matrix scaling": {**JAC, "hess": rosen_hess, "scaling": DIFFERENCES},
    "metric": {**JAC, "hess": rosen_hess, "metric": DIFFERENCES.T @ DIFFERENCES},
    "own preconditioner": {
        **JAC,
        "hess": rosen_hess,
        "preconditioner": Preconditioner(np.eye(5) + 0.2, definite=True),
    },
}


@pytest.mark.parametrize("way", WAYS)
def test_nothing_is_evaluated_outside_the_box(way):
    result = minimize(guarded(rosen), np.full(5, -3.0), bounds=Bounds(LOWER, UPPER), **WAYS[way])
    assert_minimum(result, rosen_der, rosen_hess)
    assert "approximation" not in result.message


def test_as_scipys_method_with_pairs():
    result = scipy.optimize.minimize(
        rosen, [2.0, 2.0], method=minimize, jac=rosen_der, bounds=[(None, 0.5), (0, None)]
    )
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-6)


@pytest.mark.parametrize("seed", range(24))
def test_indefinite_quartics(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 12)
    A, g = rng.standard_normal((n, n)), rng.standard_normal(n) * (seed % 2)
    A, lower, upper = A + A.T, -rng.random(n) * (rng.random(n) < 0.5), 2 * rng.random(n)
    gradient, hessian = lambda x: A @ x + g + x**3, lambda x: A + np.diag(3 * x**2)
    result = minimize(
        guarded(lambda x: x @ A @ x / 2 + g @ x + (x**4).sum() / 4, lower, upper),
        np.zeros(n),
        jac=guarded(gradient, lower, upper),
        hess=hessian if seed % 3 else None,
        bounds=np.column_stack([lower, upper]),
    )
    assert_minimum(result, gradient, hessian, lower, upper)
    assert result.fun < 0 or A.diagonal().min() > 0


@pytest.mark.parametrize(("last", "least"), [(-0.1, -0.05), (0.1, 0.0)])
def test_a_corner_with_no_gradient_is_left_only_if_a_way_down_is_feasible(last, least):
    A = np.array([[1, 5, 5], [5, 1, 5], [5, 5, last]])
    result = minimize(
        lambda x: x @ A @ x / 2, np.zeros(3), jac=A.dot, hess=lambda x: A, bounds=Bounds(0, 1)
    )
    assert result.success
    assert result.fun == pytest.approx(least)


def test_a_hessian_that_is_infinite_on_the_bound():
    def hessian(x):
        with np.errstate(divide="ignore"):
            return np.diag(0.75 / np.sqrt(x))

    c = np.array([1.0, -1.5])
    result = minimize(
        lambda x: (x**1.5).sum() + c @ x,
        [1.0, 5.0],
        jac=lambda x: 1.5 * np.sqrt(x) + c,
        hess=hessian,
        bounds=Bounds(0, np.inf),
    )
    assert result.success
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-4)


def membrane(side):
    A = Stencil.laplacian((side, side))
    return A, A.tocsr().toarray(), np.full(side * side, 20 / side**2)


@pytest.mark.parametrize("form", ["stencil", "dense", "function"])
def test_on_every_library(library, form):
    (A, dense, load), put = membrane(5), library.put
    hessians = {"stencil": A, "dense": put(dense), "function": library.function(dense.dot)}
    result = minimize(
        lambda x: to_host(x) @ (dense @ to_host(x) / 2 + load),
        put(np.zeros(25)),
        jac=library.function(lambda x: dense @ x + load),
        hess=lambda x: hessians[form],
        bounds=Bounds(-1, np.inf),
    )
    assert type(result.x) is type(put(load))
    assert_minimum(result, lambda x: dense @ x + load, lambda x: dense, -1, np.inf)


def test_a_sparse_hessian_stays_on_the_device(standin):
    from cupyx.scipy.sparse import csr_matrix

    A, _, load = membrane(20)
    H, load = csr_matrix(A.tocsr()), standin.asarray(load)
    result = minimize(
        lambda x: float(standin.sum(x * (H @ x / 2 + load))),
        0 * load,
        jac=lambda x: H @ x + load,
        hess=lambda x: H,
        bounds=Bounds(-1, np.inf),
        preconditioner=None,
    )
    assert result.success
    assert cupy_standin.counts["largest_download"] < 400


@pytest.mark.parametrize("name", ["jacobi", "cholesky", "multigrid"])
def test_the_free_variables_keep_their_preconditioner(name):
    A, dense, load = membrane(12)
    result = minimize(
        lambda x: x.ravel() @ (dense @ x.ravel() / 2 + load),
        np.zeros(A.grid),
        jac=lambda x: dense @ x.ravel() + load,
        hess=lambda x: A,
        bounds=Bounds(np.full(A.grid, -1.0), np.inf),
        preconditioner=name,
    )
    assert_minimum(result, lambda x: dense @ x + load, lambda x: dense, -1, np.inf)


@pytest.mark.parametrize("nested", [False, True])
def test_a_nest_with_autograd(nested):
    torch = pytest.importorskip("torch")

    def loss(p):
        if not (p["w"].min() >= 0 and p["c"] >= 0):
            pytest.fail("called outside the box")
        return ((p["w"] - move_like(np.array([-1.0, 2.0]), p["w"])) ** 2).sum() + (p["c"] - 3) ** 4

    start = {"w": -torch.ones(2, dtype=torch.float64), "c": torch.tensor(0.0, dtype=torch.float64)}
    upper = {"w": torch.tensor([1.0, 1.0]), "c": 2.0} if nested else 1.0
    result = minimize(loss, start, bounds=Bounds(0, upper))
    assert result.success
    assert (result.x["w"].tolist(), result.x["c"].item()) == ([0, 1], 2 if nested else 1)


def test_a_linear_function_from_its_values():
    result = minimize(lambda x: x @ [-1.0, 0.3, -0.7], np.ones(3), bounds=Bounds(0, 1e3))
    assert (result.success, result.x.tolist()) == (True, [1e3, 0, 1e3])


def test_a_bound_hides_no_nan():
    result = minimize(np.sum, [0.0, 0.0], jac=lambda x: np.array([1, np.nan]), bounds=Bounds(0, 1))
    assert (result.success, result.status) == (False, 4)


def test_a_box_of_one_point():
    with pytest.warns(UserWarning, match="fix every variable"):
        result = minimize(rosen, [0.0, 0.0], bounds=[(2, 2), (3, 3)])
    assert (result.success, result.x.tolist()) == (True, [2, 3])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": [(1, 0), (0, 1)]}, "above the upper"),
        ({"bounds": [(np.nan, 1), (0, 1)]}, "NaN"),
        ({"bounds": [(0, 1)] * 3}, "2 variables"),
        ({"bounds": (0, 1)}, "pair for each"),
        ({"bounds": Bounds(np.zeros(3), 1)}, "shape"),
        ({"bounds": Bounds(0, 1), "x0": [1j, 0]}, "complex"),
        ({"bounds": [(0, 1)] * 2, "x0": {"a": np.zeros(2)}}, "nested"),
        ({"bounds": Bounds(0, 1), "scaling": splu(scipy.sparse.eye_array(2).tocsc())}, "scaling"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        minimize(**{"fun": rosen, "x0": np.zeros(2), **options})


def test_float32_from_values_alone():
    result = minimize(rosen, np.zeros(5, np.float32), bounds=Bounds(1.2, 3))
    assert_minimum(result, rosen_der, rosen_hess, np.float32(1.2), 3, gtol=1e-2)


def test_a_step_onto_an_infinite_slope_is_taken_back():
    costs = np.arange(3)
    with np.errstate(divide="ignore"):
        result = minimize(
            lambda x: xlogy(x, x).sum() + costs @ x,
            np.full(3, 0.9),
            jac=lambda x: np.log(x) + 1 + costs,
            bounds=Bounds(0, 1),
        )
    assert (result.success, np.allclose(result.x, np.exp(-1 - costs), atol=1e-5)) == (True, True)


def test_a_saddle_that_leads_only_out_of_the_box():
    result = minimize(lambda x: x[0] * x[1], np.zeros(2), bounds=Bounds(0, 1))
    assert (result.success, result.fun) == (True, 0)


def test_a_kink_on_the_bound_is_no_kink():
    torch = pytest.importorskip("torch")
    data = torch.tensor([0.2, 2, -1], dtype=torch.float64)
    result = minimize(lambda x: ((x - data) ** 2 + x.abs()).sum(), 0 * data, bounds=Bounds(0, 5))
    assert (result.success, np.allclose(result.x.numpy(), [0, 1.5, 0])) == (True, True)


def test_a_held_variable_hides_no_cut_graph():
    torch = pytest.importorskip("torch")
    with pytest.raises(ValueError, match="not that of fun"):
        minimize(
            lambda x: 1e3 * x[0] + x[1] ** 2 + (x[1].detach() - 1) ** 2,
            torch.zeros(2, dtype=torch.float64),
            bounds=Bounds([0, -5], 5),
        )


def test_a_thin_box_hides_no_saddle_of_the_other_variables():
    lower, upper = np.array([-np.inf, 2.0]), np.array([np.inf, 2 + 1e-9])

    def gradient(x):
        return np.array([1e-3 * x[0] * (x[0] ** 2 - 1), 10 * (x[1] - 2 - 5e-10)])

    result = minimize(
        lambda x: 1e-3 * (x[0] ** 2 - 1) ** 2 / 4 + 5 * (x[1] - 2 - 5e-10) ** 2,
        [0, 2 + 5e-10],
        jac=guarded(gradient, lower, upper),
        bounds=Bounds(lower, upper),
        maxiter=30,
    )
    assert (result.success, abs(result.x[0])) == (True, pytest.approx(1, abs=0.01))
