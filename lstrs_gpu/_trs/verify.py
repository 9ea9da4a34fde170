"""The promise of docs/interface.md, and the only door to ``success``.

A method proposes a point. Nothing that it says about the residual is believed: a real product
measures it. Lengths are in radii, so that residuals, μ and γ = ‖g‖/Δ all have the units of A.
The only size of A that enters a tolerance is ``norm_proved``, which never exceeds ‖A‖.
"""

from __future__ import annotations

import enum
import math
from typing import TypeAlias

from .._methods.method import Method
from .._result import SUCCESS_MESSAGES, Certificate, Halt, Result, Status
from . import diagnosis, results
from .candidate import Candidate, Measurement
from .certificate import rows
from .certificate.proof import Claim, float32_suffices, rounding_tolerance
from .run import Run
from .steps import Steps

# The promise allows 10·ε·‖g‖. Half is kept back for the check's own rounding.
_ROUNDINGS_OF_G = 5

_EVIDENCE: dict[Certificate, str] = {
    "bound": "A bound on the eigenvalues proves it global.",
    "probe": "A random probe certifies it global, with a chance of error below 1e-4.",
    "exact": "A factorisation of the whole matrix proves it global.",
    "none": "It was not certified to be global.",
}


class Refusal(enum.Enum):
    """Why no further attempt on the same method can succeed."""

    #: It keeps the promise by norms, but not row by row.
    UNEVEN_ROWS = enum.auto()
    #: float32 cannot show it to be right.
    NEEDS_FLOAT64 = enum.auto()


#: None stands for a point that is not accurate enough.
Verdict: TypeAlias = Result | Refusal | None


class Promise:
    def needs_float64(self, run: Run, multiplier: float, length: float) -> bool:
        """Point 6: whether a point with this μ and ‖x‖ could pass only by float32's floor."""
        return run.problem.is_promotable and not float32_suffices(run, Claim(multiplier, length))

    def judge(self, run: Run, point: Candidate, method: Method) -> Steps[Verdict]:
        """The method is asked for the certificate only if all else holds."""
        measured = run.measure(point)
        if not math.isfinite(measured.residual):
            raise Halt(Status.NOT_FINITE)
        rows_hold = rows.residual_holds(run, point, measured)
        measured.residual_vector = None
        residual = run.relative(measured.residual, point.multiplier)
        run.note("check", point.multiplier, residual=residual, norm=run.radius * point.length)
        if not self.is_accurate(run, point, measured):
            # Rounding goes by all of ‖A‖, of which little may have been proved so far.
            run.prove_norm()
        if not (self.is_accurate(run, point, measured) and _is_complementary(run, point, measured)):
            return None
        self.require_bounded(run, point, measured)
        if not rows_hold:
            return Refusal.UNEVEN_ROWS
        if self.is_worse_than_zero(run, point, measured):
            return None
        how: Certificate = "none"
        if run.problem.settings.certify:
            if (proof := (yield from method.certify(run, _claim(run, point)))) is None:
                return None
            if not proof.covers_rows(run, point.multiplier):
                return Refusal.UNEVEN_ROWS
            how = proof.how
        note = diagnosis.rounding_note(run, point, measured)
        message = f"{SUCCESS_MESSAGES[point.status]} {_EVIDENCE[how]}{note}"
        return results.result(run, point, True, point.status, message, how)

    def is_accurate(self, run: Run, point: Candidate, measured: Measurement) -> bool:
        """Point 1: ‖r‖ ≤ (rtol + 10ε)‖g‖ + floor·‖x‖."""
        allowed = 0.98 * run.rtol * run.reference(point.multiplier)
        allowed += _ROUNDINGS_OF_G * run.space.eps * self.size_of_g(run, point)
        return (
            measured.residual
            <= allowed
            + rounding_tolerance(run, Claim(point.multiplier, point.length)) * point.length
        )

    def require_bounded(self, run: Run, point: Candidate, measured: Measurement) -> None:
        """Along a null vector of the metric, x can grow until the floor excuses any residual."""
        if (metric := run.problem.metric) is None:
            return
        if measured.region_norm < point.length * math.sqrt(16 * run.space.eps * metric.norm_seen):
            raise ValueError(
                f"the metric is singular to the precision of {run.space.precision.__name__}, so "
                "the region does not bound x; only least_squares takes a null space"
            )

    def size_of_g(self, run: Run, point: Candidate) -> float:
        """What the rounding in g goes by."""
        return run.reference(point.multiplier)

    def is_worse_than_zero(self, run: Run, point: Candidate, measured: Measurement) -> bool:
        """Point 7. On the sphere, x = 0 is no rival."""
        return not run.problem.settings.equality and measured.objective > 0


def _claim(run: Run, point: Candidate) -> Claim:
    slope = 0.0
    if run.problem.metric and point.direction is not None:
        slope = abs(run.space.dot(run.problem.g_direction, point.direction)) * run.gamma
    return Claim(point.multiplier, point.length, slope * point.length)


def _is_complementary(run: Run, point: Candidate, measured: Measurement) -> bool:
    """Point 2: ‖x‖ ≤ Δ, and μ(Δ − ‖x‖) = 0."""
    norm, rounding, inward = measured.region_norm, 0.0, 0.0
    if run.problem.metric:
        rounding = 4 * run.space.eps * max(point.length * point.length, 1.0)
        inward = 0.5 * run.rtol + rounding
    if point.multiplier == 0 and not run.problem.settings.equality:
        return norm <= 1 + rounding
    return 1 - inward <= norm <= 1 + rounding and point.multiplier >= run.problem.least_multiplier
