"""What a certificate is asked to show, and what it has shown."""

from __future__ import annotations

from typing import NamedTuple

from ..._result import Certificate
from ..state.run import Run

#: In ε‖A‖. The promise allows 1000, and half is kept back for the check's own rounding.
FLOOR = 500


class Claim(NamedTuple):
    """That A + μI is semidefinite, at a point with this ‖x‖ in radii."""

    multiplier: float
    length: float = 1.0
    #: With a metric, |gᵀx|/Δ², which then stands for ‖g‖/Δ in the tolerance.
    slope: float = 0.0


class Proof(NamedTuple):
    """No eigenvalue of A lies below ``lower_bound``, with the proof's own rounding included.

    With a metric, the eigenvalues are those of A + floor·I against M.
    """

    lower_bound: float
    how: Certificate


def floor(run: Run, claim: Claim) -> float:
    """What the promise allows for rounding. It rests on ``norm_proved``, which is at most ‖A‖."""
    size, metric = run.operator.norm_proved, run.problem.metric
    if metric:
        size += abs(claim.multiplier) * metric.norm_proved
    return FLOOR * run.space.eps * size


def certified_shift(run: Run, claim: Claim) -> float:
    """Point 3 holds if A plus this multiple of I has no negative eigenvalue.

    With a metric it is a multiple of M, and the floor comes on top as a multiple of I.
    """
    multiplier = claim.multiplier
    if run.problem.metric:
        return multiplier + 0.95 * run.rtol * max(abs(multiplier), claim.slope)
    return multiplier + 0.95 * run.rtol * max(abs(multiplier), run.gamma) + floor(run, claim)
