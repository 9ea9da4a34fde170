"""Newton's model for the outer loop, and the decision to end a minimisation.

A model is made whenever x has moved. At a stationary point it is a direction of negative
curvature, and the run ends if there is none.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from .._backends.vectors.space import Array
from .._driver.model import NegativeCurvature, Step
from .._result import Status
from . import checks, endings, faint
from .endings import End
from .hessians import Hessians
from .loop import Proposal, TrustRegion
from .objective import SINGLE
from .point import CurvatureTolerance, Point
from .products import MeasuredProducts, products_for_steps
from .stationarity import Remainder, Stationarity
from .subproblems import Certified, OutOfProducts, Subproblems, UnusableHessian

# Up to this n even a whole Krylov space costs less than the iterations that rough steps add.
LARGEST_SOLVED_WELL = 64
# The model's minimum is sought within this multiple of x's size, and for a large n to this rtol.
_REACH, _REMAINDER_RTOL = 1e3, 0.01


@dataclass(frozen=True)
class Options:
    #: None for the default test, which does not depend on units.
    gtol: float | None
    curvature: CurvatureTolerance
    iterations: float
    inexact: bool
    certify: bool


class Newton:
    def __init__(
        self, hessians: Hessians, subproblems: Subproblems, region: TrustRegion, options: Options
    ) -> None:
        self.hessians, self.objective, self.space = hessians, hessians.objective, hessians.space
        self.subproblems, self.region, self.options = subproblems, region, options
        self.stationarity, self._first_radius = Stationarity(options.gtol), region.radius
        self.certificate: Certified | None = None
        #: Until x moves the model is kept, so that a rejected step reuses its work.
        self._model: Any = None
        self._has_measured_model = False
        #: The error of a gradient by differences, as it was last measured.
        self._gradient_error = 0.0
        #: Whether x has passed the test of its gradient, or has been excused from it by rounding.
        self._is_stationary = self._is_excused = False
        #: f at the last stall, and when x was last excused.
        self._value_at_last_stall = self._value_at_excuse = math.inf
        #: The last point that passed every test but that of f or x having settled.
        self._unsettled: Point | None = None
        self._trial_value, self._last_predicted = math.nan, 0.0
        self.point = self.best = self._first_point()
        self.rounding = 10 * self.objective.eps * abs(self.point.value)
        #: The gradient's norm at the start, and before the last move.
        self._first_gradient_norm = self._earlier_gradient_norm = self.point.gradient_norm
        self._spares_products = (
            options.inexact and not hessians.has_entries and self.space.size > LARGEST_SOLVED_WELL
        )
        self._stagnation = endings.Stagnation(self.point)

    # Points

    def _first_point(self) -> Point:
        objective, x = self.objective, self.objective.start
        with objective.variables.explaining_errors():
            value = objective.value(x)
        if objective.autograd is not None and checks.is_noisy(objective, x, value):
            raise ValueError(checks.NOISY)
        objective.compile()
        self.stationarity.record(point := objective.point(x, value, objective.gradient(x)))
        # A start whose gradient is small is checked before its certificate.
        gtol = self.stationarity.gtol
        if objective.autograd is None or not gtol < point.gradient_norm < math.inf:
            return point
        gradient = checks.checked_gradient(objective, point, self.stationarity.expected_gtol, 1)
        return objective.point(x, value, gradient)

    def _move(self, point: Point) -> None:
        self.point, self._model = point, None
        self._is_stationary = self._is_excused = False
        self.rounding = 10 * self.objective.eps * abs(point.value)
        self.stationarity.record(point)
        # Between values that only rounding tells apart, the gradient decides.
        best, gain = self.best, self.best.value - point.value
        flatter = point.x is best.x or point.gradient_norm <= best.gradient_norm
        if gain > self.rounding or (gain >= -self.rounding and flatter):
            self.best = point

    # What the loop calls

    def propose(self) -> Proposal | End | None:
        point = self.point
        if not math.isfinite(point.value + point.gradient_norm):
            return End.NOT_FINITE
        if self.space.norm(point.x) > self.space.huge**0.4:
            return End.UNBOUNDED
        try:
            found = self._next()
            has_failed = found is End.MAX_ITERATIONS or found is End.COLLAPSED
            return None if has_failed and self._go_back() else found
        except UnusableHessian:
            self._model = None
            if self.hessians.fall_back(self.point):
                return None
            return self._stall(End.BAD_HESSIAN) if self.objective.differences else End.BAD_HESSIAN
        except OutOfProducts:
            return End.UNCERTIFIED

    def decrease_at(self, x: Array) -> float:
        self._trial_value = self.objective.value(x)
        return self.point.value - self._trial_value

    def conclude(self, proposal: Proposal, decrease: float, ratio: float, is_cut: bool) -> bool:
        objective, point, rounding, x = self.objective, self.point, self.rounding, proposal.x
        accepted, escapes = self.region.accepts(ratio), isinstance(self._model, NegativeCurvature)
        if accepted or self.hessians.learns:
            reached = objective.point(x, self._trial_value, objective.gradient(x))
            if reached.free is not None and not math.isfinite(reached.gradient_norm):
                # A projection lands right on a bound, where f may be as steep as x·log x is at 0.
                return False
            if self.hessians.learns:
                self.hessians.learn(x - point.x, reached.gradient - point.gradient)
                self._model = self._model if escapes else None
            if accepted:
                self._earlier_gradient_norm = point.gradient_norm
                self._move(reached)
                if escapes:
                    self._stagnation.leave_saddle(reached)
        self._last_predicted = proposal.predicted
        self._stagnation.record(self.point, decrease, proposal.predicted, rounding)
        return True

    # Models and steps

    def _next(self) -> Proposal | End | None:
        region, space = self.region, self.space
        if self._model is None and ((end := self._prepare()) or self._model is None):
            return end
        if region.iterations >= self.options.iterations:
            is_small = self.point.gradient_norm <= self.stationarity.gtol
            is_done = (
                is_small
                and self._may_be_done
                and self._excuse(partial(self._is_limited_by_rounding, False))
            )
            return None if is_done else End.MAX_ITERATIONS
        if region.radius < space.tiny**0.5:
            return self._stall(End.COLLAPSED)
        if region.iterations and (end := self._stagnation.verdict(self.rounding)):
            return self._stall(end)
        is_crawling = self._stagnation.is_crawling(self.objective.differences is not None)
        if is_crawling and endings.is_on_kink(self.objective, self.point):
            return endings.at_jump(self.objective, self.point)
        if isinstance(self._model, NegativeCurvature):
            proposal = self._along(self._model)
        else:
            proposal = self._step(self._model, region.radius, self._spares_products)
        if proposal is not None and self._is_lost_in_x(proposal.x - self.point.x):
            return self._stall(End.COLLAPSED)
        return proposal

    def _is_lost_in_x(self, step: Array) -> bool:
        """Whether it is zero, or after a failure so short that x could only creep by last bits."""
        space, x, length = self.space, self.point.x, self.space.norm(step)
        if not (length and self.region.has_shrunk and length <= 2 * space.eps * space.norm(x)):
            return not length
        is_within = space.xp.all(space.xp.abs(step) <= 2 * space.eps * space.xp.abs(x))
        return bool(space.ranks.smallest(bool(is_within)))

    def _prepare(self) -> End | None:
        """Solve roughly far from a solution, and certify only where the gradient vanishes."""
        test = self.stationarity
        if self._is_excused or (self.point.gradient_norm <= test.gtol and self._may_be_done):
            self._verify_gradient()
            is_small = self.point.gradient_norm + self._gradient_error <= test.gtol
            if self._is_excused or (is_small and (not test.is_default or self._has_converged())):
                self._is_stationary = True
                return self._certify()
        if self._model is None:
            self._model = self._model_of(self.hessians.for_step(self.point), self._step_rtol())
        return None

    def _model_of(self, hessian: Any, rtol: float) -> Any:
        self._has_measured_model = isinstance(hessian, MeasuredProducts)
        return self.subproblems.for_steps(hessian, self.point, rtol)

    def _step_rtol(self) -> float:
        norm, finest = self.point.gradient_norm, math.sqrt(self.space.eps)
        if not (self.options.inexact and norm):
            return finest
        # No step need bring the gradient far below its goal, unless that has proved too high.
        gtol = self.stationarity.expected_gtol
        goal = 0.0 if self.stationarity.is_default and norm <= gtol else gtol / norm
        forcing = math.sqrt(norm / (self._first_gradient_norm or norm))
        rtol = max(min(forcing, 0.1), 0.1 * goal, finest)
        if self._spares_products:
            # Eisenstat and Walker's second choice: accuracy pays only once the gradient falls.
            fall = min(norm / (self._earlier_gradient_norm or norm), 1.0)
            rtol = max(rtol, 0.9 * fall**2, 0.5 * goal)
        return min(rtol, 0.5)

    def _step(self, model: Any, radius: float, truncated: bool) -> Proposal:
        found = model.step(radius, truncated)
        if found is Status.NOT_SYMMETRIC and self._has_measured_model:
            # Even the best differences are all error, as where f is linear.
            found = self._linear_step(radius)
        if isinstance(found, Status):
            raise UnusableHessian
        point, step = self.point, self.space.adopt(found.x)
        slope = self.space.dot(point.gradient, step)
        return Proposal(point.x + step, found.gain, slope, found.length)

    def _linear_step(self, radius: float) -> Step:
        gradient, norm = self.point.gradient, self.objective.norm
        descent = norm.steepest_descent(gradient / (self.point.gradient_norm or 1.0))
        step = descent * (radius / (norm.length(descent) or 1.0))
        return Step(step, -self.space.dot(gradient, step), radius)

    def _along(self, found: NegativeCurvature) -> Proposal | None:
        """To the boundary, and downhill. None if the model has to be made again."""
        point, radius = self.point, self.region.radius
        slope = self.space.dot(point.gradient, found.direction)
        reach = radius / (self.objective.norm.length(found.direction) or 1.0)
        predicted = reach * (abs(slope) - reach * found.curvature / 2)
        trial = point.x + (-reach if slope > 0 else reach) * found.direction
        return Proposal(trial, predicted, -reach * abs(slope), radius)

    # The test of a stationary point

    def _verify_gradient(self) -> None:
        """A gradient that the user has not given is compared with the values of f."""
        objective, point = self.objective, self.point
        if objective.autograd is not None:
            gradient = checks.checked_gradient(objective, point, self.stationarity.expected_gtol, 2)
            if gradient is not point.gradient:
                self._move(objective.point(point.x, point.value, gradient))
        elif not self._is_excused:
            self._measure_gradient()

    def _measure_gradient(self) -> bool:
        """Take a gradient by differences again, at better steps. False if it is no such one."""
        differences, (x, value, *_) = self.objective.differences, self.point
        if differences is None or differences.scheme == "cs":
            return False
        gradient, error = differences.measured(x, value, self.stationarity.expected_gtol / 8)
        self._move(self.objective.point(x, value, gradient))
        self._gradient_error = 2 * error
        return True

    @property
    def _may_be_done(self) -> bool:
        """Whether the end is near enough to pay for an accurate solve."""
        test, point = self.stationarity, self.point
        return point.gradient_norm <= test.expected_gtol or test.is_tolerable(
            self._last_predicted, point, self.rounding
        )

    def _has_converged(self) -> bool:
        """Whether a negligible decrease remains. If not, the model that shows it gives the step."""
        point, test = self.point, self.stationarity
        has_fallen = point.gradient_norm + self._gradient_error <= 1e-3 * test.largest_gradient
        if not self._is_negligible(rest := self._remainder(self.hessians.for_step(point))):
            if has_fallen and test.is_small(rest.decrease, point):
                self._unsettled = point
            return False
        # A quasi-Newton matrix knows nothing of the directions that it has not met.
        if self.hessians.learns and not self._is_negligible(self._remainder(self._differences())):
            return False
        # Across a kink the curvature is huge, so the model predicts little while the slope stays.
        is_smooth = has_fallen or not self.region.iterations
        return is_smooth or not endings.has_clear_kink(self.objective, point)

    def _differences(self) -> MeasuredProducts:
        return products_for_steps(self.objective, self.point)

    def _is_negligible(self, rest: Remainder) -> bool:
        return self.stationarity.is_negligible(rest, self.point, self.rounding, self.space.eps)

    def _remainder(self, hessian: Any) -> Remainder:
        """Only the slope's part of the decrease counts. Negative curvature is tested apart."""
        objective, point, space = self.objective, self.point, self.space
        if not point.gradient_norm:
            return Remainder(0.0, 0.0)
        is_cheap = space.size <= LARGEST_SOLVED_WELL or not self.options.inexact
        self._model = self._model_of(hessian, math.sqrt(space.eps) if is_cheap else _REMAINDER_RTOL)
        radius = _REACH * max(objective.norm.length(point.x), self._first_radius, 1.0)
        proposal = self._step(self._model, radius, False)
        change = space.largest_entry((proposal.x - point.x) / objective.sizes(point.x))
        return Remainder(abs(proposal.slope) / 2, change)

    def _certify(self) -> End | None:
        """End the run, or leave a way down: a new point, or a model with negative curvature."""
        region, point = self.region, self.point
        if not region.iterations and (self.objective.norm.options or self.hessians.learns):
            # The steps have options of their own. Bad ones are refused now, not at the first step.
            self.subproblems.for_steps(self.hessians.for_step(point), point, 0.1)
        self._model = None
        if self.options.certify:
            verdict = self._curvature()
            if isinstance(verdict, NegativeCurvature):
                self._model = verdict
                return None
            if region.iterations < self.options.iterations and (lower := self._way_down(verdict)):
                region.iterations += 1
                self._move(lower)
                self._stagnation.leave_saddle(lower)
                return None
            self.certificate = verdict
        norm = point.gradient_norm + self._gradient_error
        if norm > self.stationarity.gtol:
            precision = "float32" if self.objective.eps == SINGLE else "float64"
            self.objective.notes["gtol"] = (
                f"The gradient has reached the rounding of {precision}: its norm is about "
                f"{norm:.1e} at most."
            )
        return End.CONVERGED if self.options.certify else End.STATIONARY

    def _curvature(self) -> Certified | NegativeCurvature:
        tolerance = self.options.curvature
        hessian, gap = self.hessians.for_certificate(self.point, tolerance)
        verdict = self.subproblems.certify(hessian, tolerance, self.hessians.is_costly)
        if isinstance(verdict, Certified):
            return verdict._replace(tolerance=verdict.tolerance + gap)
        return verdict._replace(direction=self.space.adopt(verdict.direction))

    def _way_down(self, verdict: Certified) -> Point | None:
        """A lower point, where the certificate has had to allow more than was asked for."""
        objective, point, region, lower = self.objective, self.point, self.region, None
        asked = self.options.curvature.absolute
        if self.stationarity.is_default and objective.eps == SINGLE:
            # In float32 rounding always sets the tolerance, whatever the units of f.
            asked = min(asked, verdict.tolerance / 64)
        if verdict.product is not None and verdict.tolerance > 2 * asked:
            found = faint.direction(objective, verdict.product, verdict.free, asked)
            radius = min(max(region.radius, self._first_radius), region.largest_radius)
            lower = found and faint.way_down(objective, point, found, radius, self.rounding)
        if lower is None and verdict.is_vague:
            return checks.way_down_from_kink(objective, point, self.rounding)
        return lower

    # Where no step makes progress

    def _stall(self, end: End) -> End | None:
        """Go on if better differences, or the knowledge of the gradient's rounding, allow it."""
        objective, was_stationary = self.objective, self._is_stationary
        self._move(self.best)
        # Each remedy is tried again only once f has fallen.
        has_fallen = self.point.value + self.rounding < self._value_at_last_stall
        measured = False
        if has_fallen or self._may_be_excused:
            self._value_at_last_stall = self.point.value
            if self.stationarity.is_default and objective.differences and objective.eps < SINGLE:
                objective.scatter = endings.scatter(objective, self.point, 1e-7)
            if measured := self._measure_gradient():
                self.hessians.fall_back(self.point)
        # Better differences deserve a try first, unless float32 has plainly reached its rounding.
        tries_again = (measured and has_fallen) or (self._may_be_excused and self.hessians.refine())
        if tries_again and objective.eps == SINGLE:
            self._excuse(self._has_reached_rounding)
        if tries_again or self._excuse(self._is_limited_by_rounding):
            self.region.radius = self._first_radius
            self._stagnation.forget()
            return None
        if was_stationary and end is not End.BAD_HESSIAN:
            objective.notes["cause"] = "The Hessian has negative curvature, but f does not fall."
            return End.COLLAPSED
        if self._gradient_error > self.stationarity.expected_gtol:
            objective.notes["differences"] = (
                f"Differences give the gradient only to {self._gradient_error:.1e}: pass jac."
            )
        return endings.diagnosis(objective, self.point, end, self.stationarity.expected_gtol)

    def _go_back(self) -> bool:
        """To a point that was nearly good enough, if the run has failed to gain much since."""
        point, self._unsettled = self._unsettled, None
        if point is None or not self.stationarity.is_small(point.value - self.best.value, point):
            return False
        self._move(point)
        self._is_excused = True
        self.objective.notes.pop("cause", None)
        return True

    @property
    def _may_be_excused(self) -> bool:
        has_fallen = self.point.value + self.rounding < self._value_at_excuse
        return self.stationarity.is_default and has_fallen

    def _excuse(self, reason: Callable[[], bool]) -> bool:
        """Where the run cannot go on, pass x as stationary if only rounding keeps it from that."""
        if self._is_stationary or not (self._may_be_excused and reason()):
            return False
        self._is_excused, self._value_at_excuse, self._model = True, self.point.value, None
        return True

    def _has_reached_rounding(self) -> bool:
        is_within_error = self.point.gradient_norm <= self._gradient_error
        return is_within_error or endings.has_reached_rounding(self.objective, self.point)

    def _is_limited_by_rounding(self, has_stalled: bool = True) -> bool:
        objective, point, test = self.objective, self.point, self.stationarity
        error, is_double = self._gradient_error, objective.eps < SINGLE
        is_small = (norm := point.gradient_norm + error) <= test.gtol
        if not is_double and self._has_reached_rounding():
            return True
        if checks.is_noisy(objective, point.x, point.value):
            return False
        if error and not (is_small or endings.resolves_slopes(objective, point, error)):
            return False
        if endings.has_clear_kink(objective, point):
            return False
        if not is_small and endings.is_coarser_than_float32(objective, point):
            return False
        if is_double and self._has_reached_rounding():
            return True
        if not is_small and endings.is_on_kink(objective, point):
            return False
        # The model may predict more, but its own steps have just failed to bring it.
        if has_stalled and is_small and endings.resolves_slopes(objective, point, norm):
            return True
        rounding = max(self.rounding, endings.scatter(objective, point, 1e-7))
        hessians = [] if self.hessians.learns else [self.hessians.for_step(point)]
        # The user's Hessian may be only an approximation, so differences get a say too.
        for hessian in [*hessians, self._differences()] if is_small or not hessians else hessians:
            try:
                rest = self._remainder(hessian)
            except UnusableHessian:
                continue
            if rest.decrease <= rounding or self._is_negligible(rest):
                return True
            if is_small and test.is_tolerable(rest.decrease, point, rounding):
                return True
        return False
