"""A small dense matrix goes straight to LAPACK, with no product but the check.

A Cholesky factor gives the solution inside the region. Otherwise μ solves the secular equation
‖(A + μI)⁻¹g‖ = Δ, by Newton's method on A's tridiagonal form, or near the hard case on its
eigenvalues (Moré and Sorensen, SIAM J. Sci. Stat. Comput. 4, 1983).
"""

from __future__ import annotations

import numpy as np

from .._projected.dense import DenseMatrix
from .._projected.hot_start import Projected, hot_start
from .._projected.spectral import solve_diagonal
from .._projected.tridiagonal import EPS, norm
from .._result import Halt, Status
from .._trs.candidate import Candidate
from .._trs.optimality import Optimality
from .._trs.problem import Problem
from .._trs.run import Run
from .._trs.steps import Steps
from .method import Method

_LARGEST = 256
# An inexact step takes only a few steps of Lanczos, which are the cheaper beyond this size.
_LARGEST_INEXACT = 64


def suits(problem: Problem) -> bool:
    """Not where the user has asked for Lanczos, or limited its products or its memory."""
    entries, settings, space = problem.operator.entries, problem.settings, problem.space
    free = settings.eigensolver == "auto" and settings.max_matvecs is settings.memory is None
    dense = entries is not None and entries.is_dense and not (problem.scaling or problem.metric)
    largest = _LARGEST_INEXACT if problem.settings.inexact else _LARGEST
    return free and dense and space.on_host and space.size <= largest


class DenseMethod(Method):
    def __init__(self, optimality: Optimality) -> None:
        super().__init__(optimality)
        entries = self.problem.operator.entries
        assert entries is not None
        # The transpose is in LAPACK's order already.
        scale, g = entries.statistics.scale, self.problem.g_direction.astype(np.float64)
        matrix = np.multiply(entries.block().T, scale, dtype=np.float64)
        self._matrix = DenseMatrix(matrix, 1 / scale, g, self.space.eps)
        may_be_definite = entries.statistics.smallest_diagonal > 0
        self._newton = self._matrix.newton_step() if may_be_definite else None
        self.certifier.accept_factorisation(self._matrix)

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        yield from ()  # There is nothing to report.
        matrix, newton = self._matrix, None if attempt or run.target.on_sphere else self._newton
        gamma = run.gamma / matrix.unit
        if attempt > 1 or (run.gamma and not 1e-290 < gamma < 1e290):
            raise Halt(Status.STALLED)
        if newton is not None and (length := gamma * norm(newton)) <= 1:
            return run.candidate(self.space.adopt(-newton), length, 0.0, Status.INTERIOR)
        found = None if matrix.is_tiny or attempt or not gamma else self._by_newton(run, gamma)
        point, hard = (found, False) if found else self._by_spectrum(run, gamma)
        self.certifier.accept_factorisation(matrix)
        if self.problem.stated_bound is not None:
            lowest = matrix.tridiagonal.lowest_value() if found else matrix.spectrum()[0][0]
            self.certifier.require_above_stated(run, float(lowest) * matrix.unit)
        status = Status.INTERIOR if point.interior else Status.BOUNDARY
        x, multiplier = self.space.adopt(point.direction), point.multiplier * matrix.unit
        return run.candidate(x, point.length, multiplier, Status.HARD_CASE if hard else status)

    def _by_newton(self, run: Run, gamma: float) -> Projected | None:
        """None near the hard case, or where A is singular."""
        matrix, tolerance = self._matrix, max(0.1 * run.rtol, 4 * EPS)
        guess = gamma - float(matrix.tridiagonal.alphas[0])
        point = hot_start(matrix.tridiagonal, gamma, run.target.least_multiplier, guess, tolerance)
        has_converged = point.interior or abs(point.length - 1) <= tolerance
        if not (has_converged and matrix.is_clearly_definite(point.multiplier)):
            return None
        length = point.length if point.interior else 1.0
        return point._replace(direction=matrix.from_tridiagonal(point.direction), length=length)

    def _by_spectrum(self, run: Run, gamma: float) -> tuple[Projected, bool]:
        (values, slopes), unit = self._matrix.spectrum(), self._matrix.unit
        size = max(-float(values[0]), float(values[-1]))
        run.operator.observe_norm(size * unit)
        negligible = 0.1 * run.aim(0.0, 0.0) / unit
        least, rounding = run.target.least_multiplier, 4 * self.space.eps * size
        point, hard = solve_diagonal(values, gamma * slopes, least, rounding, negligible)
        hard = hard or (not point.interior and values[0] + point.multiplier <= 1e3 * EPS * size)
        return point._replace(direction=self._matrix.from_spectrum(point.direction)), hard
