"""What a certificate is asked to show, and what it has shown."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._result import Certificate
from ..run import Run
from .rows import curvature_holds, least_row_shift, row_tolerance

#: In ε‖A‖. The guarantee allows 1000, and half is kept back for the check's own rounding.
ROUNDING_TOLERANCE = 500
# In ε‖A‖: the least tolerance with which a residual can still be reached and measured, and the
# least shift that a probe can tell from zero.
_LEAST_ROUNDING, _LEAST_SHIFT = 8, 100


class Claim(NamedTuple):
    """That A + μI is semidefinite, at a point with this ‖x‖ in radii."""

    multiplier: float
    length: float = 1.0
    #: With a metric, |gᵀx|/Δ², which then stands for ‖g‖/Δ in the tolerance.
    slope: float = 0.0


class Proof(NamedTuple):
    """No eigenvalue of A lies below ``lower_bound``, with the proof's own rounding included.

    With a metric, the eigenvalues are those of A plus the rounding tolerance, against M.
    """

    lower_bound: float
    how: Certificate
    #: A bound whose errors scale with each row, and are within that row's tolerance.
    row_bound: float = -math.inf
    #: With a metric, the multiple of I that has been added to A for ``lower_bound``.
    lift: float = 0.0

    def covers_rows(self, run: Run, multiplier: float) -> bool:
        if self.row_bound > -math.inf and curvature_holds(run, multiplier, self.row_bound):
            return True
        return curvature_holds(run, multiplier, self.lower_bound, self.lift)


def rounding_tolerance(run: Run, claim: Claim) -> float:
    """What is allowed for rounding. It rests on ``norm_proved``, which is at most ‖A‖."""
    size, metric = run.operator.norm_proved, run.problem.metric
    if metric:
        size += abs(claim.multiplier) * metric.norm_proved
    allowed = ROUNDING_TOLERANCE * run.space.eps * size
    if run.problem.is_promotable and float32_suffices(run, claim):
        return min(allowed, _float32_limit(run, claim))
    return allowed


def _float32_limit(run: Run, claim: Claim) -> float:
    """Half of the √rtol·max(|μ|, ‖g‖/‖x‖) allowed. The rest is for the check's own rounding."""
    slope = run.gamma / claim.length if claim.length else 0.0
    return (
        math.sqrt(run.rtol) * max(0.0 if run.problem.metric else abs(claim.multiplier), slope) / 2
    )


def float32_suffices(run: Run, claim: Claim) -> bool:
    """Whether rounding A, and a product with it, stays well within float32's limit."""
    statistics, entries = run.operator.statistics, run.operator.entries
    size = 4 * run.operator.norm_seen if statistics is None else statistics.row_sum
    if statistics is not None and entries is not None and entries.is_dense:
        # Errors of either sign add up as a row's 2-norm does, far below its absolute sum.
        size = max(
            2 * math.sqrt(statistics.largest_entry) * math.sqrt(size), run.operator.norm_seen
        )
    if metric := run.problem.metric:
        size += abs(claim.multiplier) * metric.norm_seen
    return _LEAST_ROUNDING * run.space.eps * size <= _float32_limit(run, claim)


def certified_shift(run: Run, claim: Claim) -> float:
    """The claim holds if A plus this multiple of I has no negative eigenvalue.

    With a metric it is a multiple of M, and the rounding tolerance comes on top.
    """
    multiplier = claim.multiplier
    if run.problem.metric:
        return multiplier + 0.95 * run.rtol * max(abs(multiplier), claim.slope)
    tolerance = 0.95 * run.rtol * max(abs(multiplier), run.gamma) + rounding_tolerance(run, claim)
    if (rows := run.problem.rows) is not None and not run.problem.has_matrix_scaling:
        # Where a probe can resolve the rows' tolerance too, one proof serves both tests.
        by_rows = row_tolerance(run) * rows.least_at(multiplier) / 2
        resolved = _LEAST_SHIFT * run.space.eps * run.operator.norm_proved
        if by_rows <= resolved:
            by_rows = least_row_shift(run, rows, multiplier) / 2
        if by_rows > resolved:
            tolerance = min(tolerance, by_rows)
    return multiplier + tolerance
