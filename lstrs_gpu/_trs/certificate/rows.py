"""The test by rows: each equation holds against its own size, however large the others are.

With sᵢ = Σⱼ|aᵢⱼ| + |μ|Σⱼ|mᵢⱼ|, it asks that |rᵢ| ≤ t·sᵢ·max|x|, and that A + μM + t·diag(s) be
semidefinite. Where the rows are of one size, both follow from numbers that are known already.
"""

from __future__ import annotations

import math

from ..._result import Status
from ..candidate import Candidate, Measurement
from ..run import Run
from ..sizes import Ones, RowSizes

# The share of t that each test uses. Two of them add up in the curvature, and the real form of a
# complex matrix has row sums up to √2 too large.
_SHARE = 0.3


def row_tolerance(run: Run) -> float:
    return _SHARE * max(math.sqrt(run.rtol), 1000 * run.space.eps)


def residual_holds(run: Run, point: Candidate, measured: Measurement) -> bool:
    """|rᵢ| ≤ t·sᵢ·max|x|, by the cheapest test that shows it."""
    rows, space, scaled = run.problem.rows, run.space, measured.residual_vector
    if rows is None:
        return True
    t, multiplier, scaling = row_tolerance(run), point.multiplier, run.problem.scaling
    in_x, least = run.problem.has_matrix_scaling, t * rows.least_at(multiplier)
    # Solving with C spreads the rounding of the largest row over all, so r says nothing below that.
    blur = 4 * space.eps * rows.largest if in_x else 0.0
    if blur and blur > least_row_shift(run, rows, abs(multiplier)):
        return False
    if not measured.residual:
        return True
    # ‖r‖ bounds every |rᵢ|, and max|x| is at least ‖x‖/√n.
    if not in_x and measured.residual <= least * point.length / math.sqrt(space.size):
        return True
    if scaled is None:
        return False
    # With r = factor·scaled, the test is |scaledᵢ| ≤ allowed·sᵢ.
    factor, direction = measured.residual / space.norm(scaled), point.direction
    if scaling and in_x:
        scaled, direction = scaling.transpose(scaled), scaling.solve(direction)
    allowed = t * point.length * space.largest_entry(direction) / factor
    if space.largest_entry(scaled) <= allowed * rows.least_at(multiplier):
        return True
    excess = space.xp.abs(scaled) - rows.weights(multiplier) * (
        allowed * rows.largest_at(multiplier)
    )
    return space.ranks.largest(float(space.xp.max(excess)) if space.n else 0.0) <= 0


def fitted_to_zero_rows(run: Run, point: Candidate) -> Candidate | None:
    """The same x with the μ that rows of zeros ask for: there μxᵢ = −gᵢ, however small μ is."""
    rows, space = run.problem.rows, run.space
    if not (rows and isinstance(rows.metric, Ones)) or rows.smallest or point.direction is None:
        return None
    part = space.xp.where(rows.values() > 0, space.zeros(), point.direction)
    if point.status is Status.INTERIOR or not (size := space.norm(part)):
        return None
    slope = space.dot(run.problem.g_direction, space.divide(part, size))
    multiplier = max(-run.gamma * slope / (size * point.length), run.target.least_multiplier)
    return Candidate(point.direction, point.length, multiplier + 0.0, point.status)


def curvature_holds(run: Run, multiplier: float, bound: float, lift: float = 0.0) -> bool:
    """Whether A − bound·M + lift·I ⪰ 0 shows A + μM + t·diag(s) to be semidefinite."""
    if (rows := run.problem.rows) is None:
        return True
    t, missing = row_tolerance(run), -(bound + multiplier)
    if not isinstance(rows.metric, Ones):
        # M lies below the diagonal matrix of its row sums, so t|μ|M is a part of t·diag(s).
        missing = max(missing - t * abs(multiplier), 0.0)
        missing = (missing and missing * rows.metric.largest) + lift
    return missing <= t * rows.least_at(multiplier) or missing <= least_row_shift(
        run, rows, multiplier
    )


def least_row_shift(run: Run, rows: RowSizes, multiplier: float) -> float:
    """min t·sᵢ. A row of zeros is coupled to nothing, and needs no shift unless μ < 0."""
    spared = 0.0 if multiplier < 0 else rows.smallest_nonzero - rows.smallest
    return row_tolerance(run) * (rows.smallest_at(multiplier) + spared)
