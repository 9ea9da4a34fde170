"""The optimality conditions of a fit within bounds, and the proof that no point is feasible.

The problem is convex, so these conditions make y its global minimiser: y lies in the box, its
projected gradient vanishes, it meets the target, and duality shows that no point does better.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

from ..._result import SUCCESS_MESSAGES, Certificate, Halt, Result, Status
from .. import diagnosis
from ..candidate import Candidate, Duals, Measurement
from ..certificate.proof import ROUNDING_TOLERANCE, Claim
from ..optimality import ROUNDINGS_OF_G, Condition, Optimality, Remedy
from ..run import Run
from ..targets import Reached
from .bounded import BoundedFit, PrimalDual
from .columns import Point
from .duality import Duality, Seen
from .inside_box import InsideBox
from .least_misfit import ROUNDINGS_OF_MISFIT
from .optimality import ColumnOptimality, metric_caveats
from .problem import FitProblem
from .scaled import Iterate, weights

_EVIDENCE = "The problem is convex, so the optimality conditions prove it global."
_NOTHING_FITS = "No x within the bounds fits the data as closely as noise asks. Raise noise."
_BOX_MISSES = "No x within the bounds lies in the ball. Raise the radius, or move x0."
_PASS_A_FACTOR = " An L with LᵀL = M, passed as scaling, keeps twice the digits of the metric."


class BoundedOptimality(ColumnOptimality):
    #: Of the candidate that was last measured: its dual vectors, and its real products.
    _dual: PrimalDual
    _real: Iterate

    def __init__(self, problem: FitProblem, run: Run) -> None:
        super().__init__(problem)
        self.fit = BoundedFit(problem, run)
        self.duality = Duality(self.fit)
        self.inside = InsideBox(self.fit, self.certifier)

    def for_candidate(self, candidate: Candidate) -> Optimality:
        """Only the methods that ignore the bounds give a direction."""
        return self if candidate.direction is None else self.inside

    def candidate(self, offer: PrimalDual) -> Candidate:
        """It keeps y itself, since a direction and a length would not land exactly on a bound."""
        fit, (at, multiplier) = self.fit, offer
        status = Status.INTERIOR if multiplier == fit.objective_alone else Status.BOUNDARY
        duals = Duals(at.y, at.error, at.roughness)
        return Candidate(None, 0.0, multiplier * fit.multiplier_unit, status, duals)

    def conditions(self) -> Sequence[Condition]:
        return (
            Condition(self._is_in_box),
            Condition(self.is_stationary),
            Condition(self.meets_target),
            Condition(self.meets_radius),
            Condition(self.holds_by_entries, Remedy.EVEN_UNITS),
            Condition(self._is_best),
        )

    def point(self, run: Run, candidate: Candidate, measured: Measurement) -> Point:
        at, multiplier = self._real, self._dual.multiplier
        weight = weights(multiplier)[0] or 1.0
        return Point(
            multiplier,
            at.misfit,
            at.norm,
            at.length,
            measured.residual / weight,
            lambda: at.y,
            lambda: self.fit.projected_gradient(at, multiplier) / weight,
        )

    def measure(self, run: Run, candidate: Candidate) -> Measurement:
        """A method that is turned down goes on from these real products."""
        fit, duals = self.fit, candidate.evidence
        assert isinstance(duals, Duals)
        multiplier, at = candidate.multiplier / fit.multiplier_unit, fit.checked(duals)
        self._real = real = fit.measure(duals.y)
        self._dual = PrimalDual(at or real, multiplier)
        if not math.isfinite(residual := self.duality.residual(real, multiplier)):
            raise Halt(Status.NOT_FINITE)
        fit.note(run, "check", real, multiplier, residual)
        fit.record(real, multiplier)
        if self.excludes(self._dual, real):
            halt = Halt(Status.INFEASIBLE)
            halt.message = _NOTHING_FITS if fit.has_noise else _BOX_MISSES
            raise halt
        misfit = real.misfit * fit.misfit_unit
        candidate.measured = Measurement(misfit * misfit / 2, residual, real.norm, misfit)
        return candidate.measured

    def _is_in_box(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        y = self._real.y
        return not self.fit.space.largest_entry(y - self.fit.box.project(y))

    def is_stationary(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        return measured.residual <= self.allowed_residual(self._real, self._dual.multiplier)

    def meets_target(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        return self._meets_target(self._real, self._dual.multiplier)

    def _is_best(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        assumption = self._shows_best(self._dual, self._real, 0)
        measured.assumption = assumption or ""
        return assumption is not None

    def curvature_claim(self, run: Run, candidate: Candidate) -> Claim | None:
        return None

    # The conditions on iterates, by which the methods steer too

    def would_settle(self, offer: PrimalDual, own: Iterate, steps: int = 0) -> bool:
        """Whether the solve would end here, if real products bore out a method's ``own``."""
        multiplier = offer.multiplier
        if not self.fit.is_feasible(own):
            return self.excludes(offer, own)
        if self.duality.residual(own, multiplier) > self.allowed_residual(own, multiplier):
            return False
        is_met = self._meets_target(own, multiplier)
        return is_met and self._shows_best(offer, own, steps) is not None

    def allowed_residual(self, at: Iterate, multiplier: float) -> float:
        """For the Lagrangian's projected gradient, with its ``weights``."""
        fit, (a, c) = self.fit, weights(multiplier)
        size = a * fit.K_norm**2 + (c * fit.M_norm if fit.metric else 0.0)
        coarseness = fit.problem.resolution / fit.space.eps
        rounding = ROUNDINGS_OF_G * coarseness * a * fit.K_norm * fit.b_norm
        rounding += ROUNDING_TOLERANCE * size * at.length
        return 0.98 * fit.problem.rtol * a * fit.g_norm + fit.space.eps * rounding

    def _meets_target(self, at: Iterate, multiplier: float) -> bool:
        fit, eps = self.fit, self.fit.space.eps
        band, blur = max(fit.problem.rtol, 4 * eps), fit.norm_rounding(at.length)
        norm = Reached((at.norm - blur) / fit.limit - 8 * eps, (at.norm + blur) / fit.limit + band)
        blur = ROUNDINGS_OF_MISFIT * fit.misfit_rounding(at.length)
        misfit = Reached(at.misfit / fit.limit, (at.misfit + blur) / fit.limit + band)
        given = multiplier * fit.multiplier_unit / fit.problem.metric_unit
        return fit.run.target.is_met(given, norm, misfit)

    def _shows_best(self, offer: PrimalDual, real: Iterate, steps: int) -> str | None:
        """That no point has a smaller misfit; or with μ = ∞, a smaller norm."""
        fit, (at, multiplier) = self.fit, offer
        if multiplier == math.inf:
            # With a metric, a small My alone does not show the norm to be the least.
            sure = fit.sure_norm(real) / (1 + math.sqrt(fit.problem.rtol))
            return "" if not (fit.metric and sure) or sure <= self._least_norm(at, real) else None
        seen = Seen(real.misfit, real.length, self._dual_square(at, real), self._reach(at, real))
        radius = fit.limit if fit.run.target.radius else real.norm
        if fit.given_multiplier == 0:
            radius = math.inf  # With no ball, every point of the box is a rival.
        return self.duality.shows_least_misfit(fit.run, at, multiplier, seen, radius, steps)

    def excludes(self, offer: PrimalDual, real: Iterate) -> bool:
        """Whether the constraint exceeds its limit throughout the box."""
        fit, (at, multiplier) = self.fit, offer
        if multiplier != fit.constraint_alone or fit.is_feasible(real):
            return False
        if fit.has_noise:
            return self.duality.least(at, multiplier, self._dual_square(at, real)) > fit.limit
        rounding = real.norm - fit.sure_norm(real) + 4 * fit.space.eps * real.norm
        return self._least_norm(at, real) > fit.limit + rounding

    def _dual_square(self, at: Iterate, real: Iterate) -> float:
        return real.misfit**2 - self.fit.range.norm(real.error - at.error) ** 2

    def _reach(self, at: Iterate, real: Iterate) -> float:
        if not (self.fit.factor and at.norm):
            return real.norm
        return self.fit.metric_range.dot(at.roughness * (1 / at.norm), real.roughness)

    def _least_norm(self, at: Iterate, real: Iterate) -> float:
        """A lower bound on √(zᵀMz) in the box."""
        at = at if self.fit.factor else real
        return self.duality.least(at, math.inf, at.norm * (2 * self._reach(at, real) - at.norm))

    # What the user is told

    def caveats(self, run: Run, candidate: Candidate, measured: Measurement) -> list[str]:
        fit, at, multiplier = self.fit, self._real, self._dual.multiplier
        found = self.column_caveats(run, candidate, measured)
        if multiplier == math.inf or not (fit.g_norm or multiplier):
            return found
        radii = fit.unit / run.radius
        residual = measured.residual / weights(multiplier)[0] * fit.multiplier_unit * radii
        in_radii = Candidate(None, at.length * radii, candidate.multiplier, candidate.status)
        found += diagnosis.rounding_caveats(run, in_radii, residual)
        if radius := fit.limit if run.target.radius else at.norm:
            relative = fit.relative(measured.residual, at, multiplier)
            found += metric_caveats(run, candidate.multiplier, at.length / radius, relative)
        return found

    def message(self, candidate: Candidate, how: Certificate) -> str:
        if how == "assumed":
            return super().message(candidate, how)
        return f"{SUCCESS_MESSAGES[candidate.status]} {_EVIDENCE}"

    def result(
        self,
        run: Run,
        candidate: Candidate,
        status: Status,
        message: str,
        certificate: Certificate,
        success: bool,
    ) -> Result:
        fit, at, multiplier = self.fit, self._real, self._dual.multiplier
        return replace(
            super().result(run, candidate, status, message, certificate, success),
            x=fit.to_user(at.y),
            residual=fit.relative(self.duality.residual(at, multiplier), at, multiplier),
        )

    def failure(self, run: Run, candidate: Candidate | None, halt: Halt) -> Result:
        """With the best point that was met in the box: a feasible one, if there was any."""
        fit = self.fit
        if fit.best is None and candidate is not None and candidate.direction is not None:
            fit.guess = fit.from_candidate(candidate), candidate.multiplier / fit.multiplier_unit
        if fit.best is None and fit.guess is not None and run.spare_products >= 0:
            with contextlib.suppress(Halt):
                fit.record(fit.measure(fit.box.project(fit.guess[0])), fit.guess[1])
        best = fit.best
        if best is None:
            y = fit.box.project(fit.space.zeros())
            unknown = y * math.nan
            best = PrimalDual(Iterate(y, None, None, unknown, unknown, *[math.nan] * 3), 0.0)
        self._real, self._dual, candidate = best.at, best, self.candidate(best)
        misfit = best.at.misfit * fit.misfit_unit
        candidate.measured = Measurement(misfit * misfit / 2, 0.0, 0.0, misfit)
        has_half_the_digits = halt.status is Status.STALLED and fit.metric and not fit.factor
        message = halt.message + _PASS_A_FACTOR * bool(has_half_the_digits)
        return self.result(run, candidate, halt.status, message, "none", success=False)
