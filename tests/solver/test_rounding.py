"""Rows of very different size, float32, and rounding that is never silent."""

import gc
import warnings
import weakref

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator, spsolve

from lstrs_gpu import Preconditioner, Status, Stencil, Subproblem, least_squares, solve
from lstrs_gpu._backends.libraries import to_host
from tests.support import sweep

norm = np.linalg.norm
PRECONDITIONERS = ["auto", None, "jacobi", "multigrid", "cholesky"]


def held_membrane(side, penalty, height, shift=0.0):
    """A membrane under a random load, with its rim held at a slope by a penalty."""
    rim = np.ones((side, side), bool)
    rim[1:-1, 1:-1] = False
    A = Stencil.laplacian((side, side), diagonal=shift + penalty * rim, boundary="neumann")
    load = 0.1 * np.random.default_rng(5).standard_normal((side, side))
    return A, np.where(rim, -penalty * height * np.linspace(1, 2, side), load).ravel()


def inclusion(side, contrast):
    k = np.ones((side, side))
    k[side // 3 : -side // 4, side // 4 : -side // 3] = contrast
    return Stencil.diffusion((side, side), k), np.ones(side * side, np.float32)


def shifted_solution(A, g, multiplier=0.0):
    matrix = A.tocsr() + multiplier * scipy.sparse.eye_array(g.size)
    return spsolve(matrix.tocsc(), -g.astype(np.result_type(g, float)))


def error(result, best):
    assert result.success, result
    return norm(to_host(result.x).ravel() - best) / norm(best)


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
@pytest.mark.parametrize("height", [0.0, 5.0])
@pytest.mark.parametrize(("shift", "multiplier"), [(0.0, 0.0), (-1.0, 1.0)])
def test_a_penalty_is_solved(preconditioner, height, shift, multiplier):
    A, g = held_membrane(14, 1e10, height, shift)
    best = shifted_solution(A, g, multiplier)
    radius = norm(best) * (1 if multiplier else 3)
    assert error(solve(A, g, radius, preconditioner=preconditioner), best) < 1e-3


def test_a_hard_case_behind_a_penalty_is_found(library):
    A, g = held_membrane(8, 1e18, 0.0, shift=-1.0)
    matrix = A.tocsr().toarray()
    free = matrix.diagonal() < 10
    values, vectors = np.linalg.eigh(matrix[free][:, free])
    g[free] -= (g[free] @ vectors[:, 0]) * vectors[:, 0]
    least = -((g[free] @ vectors[:, 1:]) ** 2 / (values[1:] - values[0])).sum() / 2
    result = solve(A, library.put(g), 50.0)
    x = to_host(result.x)
    assert result.success
    assert x @ matrix @ x / 2 + g @ x == pytest.approx(least + values[0] * 50**2 / 2, rel=1e-7)


def test_a_penalty_beyond_the_digits_of_float64_is_solved():
    A, g = held_membrane(14, 1e40, 5.0)
    best = shifted_solution(A, g)
    assert error(solve(A, g, 3 * norm(best)), best) < 1e-6


def test_a_penalty_beyond_float64_fails_and_names_the_rows():
    A, g = held_membrane(14, 1e200, 5.0)
    result = solve(A, g, 3 * norm(shifted_solution(A, g)))
    assert result.status is Status.STALLED
    assert "1.0e+200" in result.message


def test_rows_are_tested_after_a_diagonal_scaling():
    A, g = held_membrane(10, 1e10, 5.0)
    c, best = np.random.default_rng(0).uniform(0.5, 2, g.size), shifted_solution(A, g)
    assert error(solve(A.tocsr(), g, 3 * norm(c * best), scaling=c), best) < 1e-4


def test_complex_data_with_a_penalty():
    A, g = held_membrane(10, 1e10, 5.0)
    best = shifted_solution(A, g) * (1 + 2j)
    assert error(solve(A, g * (1 + 2j), 3 * norm(best)), best) < 1e-4


@pytest.mark.filterwarnings("error")
def test_float32_goes_on_in_float64(library):
    A, g = inclusion(12, 1e6)
    best, given = shifted_solution(A, g), library.put(g)
    result = solve(A, given, 2 * norm(best))
    assert error(result, best) < 2e-4
    assert (type(result.x), result.x.dtype) == (type(given), given.dtype)
    assert result.residual <= 1e-4
    assert result.history[-1].matvecs == result.matvecs


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS[1:])
def test_float32_with_each_preconditioner(preconditioner):
    A, g = inclusion(20, 1e5)
    best = shifted_solution(A, g)
    assert error(solve(A.tocsr(), g, 2 * norm(best), preconditioner=preconditioner), best) < 2e-4


def test_the_users_preconditioner_still_gets_float32():
    A, g = inclusion(16, 1e5)
    diagonal, best, seen = A.tocsr().diagonal().astype(np.float32), shifted_solution(A, g), set()
    own = Preconditioner(lambda v: seen.add(v.dtype.name) or v / diagonal, definite=True)
    assert error(solve(A, g, 2 * norm(best), preconditioner=own), best) < 2e-4
    assert seen == {"float32"}


def test_a_subproblem_keeps_the_g_that_it_was_given():
    A, g = inclusion(12, 1e5)
    best, problem = shifted_solution(A, g), Subproblem(A, g)
    g[:] = 7.0
    assert problem.solve(1e-6).success
    assert error(problem.solve(2 * norm(best)), best) < 2e-4


def test_the_limit_on_products_covers_both_types():
    A, g = inclusion(20, 1e5)
    result = solve(A, g, 1e6, max_matvecs=30, preconditioner=None)
    assert (result.status, result.x.dtype) == (Status.MAX_MATVECS, np.float32)
    assert result.matvecs <= 30
    assert result.objective < 0


def test_a_well_conditioned_problem_stays_in_float32():
    A = Stencil.laplacian((30, 30), diagonal=-5.0)
    problem = Subproblem(A, np.random.default_rng(0).uniform(-1, 1, 900).astype(np.float32))
    assert problem.solve(18.0).success
    assert problem._solver.problem.space.precision is np.float32


@pytest.mark.parametrize("case", ["function", "memory"])
def test_rounding_that_cannot_be_avoided_is_reported(case):
    A, g = inclusion(24, 1e3)
    options = {"memory": 12 * g.nbytes} if case == "memory" else {}
    with pytest.warns(RuntimeWarning, match="Rounding in float32") as caught:
        result = solve(A.matvec if case == "function" else A, g, 1e6, **options)
    assert result.success
    assert [warning.filename for warning in caught] == [__file__]
    assert ("Raise memory" if case == "memory" else "float64") in result.message


def test_a_fit_reports_rounding_too():
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((8, 8)))[0] for _ in range(2))
    K = (U * np.logspace(0, -4, 8) @ V).astype(np.float32)
    with pytest.warns(RuntimeWarning, match="Rounding in float32"):
        assert least_squares(aslinearoperator(K), U[:, -1].astype(np.float32), 1e6).success


def test_coarse_products_are_named():
    B = np.random.default_rng(0).standard_normal((200, 200)).astype(np.float32)
    result = solve(lambda v: (B + B.T) @ v.astype(np.float16), B[0], 1.0)
    assert not result.success
    assert "TF32" in result.message


def test_a_solve_frees_its_vectors_without_the_garbage_collector():
    A, seen = Stencil.laplacian((30, 30), diagonal=-5.0), []
    gc.disable()
    try:
        problem = Subproblem(A, np.ones(900))
        assert problem.solve(10.0).success
        seen.append(weakref.ref(problem._solver.problem))
        del problem
        assert seen[0]() is None
    finally:
        gc.enable()


def test_a_slice_of_the_uneven_sweep():
    for seed in range(120):
        facts = {"seed": seed}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", scipy.sparse.SparseEfficiencyWarning)
            verdicts = list(sweep.uneven_trial(np.random.default_rng(seed), facts))
        assert verdicts == ["kept"], facts
