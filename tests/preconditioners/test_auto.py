"""What "auto" chooses, and what its trials cost."""

import numpy as np
import pytest
import scipy.sparse

from bench import large_problems
from lstrs_gpu import Preconditioner, Stencil, Subproblem, least_squares, solve
from lstrs_gpu._preconditioners import candidates, cholmod, factors, geometric
from lstrs_gpu._preconditioners.inverse import Inverse
from tests.support.judge import assert_promise


def assert_stationary(A, g, radius, result):
    """Enough for a semidefinite A."""
    x, product = result.x, A(result.x) if callable(A) else A @ result.x
    assert (result.success, result.multiplier > 0) == (True, True)
    assert np.linalg.norm(x) == pytest.approx(radius, rel=1e-7)
    assert np.linalg.norm(product + result.multiplier * x + g) < 1e-6 * np.linalg.norm(g)


@pytest.mark.parametrize("installed", [True, False])
@pytest.mark.parametrize(("kind", "size"), [("plane", 24), ("biharmonic", 50), ("bundle", 12)])
def test_stiff_problems_are_factored_and_repeat(monkeypatch, kind, size, installed):
    if not installed:
        monkeypatch.setattr(cholmod, "is_installed", bool)
    A, g, radius, _ = getattr(large_problems, kind)(size)
    result, again = solve(A, g, radius), solve(A, g, radius)
    assert_stationary(A, g, radius, result)
    assert (result.preconditioner, result.matvecs < 400) == ("cholesky", True)
    assert np.array_equal(result.x, again.x)


@pytest.mark.parametrize("name", ["auto", "jacobi"])
def test_a_function_gets_jacobi_and_every_product_counts(name):
    A, g, radius, _ = large_problems.logistic(6000)
    radius, calls = radius * 0.7, []
    result = solve(lambda v: calls.append(1) or A(v), g, radius, preconditioner=name)
    assert_stationary(A, g, radius, result)
    assert (result.preconditioner, result.matvecs) == ("jacobi", len(calls))
    assert result.matvecs < solve(A, g, radius, preconditioner=None).matvecs / 2


@pytest.mark.parametrize("limit", [2, 5, 12, 14, 60, 205])
def test_an_estimated_diagonal_keeps_within_max_matvecs(limit):
    A, g, radius, _ = large_problems.logistic(2000)
    for name in ("auto", "jacobi"):
        assert solve(A, g, radius, preconditioner=name, max_matvecs=limit).matvecs <= limit


@pytest.mark.parametrize("side", [20, 45, 90])
def test_a_function_that_nothing_helps_loses_under_a_tenth(side):
    A, g = Stencil.laplacian((side, side)), np.random.default_rng(0).standard_normal(side * side)
    plain, auto = (solve(A.matvec, g, 1e3, preconditioner=name) for name in (None, "auto"))
    assert np.array_equal(plain.x, auto.x)
    assert auto.matvecs <= 1.1 * plain.matvecs


def test_a_lost_trial_keeps_the_work_of_lanczos(monkeypatch):
    def useless(self, multiplier, margin):
        return Inverse(np.copy, multiplier)

    monkeypatch.setattr(geometric.Geometric, "set_up", useless)
    monkeypatch.setattr(candidates.CholeskyProspect, "price", lambda *_: np.inf)
    A, g = Stencil.laplacian(6000), np.random.default_rng(0).standard_normal(6000)
    plain = solve(A, g, 1e7, preconditioner=None)
    auto = solve(A, g, 1e7, max_matvecs=int(1.1 * plain.matvecs))
    assert (auto.success, auto.preconditioner, auto.preconditioner_calls > 0) == (True, None, True)
    assert np.array_equal(plain.x, auto.x)


def test_the_winner_serves_the_next_radius():
    A, g, radius, _ = large_problems.plane(16)
    problem = Subproblem(A, g)
    first, second = problem.solve(radius), problem.solve(radius / 2)
    assert_stationary(A, g, radius / 2, second)
    assert (second.preconditioner, second.matvecs < first.matvecs / 3) == ("cholesky", True)


@pytest.mark.parametrize("form", [lambda M: M, Stencil.tocsr, lambda M: M.matvec])
def test_a_metric_gets_a_preconditioner_too(form):
    grid, line = (60, 60), np.array([1, 4, 1]) / 6 / 61
    A, M = Stencil.laplacian(grid, diagonal=-0.02), Stencil(grid, np.outer(line, line))
    g = np.random.default_rng(0).standard_normal(3600)
    result = solve(A, g, 30.0, metric=form(M))
    shifted = A.tocsr() + result.multiplier * M.tocsr()
    assert np.linalg.norm(shifted @ result.x + g) < 1e-6 * np.linalg.norm(g)
    assert scipy.sparse.linalg.eigsh(shifted, 1, sigma=-0.03)[0][0] > 0
    assert (result.success, result.matvecs < 100) == (True, True)


@pytest.mark.parametrize("stated", [True, False])
def test_a_float32_preconditioner_serves_a_float64_problem(stated):
    A, g = Stencil.laplacian((20, 20)).tocsr(), np.ones(400)
    factors = scipy.sparse.linalg.splu(A.astype(np.float32).tocsc())
    operator = scipy.sparse.linalg.LinearOperator(A.shape, factors.solve, dtype=np.float32)
    result = solve(A, g, 1e4, preconditioner=Preconditioner(operator if stated else factors))
    assert_promise(A, g, 1e4, result)
    assert result.preconditioner_calls < 10


@pytest.mark.parametrize("by", ["radius", "noise"])
def test_a_stiff_fit_is_preconditioned_and_keeps_its_l_curve(by):
    n, rng, multiplier = 5000, np.random.default_rng(0), 1e-5
    K, b = Stencil.laplacian(n).tocsr()[1:], rng.standard_normal(n - 1)
    normal = (K.T @ K + multiplier * scipy.sparse.eye_array(n)).tocsc()
    x = scipy.sparse.linalg.spsolve(normal, K.T @ b)
    size = np.linalg.norm(x if by == "radius" else K @ x - b)
    result = least_squares(K, b, **{by: size})
    assert (result.success, result.preconditioner) == (True, "cholesky")
    assert np.linalg.norm(result.x - x) < 1e-4 * np.linalg.norm(x)
    assert result.l_curve(20).multipliers.min() < 10 * multiplier


def test_a_rank_deficient_fit_keeps_its_shortest_solution():
    K = Stencil.laplacian(300, boundary="neumann").tocsr()
    b = np.random.default_rng(0).standard_normal(300)
    result, shortest = least_squares(K, b, 1e9), np.linalg.lstsq(K.toarray(), b)[0]
    assert np.linalg.norm(result.x - shortest) < 1e-4 * np.linalg.norm(shortest)


@pytest.mark.parametrize(("multiplier", "copies"), [(1e-3, 0), (0.0, 0), (0.0, 1)])
def test_a_fit_is_preconditioned_before_its_multiplier_is_positive(multiplier, copies):
    """A copied column makes the solution ambiguous, and then the shortest is wanted."""
    K, rng = Stencil.laplacian(700, diagonal=0.5).tocsr(), np.random.default_rng(0)
    K = scipy.sparse.vstack([K, K[:50]]) @ scipy.sparse.diags_array(10 ** rng.uniform(-2, 1, 700))
    K = scipy.sparse.hstack([K, 3 * K.tocsc()[:, :copies]], format="csr")
    b, n = rng.standard_normal(750), 700 + copies
    damped = np.vstack([K.toarray(), multiplier**0.5 * np.eye(n)])
    x = np.linalg.lstsq(damped, np.r_[b, np.zeros(n)])[0]
    result = least_squares(K, b, np.linalg.norm(x) * (1 if multiplier else 10))
    assert result.success
    assert np.linalg.norm(result.x - x) < 1e-5 * np.linalg.norm(x)
    assert (result.preconditioner is None, result.preconditioner_calls > 0) == (bool(copies), True)
    assert copies or result.matvecs < 700


def test_a_converging_trial_does_not_wait_for_a_plain_method_that_has_no_end_in_sight():
    A, g, radius, _ = large_problems.diffusion(512)
    result = solve(A, g, radius)
    assert (result.success, result.preconditioner) == (True, "multigrid")
    phases = [record.phase for record in result.history]
    assert "lanczos" not in phases[phases.index("search") :]
    assert (result.preconditioner_calls < 50, result.matvecs < 170) == (True, True)


def test_a_preconditioner_that_lost_its_trial_returns_if_nothing_is_cheaper():
    """Jacobi's first steps here show little, but without it the solve takes thousands."""
    A, g, radius, _ = large_problems.mixed_units(36)
    result = solve(A, g, radius)
    assert_stationary(A, g, radius, result)
    assert (result.preconditioner, result.matvecs < 300) == ("jacobi", True)


def test_a_jump_of_the_multiplier_does_not_end_a_good_trial():
    A, g, radius, _ = large_problems.social(60_000)
    result = solve(A, g, radius)
    assert_stationary(A, g, radius, result)
    # The graph's Laplacian is semidefinite, and has been shifted by 0.5.
    assert result.multiplier >= 0.5 - 1e-7
    assert (result.preconditioner, result.matvecs < 100) == ("jacobi", True)


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
def test_an_uneven_diagonal_gets_jacobi_at_any_boundary(boundary):
    rng, grid = np.random.default_rng(0), (64, 64)
    A = Stencil.laplacian(grid, boundary=boundary, diagonal=10 ** rng.uniform(1, 7, grid))
    g = rng.standard_normal(4096)
    result = solve(A, g, 0.1)
    assert_stationary(A, g, 0.1, result)
    assert result.preconditioner == "jacobi"


def test_a_small_world_is_not_ordered_by_superlu(monkeypatch):
    """Its minimum degree would take a time that grows with n²."""
    for name in ("is_present", "is_installed"):
        monkeypatch.setattr(cholmod, name, bool)
    monkeypatch.setattr(factors, "_minimum_degree", lambda _: pytest.fail("it was ordered"))
    monkeypatch.setattr(candidates.MultigridProspect, "price", lambda *_: np.inf)
    # A long chain makes the solve slow, and hangs from a random graph that fills in.
    n, rng = 20_000, np.random.default_rng(0)
    first = np.r_[np.arange(n - 1), rng.integers(18_000, size=2 * n)]
    second = np.r_[np.arange(1, n), rng.integers(18_000, size=2 * n)]
    W = scipy.sparse.csr_array((np.ones(first.size), (first, second)), (n, n))
    A, g = scipy.sparse.csgraph.laplacian(W + W.T).tocsr(), rng.standard_normal(n)
    assert_stationary(A, g, 1e6, solve(A, g, 1e6))


def test_a_narrow_band_is_factored_early():
    n = 4000
    D = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    A, g = (D.T @ D).tocsr(), np.random.default_rng(0).standard_normal(n)
    result = solve(A, g, 1e6)
    assert_stationary(A, g, 1e6, result)
    assert (result.preconditioner, result.matvecs < 200) == ("cholesky", True)


def test_a_tree_is_not_taken_for_a_small_world(monkeypatch):
    """Each node is tied to its parent and grandparent. The band is wide, but nothing fills in."""
    for name in ("is_present", "is_installed"):
        monkeypatch.setattr(cholmod, name, bool)
    n, rng = 10_000, np.random.default_rng(0)
    nodes = np.arange(3, n)
    lines = np.column_stack([nodes, (nodes - 1) // 2, (nodes - 3) // 4]).ravel()
    B = scipy.sparse.csr_array((rng.standard_normal(lines.size), (np.repeat(nodes, 3), lines)))
    A, g = (B.T @ B).tocsr(), rng.standard_normal(n)
    result = solve(A, g, 1e6, max_matvecs=3000)
    assert_stationary(A, g, 1e6, result)
    assert result.preconditioner == "cholesky"
