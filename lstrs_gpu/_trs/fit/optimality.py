"""The optimality conditions of a fit without bounds.

They are those of a quadratic, and one more. A small gradient does not make the misfit small, so

    misfit ≤ (1 + √rtol)·least + rtol·‖b‖ + 100ε(‖K‖‖x‖ + ‖b‖)

must be proved too, where least is the smallest misfit in the ball. Three things can bound it from
below: the measured gradient, the Golub-Kahan recurrence, and duality.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

from ..._backends.vectors.space import Array
from ..._krylov.golub_kahan import GolubKahan
from ..._result import Certificate, Status
from .. import diagnosis
from ..candidate import Candidate, Duals, Measurement
from ..certificate.proof import Claim
from ..optimality import Condition, Optimality, Remedy, held_by_entries
from ..run import Run
from ..targets import Reached
from . import least_misfit
from .columns import Columns, Point
from .duality import Duality, Seen
from .least_misfit import ROUNDINGS_OF_MISFIT
from .problem import FitProblem, region_rounding
from .scaled import ScaledFit


class ColumnOptimality(Optimality, ABC):
    """What fits with and without bounds share: the test by columns, and its remedies."""

    problem: FitProblem
    duality: Duality

    @cached_property
    def columns(self) -> Columns:
        return Columns(self.duality.fit)

    @abstractmethod
    def point(self, run: Run, candidate: Candidate, measured: Measurement) -> Point:
        """The measured candidate, in the units of ``ScaledFit``."""

    def holds_by_entries(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        return self.columns.hold(run, self.point(run, candidate, measured))

    def meets_radius(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        return self.columns.meet_radius(run, self.point(run, candidate, measured))

    def outgrows_float32(self, run: Run, multiplier: float, length: float) -> bool:
        """A fit squares nothing, so only its end shows whether float32 has sufficed."""
        return False

    def is_in_doubt(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        return self.columns.are_in_doubt(run, self.point(run, candidate, measured))

    def _even_units(self, run: Run) -> Array | None:
        last = run.history[-1].multiplier * self.problem.metric_unit if run.history else 0.0
        multiplier = last / self.duality.fit.multiplier_unit
        return self.columns.even_units(run, multiplier) if multiplier >= 0 else None

    def column_caveats(self, run: Run, candidate: Candidate, measured: Measurement) -> list[str]:
        at, columns = self.point(run, candidate, measured), self.columns
        precision, found = self.problem.answer_space.precision.__name__, []
        if at.multiplier == math.inf and self.problem.metric and not columns.is_surely_null(at):
            advice = "Subtract any offset from the data with x0, or pass an L as scaling."
            found.append(f"Rounding hides how far x is from the metric's null space. {advice}")
        if not columns.survive_narrowing(at):
            found.append(f"Rounding in {precision} spoils the fit of this x. Pass b in float64.")
        if columns.misses_noise(run, at):
            found.append(
                f"Rounding in {precision} leaves the misfit well below noise, so x may be too "
                "rough. Give the unknowns more even units."
            )
        if columns.has_hidden_unknown(run, at):
            found.append(
                f"Rounding in {precision} may hide an unknown whose column is far smaller than "
                "the others, so x may be inaccurate. Give the unknowns more even units."
            )
        return found


class FitOptimality(ColumnOptimality):
    @cached_property
    def duality(self) -> Duality:  # type: ignore[override]
        return Duality(ScaledFit(self.problem))

    def point(self, run: Run, candidate: Candidate, measured: Measurement) -> Point:
        fit, direction = self.duality.fit, candidate.direction
        radius, space, vector = run.radius / fit.unit, fit.space, measured.residual_vector
        length, residual = radius * candidate.length, radius * measured.residual
        residual /= fit.multiplier_unit

        def gradient() -> Array:
            own = self.problem.g_direction if vector is None else vector
            return space.divide(space.copy(own), space.norm(own)) * residual

        return Point(
            candidate.multiplier / fit.multiplier_unit,
            measured.misfit / fit.misfit_unit,
            radius * measured.region_norm,
            length,
            residual,
            lambda: space.zeros() if direction is None else direction * length,
            gradient,
        )

    def conditions(self) -> Sequence[Condition]:
        return (
            Condition(self.is_stationary),
            Condition(self.meets_target),
            Condition(self.meets_radius),
            Condition(self._beats_zero),
            Condition(held_by_entries, Remedy.EVEN_UNITS),
            Condition(self._is_best),
        )

    def size_of_g(self, run: Run, multiplier: float) -> float:
        size = math.sqrt(run.operator.norm_proved) * (self.problem.b_norm / run.radius)
        return max(size, run.gamma) * (self.problem.resolution / run.space.eps)

    def is_stationary(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        """With μ = ∞ only the norm counts, and ``_is_best`` sees to that."""
        return candidate.multiplier == math.inf or super().is_stationary(run, candidate, measured)

    def meets_target(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        if super().meets_target(run, candidate, measured):
            return True
        run.prove_norm()  # The misfit's rounding scales with all of ‖K‖.
        return super().meets_target(run, candidate, measured)

    def norm_reached(self, run: Run, candidate: Candidate, measured: Measurement) -> Reached:
        reached = super().norm_reached(run, candidate, measured)
        if (metric := self.problem.metric) is None:
            return reached
        size = measured.region_norm if metric.factor else measured.region_norm**2
        rounding = region_rounding(metric, candidate.length)
        return Reached(
            max(reached.least, size - rounding), min(reached.most, size + rounding + run.rtol)
        )

    def misfit_reached(self, run: Run, candidate: Candidate, measured: Measurement) -> Reached:
        noise = run.target.noise or math.nan
        rounding = ROUNDINGS_OF_MISFIT * self._misfit_rounding(run, candidate)
        return Reached(measured.misfit / noise, (measured.misfit + rounding) / noise + run.rtol)

    def _misfit_rounding(self, run: Run, candidate: Candidate) -> float:
        """ε(‖K‖‖x‖ + ‖b‖)."""
        image = math.sqrt(run.operator.norm_proved) * run.radius * candidate.length
        return run.space.eps * (image + self.problem.b_norm)

    def _beats_zero(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        worst = self.problem.b_norm + 4 * self._misfit_rounding(run, candidate)
        return run.target.on_sphere or not measured.misfit > worst

    def _is_best(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        """No feasible x has a smaller misfit; or with μ = ∞, a smaller norm."""
        metric = self.problem.metric
        if candidate.multiplier == math.inf:
            if metric is None:
                return candidate.direction is None
            size = measured.region_norm if metric.factor else measured.region_norm**2
            return size <= region_rounding(metric, candidate.length)
        if run.target.on_sphere and candidate.multiplier <= 0:
            return True  # The problem is not convex there, and the curvature certifies it.
        if self._has_least_misfit(run, candidate, measured):
            return True
        if run.norm_is_proved:
            return False
        run.prove_norm()
        return self._has_least_misfit(run, candidate, measured)

    def _has_least_misfit(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        problem, evidence = self.problem, candidate.evidence
        rounding = self._misfit_rounding(run, candidate)
        allowance = run.rtol * problem.b_norm + ROUNDINGS_OF_MISFIT * rounding
        needed = (measured.misfit - allowance) / (1 + math.sqrt(run.rtol))
        if needed <= 0 or not problem.first_entry:
            return needed <= problem.b_norm  # With Kᵀb = 0, no x has a misfit below ‖b‖.
        # Without a radius, x must be the best in the ball of its own norm.
        ball = run.radius * (1.0 if run.target.radius else measured.region_norm)
        if problem.metric is None:
            hidden = math.sqrt(run.operator.norm_proved) * rounding
            gradient = (measured.residual * run.radius + hidden) / (ball or math.inf)
            least = least_misfit.from_gradient(
                measured.misfit, gradient, candidate.multiplier, ball
            )
            if ball and least >= needed:
                return True
        if isinstance(evidence, GolubKahan):
            return least_misfit.from_recurrence(run, problem, evidence, ball, candidate) >= needed
        if isinstance(evidence, Duals):
            return self._holds_by_duality(run, candidate, measured, evidence, ball)
        return False

    def _holds_by_duality(
        self, run: Run, candidate: Candidate, measured: Measurement, duals: Duals, ball: float
    ) -> bool:
        duality, fit = self.duality, self.duality.fit
        length = run.radius * candidate.length / fit.unit
        # A longer y would have more rounding to hide behind.
        if (at := fit.checked(duals)) is None or at.length > 2 * length:
            return False
        # eᵀ(Ky − b) and wᵀLy, by the adjoint products that ``checked`` has taken.
        along = fit.space.dot(at.fit_gradient, at.y) - fit.range.dot(at.error, fit.b)
        reach = at.norm
        if fit.factor and at.norm:
            reach = fit.space.dot(at.norm_gradient, at.y) / at.norm
        seen = Seen(measured.misfit / fit.misfit_unit, length, 2 * along - at.misfit**2, reach)
        multiplier = candidate.multiplier / fit.multiplier_unit
        assumption = duality.shows_least_misfit(run, at, multiplier, seen, ball / fit.unit)
        measured.assumption = assumption or ""
        return assumption is not None

    def curvature_claim(self, run: Run, candidate: Candidate) -> Claim | None:
        is_finite = candidate.multiplier < math.inf
        return super().curvature_claim(run, candidate) if is_finite else None

    def caveats(self, run: Run, candidate: Candidate, measured: Measurement) -> list[str]:
        by_columns = self.column_caveats(run, candidate, measured)
        if candidate.multiplier == math.inf:
            return by_columns
        residual = run.relative(measured.residual, candidate.multiplier)
        blurred = metric_caveats(run, candidate.multiplier, candidate.length, residual)
        return diagnosis.rounding_caveats(run, candidate, measured.residual) + blurred + by_columns

    def message(self, candidate: Candidate, how: Certificate) -> str:
        if candidate.multiplier < math.inf or candidate.status is not Status.INTERIOR:
            return super().message(candidate, how)
        which = "x = 0" if candidate.direction is None else "An x in the null space of the metric"
        return f"{which} fits to within the noise."


def metric_caveats(run: Run, multiplier: float, length: float, residual: float) -> list[str]:
    """Where K outweighs μM, the residual is not the metric's doing, and has its own warning."""
    is_heavier = multiplier > run.operator.norm_proved
    return diagnosis.metric_caveats(run, length, residual if is_heavier else 0.0)
