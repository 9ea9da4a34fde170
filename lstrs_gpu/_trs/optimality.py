"""The optimality conditions of a quadratic in a ball, as docs/guarantee.md states them.

By Lemma 2.1, x is a global minimiser if and only if, for some μ ≥ 0,

    (A + μM)x = −g,    μ(Δ − ‖x‖) = 0 with ‖x‖ ≤ Δ,    and A + μM is semidefinite.

Lengths are in radii, so residuals, μ and γ = ‖g‖/Δ all have the units of A. The only size of A that
enters a tolerance is ``norm_proved``, which never exceeds ‖A‖.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._backends.vectors.space import Array
from .._result import SUCCESS_MESSAGES, Certificate, Halt, Result, Status
from . import diagnosis, results
from .candidate import Candidate, Measurement
from .certificate import rows
from .certificate.certifier import Certifier
from .certificate.proof import Claim, float32_suffices, rounding_tolerance
from .problem import Problem
from .run import Run
from .sizes import EVEN, Sizes
from .targets import Reached

#: The guarantee allows a residual of 10·ε·‖g‖. Half is kept back for the check's own rounding.
ROUNDINGS_OF_G = 5

_EVIDENCE: dict[Certificate, str] = {
    "bound": "A bound on the eigenvalues proves it global.",
    "probe": "A random probe certifies it global, with a chance of error below 1e-4.",
    "exact": "A factorisation of the whole matrix proves it global.",
    "assumed": "That it is global rests on an assumption.",
    "none": "It was not certified to be global.",
}


class Remedy(enum.Enum):
    """A change of the problem, for a condition that more steps on this one cannot meet."""

    #: The conditions hold by norms but not row by row, so the rows must be brought to one size.
    SCALED_ROWS = enum.auto()
    #: float32 cannot show the candidate to be right.
    FLOAT64 = enum.auto()
    #: Rounding may hide an unknown, so their units must be made even, or else float64 used.
    EVEN_UNITS = enum.auto()


class Condition(NamedTuple):
    holds: Callable[[Run, Candidate, Measurement], bool]
    remedy: Remedy | None = None


def held_by_entries(run: Run, candidate: Candidate, measured: Measurement) -> bool:
    """The test by rows or by columns, which ``measure`` has made."""
    return measured.holds_by_entries


class Optimality:
    """The conditions of one problem, with what has been proved about it so far."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.certifier = problem, Certifier(problem)

    def for_candidate(self, candidate: Candidate) -> Optimality:
        """The conditions that this kind of candidate must meet."""
        return self

    def conditions(self) -> Sequence[Condition]:
        """All but the one on curvature, which is dear and so comes last."""
        return (
            Condition(self.is_stationary),
            Condition(self.meets_target),
            Condition(self._is_bounded, Remedy.EVEN_UNITS),
            Condition(held_by_entries, Remedy.SCALED_ROWS),
            Condition(self._beats_zero),
        )

    def measure(self, run: Run, candidate: Candidate) -> Measurement:
        measured, multiplier = run.measure(candidate), candidate.multiplier
        if not math.isfinite(measured.residual):
            raise Halt(Status.NOT_FINITE)
        # The rows are checked at once, so that the residual's vector is free for other work.
        measured.holds_by_entries = self.holds_by_entries(run, candidate, measured)
        measured.residual_vector = None
        residual = run.relative(measured.residual, multiplier)
        run.note("check", multiplier, residual=residual, norm=run.radius * measured.region_norm)
        return measured

    def holds_by_entries(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        return rows.residual_holds(run, candidate, measured)

    def is_stationary(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        """‖r‖ ≤ (rtol + 10ε)‖g‖ + ‖x‖ times the rounding tolerance."""
        if measured.residual <= self._allowed_residual(run, candidate):
            return True
        # Rounding errors scale with all of ‖A‖, of which little may have been proved so far.
        run.prove_norm()
        return measured.residual <= self._allowed_residual(run, candidate)

    def _allowed_residual(self, run: Run, candidate: Candidate) -> float:
        multiplier, length = candidate.multiplier, candidate.length
        allowed = 0.98 * run.rtol * run.reference(multiplier)
        allowed += ROUNDINGS_OF_G * run.space.eps * self.size_of_g(run, multiplier)
        return allowed + rounding_tolerance(run, Claim(multiplier, length)) * length

    def size_of_g(self, run: Run, multiplier: float) -> float:
        """The scale of g's rounding error: ‖g‖, or ‖K‖‖b‖ in least squares."""
        return run.reference(multiplier)

    def meets_target(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        """x is feasible, and complementary to μ."""
        norm = self.norm_reached(run, candidate, measured)
        misfit = self.misfit_reached(run, candidate, measured)
        return run.target.is_met(candidate.multiplier / self.problem.metric_unit, norm, misfit)

    def norm_reached(self, run: Run, candidate: Candidate, measured: Measurement) -> Reached:
        norm = measured.region_norm
        if self.problem.metric is None:
            return Reached(norm, norm)
        rounding = 4 * run.space.eps * max(candidate.length * candidate.length, 1.0)
        return Reached(norm - rounding, norm + rounding + run.rtol / 2)

    def misfit_reached(self, run: Run, candidate: Candidate, measured: Measurement) -> Reached:
        return Reached(math.nan, math.nan)

    def _is_bounded(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        """Along a null vector of the metric, x can grow until rounding excuses any residual."""
        metric, eps = self.problem.metric, run.space.eps
        if (
            metric
            and measured.region_norm < candidate.length * (16 * eps * metric.norm_seen) ** 0.5
        ):
            if self.can_pose_anew(run):
                return False
            raise ValueError(
                f"the metric is singular to the precision of {run.space.precision.__name__}, so "
                "the region does not bound x; only least_squares takes a null space"
            )
        return True

    def _beats_zero(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        """On the sphere, x = 0 is not feasible."""
        return run.target.on_sphere or not measured.objective > 0

    def curvature_claim(self, run: Run, candidate: Candidate) -> Claim | None:
        """What the certificate must show. None if the problem is convex by its nature."""
        slope = 0.0
        if self.problem.metric and candidate.direction is not None:
            slope = abs(run.space.dot(self.problem.g_direction, candidate.direction)) * run.gamma
        return Claim(candidate.multiplier, candidate.length, slope * candidate.length)

    # Remedies for rounding

    def outgrows_float32(self, run: Run, multiplier: float, length: float) -> bool:
        """Whether a point's size alone shows that float64 is needed."""
        return self.problem.is_promotable and not float32_suffices(run, Claim(multiplier, length))

    def is_in_doubt(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        """Whether a point that meets the conditions may owe that to the allowances for rounding."""
        if self.problem.metric is None:
            return False
        if 4 * run.space.eps * candidate.length * candidate.length > max(
            run.rtol, 1000 * run.space.eps
        ):
            return True
        # In even units, the relative residual may be larger by the spread of the present ones.
        spread = self.problem.metric_lengths.spread
        residual = run.relative(measured.residual, candidate.multiplier)
        return spread > EVEN and spread * residual > rows.row_tolerance(run)

    def can_pose_anew(self, run: Run) -> bool:
        return run.can_promote() or self.even_units(run) is not None

    def even_units(self, run: Run) -> Array | None:
        """The units in which to pose the problem anew, if that can be done and may help."""
        scaling, units = (
            self.problem.scaling,
            self._even_units(run) if run.can_change_units else None,
        )
        if units is None or scaling is None or scaling.diagonal is None:
            return units
        return Sizes(run.space, lambda: run.space.xp.abs(scaling.diagonal) * units).as_units()

    def _even_units(self, run: Run) -> Array | None:
        """Relative to the present ones. Uneven rows are scaled only by a method, on products."""
        if (lengths := self.problem.metric_lengths).spread > EVEN:
            return lengths.as_units()
        by_products = self.problem.has_matrix_scaling and self.problem.rows is not None
        return run.space.zeros() + 1.0 if by_products else None

    # What the user is told

    def caveats(self, run: Run, candidate: Candidate, measured: Measurement) -> list[str]:
        """The ways in which rounding may have spoiled a success. Each becomes a warning."""
        found = diagnosis.rounding_caveats(run, candidate, measured.residual)
        return found + diagnosis.metric_caveats(run, candidate.length)

    def message(self, candidate: Candidate, how: Certificate) -> str:
        return f"{SUCCESS_MESSAGES[candidate.status]} {_EVIDENCE[how]}"

    def result(
        self,
        run: Run,
        candidate: Candidate,
        status: Status,
        message: str,
        certificate: Certificate,
        success: bool,
    ) -> Result:
        return results.result(run, candidate, status, message, certificate, success)

    def failure(self, run: Run, candidate: Candidate | None, halt: Halt) -> Result:
        return results.failure(run, candidate, halt)
