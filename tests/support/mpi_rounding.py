"""Points 5 to 7 of the promise on several ranks: python -m tests.support.mpi_rounding."""

import warnings

import numpy as np

from lstrs_gpu import Preconditioner, Status, Subproblem, solve
from tests.solver.test_promotion import skewed
from tests.solver.test_rounding import error, held_membrane, inclusion, shifted_solution
from tests.support.mpi_scenarios import comm, forms, gathered, mine, rank

SIDE = 10


def penalties():
    for shift, multiplier in [(0.0, 0.0), (-1.0, 1.0)]:
        A, g = held_membrane(SIDE, 1e10, 5.0, shift)
        best, (rows, given) = shifted_solution(A, g, multiplier), forms(A)
        radius = np.linalg.norm(best) * (1 if multiplier else 3)
        for form in ("stencil", "rows"):
            assert error(gathered(solve(given[form], g[rows], radius, comm=comm)), best) < 1e-3


def float32():
    A, g = inclusion(SIDE, 1e6)
    best, (rows, given) = shifted_solution(A, g), forms(A)
    diagonal = A.tocsr().diagonal().astype(np.float32)[rows]
    for form, options in [
        ("stencil", {}),
        ("rows", {"scaling": np.linspace(1, 2, g.size)[rows]}),
        ("rows", {"preconditioner": Preconditioner(lambda v: v / diagonal, definite=True)}),
    ]:
        problem = Subproblem(given[form], g[rows], comm=comm, **options)
        assert problem.solve(1e-7).success
        result = gathered(problem.solve(1e6))
        assert result.x.dtype == np.float32
        assert error(result, best) < 2e-4


def symmetric_only_in_float32():
    A, g = inclusion(SIDE, 1e4)
    A, rows = skewed(A, 3e-7).astype(np.float32), mine(g.size)
    best = shifted_solution((A.astype(float) + A.T) / 2, g)
    assert error(gathered(solve(A[rows], g[rows], 1e6, comm=comm)), best) < 2e-4


def one_rank_is_short_of_memory():
    A, g = inclusion(SIDE, 1e3)
    rows, given = forms(A)
    memory = 1e9 if rank else 9 * g.nbytes
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = gathered(solve(given["rows"], g[rows], 1e6, comm=comm, memory=memory))
    assert result.success
    assert ["Raise memory" in str(warning.message) for warning in caught] == [True]


def one_rank_stops():
    def stop(progress):
        if progress.matvecs > 20:
            raise StopIteration

    A, g = inclusion(SIDE, 1e6)
    rows, given = forms(A)
    result = solve(given["rows"], g[rows], 1e6, comm=comm, callback=None if rank else stop)
    assert gathered(result).status is Status.STOPPED


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    penalties()
    float32()
    symmetric_only_in_float32()
    one_rank_is_short_of_memory()
    one_rank_stops()
    print("finished")
