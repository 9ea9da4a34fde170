"""What a float32 problem keeps when it goes on in float64, and rows that must not set that off."""

import numpy as np
import pytest
import scipy.sparse

from lstrs_gpu import Preconditioner, Stencil, Subproblem, solve, use_backend
from lstrs_gpu._trs import prepare
from tests.solver.test_rounding import error, held_membrane, inclusion, shifted_solution

pytestmark = pytest.mark.filterwarnings("error")


def skewed(A, share):
    """A in CSR, with every entry off the diagonal changed by a random share of itself."""
    A = A.tocsr().tocoo()
    noise = np.random.default_rng(0).uniform(-share, share, A.nnz)
    A.data *= 1 + noise * (A.row != A.col)
    return A.tocsr()


@pytest.mark.parametrize("option", ["scaling", "metric", "preconditioner"])
def test_complex64_keeps_its_options(option):
    A, g = inclusion(10, 1e6)
    g, diagonal = g * np.complex64(1 + 2j), A.tocsr().diagonal().astype(np.float32)
    given = {
        "scaling": np.linspace(1, 2, g.size, dtype=np.float32),
        "metric": scipy.sparse.diags_array(np.linspace(1, 2, g.size)),
        "preconditioner": Preconditioner(lambda v: v / diagonal, definite=True),
    }
    result = solve(A, g, 1e6, **{option: given[option]})
    assert result.x.dtype == np.complex64
    assert error(result, shifted_solution(A, g)) < 2e-4


@pytest.mark.parametrize("form", ["toarray", "tocsr"])
def test_symmetry_to_the_rounding_of_float32_is_still_enough(form):
    A, g = inclusion(10, 1e4)
    A = skewed(A, 1e-7)
    assert error(solve(getattr(A, form)(), g, 1e6), shifted_solution((A + A.T) / 2, g)) < 2e-4


def test_asymmetry_behind_a_penalty_is_averaged():
    A, g = held_membrane(10, 1e16, 0.0)
    A = skewed(A, 0.05)
    assert error(solve(A, g, 1e3), shifted_solution((A + A.T) / 2, g)) < 1e-6


def test_a_subproblem_stays_on_its_backend():
    A, g = inclusion(10, 1e6)
    problem = Subproblem(A, g)
    with use_backend("cupy"):
        result = problem.solve(1e6)
    assert result.backend == "numpy"
    assert error(result, shifted_solution(A, g)) < 2e-4


@pytest.mark.parametrize("interruption", [KeyboardInterrupt, MemoryError])
def test_a_subproblem_survives_an_interrupted_change(monkeypatch, interruption):
    def interrupted(*arguments):
        monkeypatch.undo()
        raise interruption

    A, g = inclusion(10, 1e6)
    problem = Subproblem(A, g)
    risk = problem._solver.problem.risk
    monkeypatch.setattr(prepare, "_prepare_real", interrupted)
    if interruption is MemoryError:
        with pytest.warns(RuntimeWarning, match="host's memory is too full"):
            assert problem.solve(1e6).x.dtype == np.float32
    else:
        with pytest.raises(interruption):
            problem.solve(1e6)
        assert error(problem.solve(1e6), shifted_solution(A, g)) < 2e-4
    assert problem._solver.problem.risk is risk


def test_rows_of_zeros_cost_nothing():
    rng = np.random.default_rng(0)
    B = Stencil.laplacian((12, 12)).tocsr()
    B, g = B @ B + scipy.sparse.eye_array(144), rng.standard_normal(144)
    A = scipy.sparse.block_diag([B, scipy.sparse.csr_array((3, 3))])
    result = solve(A, np.pad(g, (0, 3)), 1e3, preconditioner=None)
    assert error(result, np.pad(shifted_solution(B, g), (0, 3))) < 1e-6
    assert result.matvecs <= solve(A.dot, np.pad(g, (0, 3)), 1e3).matvecs + 10
