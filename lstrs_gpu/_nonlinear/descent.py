"""The trust-region loop of ``minimize``.

An iteration makes a model if x has moved (``_prepare``), asks it for a trial point
(``_propose``), and accepts or rejects that (``_try``). Where the gradient is small, the model is
a direction of negative curvature, and the run ends if there is none.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from .._backends.vectors.space import Array
from .._driver.model import Model, NegativeCurvature, Step
from .._result import Status
from . import checks, endings, faint
from .endings import End
from .hessians import Hessians
from .objective import SINGLE
from .point import CurvatureTolerance, Point
from .products import MeasuredProducts
from .subproblems import Certified, OutOfProducts, Subproblems, UnusableHessian

# Up to this n even a whole Krylov space costs less than the iterations that rough steps add.
_LARGEST_SOLVED_WELL = 64


@dataclass(frozen=True)
class Limits:
    gtol: float
    #: Whether gtol is our default, which gives way to the rounding of float32.
    gtol_is_default: bool
    curvature: CurvatureTolerance
    iterations: float
    first_radius: float
    largest_radius: float
    #: The least share of the model's gain that a step must bring.
    eta: float
    inexact: bool


class Descent:
    def __init__(self, hessians: Hessians, subproblems: Subproblems, limits: Limits) -> None:
        self.hessians, self.objective, self.space = hessians, hessians.objective, hessians.space
        self.subproblems, self.limits = subproblems, limits
        self.radius, self.iterations = limits.first_radius, 0
        self.certificate: Certified | None = None
        #: Until x moves the model is kept, so that a rejected step reuses its work.
        self._model: Model | NegativeCurvature | None = None
        self._has_measured_model = False
        #: The error of a gradient by differences, as it was last measured.
        self._gradient_error = 0.0
        #: Whether the gradient here is as small as float32 can show.
        self._is_at_rounding = False
        #: f at the last stall, and when the gradient was last found to be at its rounding.
        self._value_at_last_stall = self._value_at_rounding = math.inf
        self.point = self._best = self._first_point()
        self._first_gradient_norm = self.point.gradient_norm
        #: The gradient's norm before the last move.
        self._earlier_gradient_norm = self.point.gradient_norm
        self._spares_products = (
            limits.inexact and not hessians.has_entries and self.space.size > _LARGEST_SOLVED_WELL
        )
        self._stagnation = endings.Stagnation(self.point)

    def run(self, observe: Callable[[], bool]) -> End:
        """``observe`` hears of each iteration, and says whether to stop."""
        while True:
            before = self.iterations
            if end := self._iterate():
                break
            if self.iterations > before and observe():
                return End.STOPPED
        if end is not End.CONVERGED:
            self.point = self._best
        return end

    # Points

    def _first_point(self) -> Point:
        objective, x = self.objective, self.objective.start
        value = objective.value(x)
        if objective.autograd is not None and checks.is_noisy(objective, x, value):
            raise ValueError(checks.NOISY)
        point = self.objective.point(x, value, objective.gradient(x))
        # A start whose gradient is small is checked before its certificate.
        if objective.autograd is None or not self.limits.gtol < point.gradient_norm < math.inf:
            return point
        return self.objective.point(
            x, value, checks.checked_gradient(objective, point, self.limits.gtol, 1)
        )

    def _move(self, point: Point) -> None:
        # Between values that only rounding tells apart, the gradient decides.
        best, gain = self._best, self._best.value - point.value
        flatter = point.x is best.x or point.gradient_norm <= best.gradient_norm
        self.point, self._model, self._is_at_rounding = point, None, False
        if gain > self._rounding or (gain >= -self._rounding and flatter):
            self._best = point

    @property
    def _rounding(self) -> float:
        return 10 * self.objective.eps * abs(self.point.value)

    @property
    def _is_stationary(self) -> bool:
        small = self.point.gradient_norm + self._gradient_error <= self.limits.gtol
        return small or self._is_at_rounding

    # One iteration

    def _iterate(self) -> End | None:
        space, point = self.space, self.point
        if not math.isfinite(point.value + point.gradient_norm):
            return End.NOT_FINITE
        if space.norm(point.x) > space.huge**0.4:
            return End.UNBOUNDED
        try:
            if self._model is None and ((end := self._prepare()) or self._model is None):
                return end
            if self.iterations >= self.limits.iterations:
                return End.MAX_ITERATIONS
            if self.radius < space.tiny**0.5:
                return self._stall(End.COLLAPSED)
            if self.iterations and (end := self._stagnation.verdict(self._rounding)):
                return self._stall(end)
            if self._stagnation.is_crawling() and endings.is_on_kink(self.objective, point):
                self.objective.notes["cause"] = endings.KINK
                return End.STAGNANT
            if (proposal := self._propose()) is None:
                return None
        except UnusableHessian:
            self._model = None
            if self.hessians.fall_back(self.point):
                return None
            return self._stall(End.BAD_HESSIAN) if self.objective.differences else End.BAD_HESSIAN
        except OutOfProducts:
            return End.UNCERTIFIED
        trial, step = proposal
        if not space.norm(trial - self.point.x):
            return self._stall(End.COLLAPSED)
        self.iterations += 1
        self._try(trial, step)
        return None

    def _prepare(self) -> End | None:
        """Solve roughly far from a solution, and certify only where the gradient vanishes."""
        if self.point.gradient_norm <= self.limits.gtol or self._is_at_rounding:
            self._verify_gradient()
        if not self._is_stationary:
            self._model = self._model_for_steps()
            return None
        if not self.iterations and (self.objective.norm.options or self.hessians.learns):
            # The steps have options of their own. Bad ones are refused now, not at the first step.
            self.subproblems.for_steps(self.hessians.for_step(self.point), self.point, 0.1)
        verdict = self._curvature()
        if isinstance(verdict, Certified):
            if self.iterations < self.limits.iterations and (lower := self._way_down(verdict)):
                self.iterations += 1
                self._move(lower)
                self._stagnation.leave_saddle(lower)
                return None
            self.certificate = verdict
            if self._is_at_rounding:
                self.objective.notes["gtol"] = (
                    "The gradient has reached the rounding of float32: its norm is about "
                    f"{self.point.gradient_norm + self._gradient_error:.1e} at most."
                )
            return End.CONVERGED
        self._model = verdict
        return None

    def _way_down(self, verdict: Certified) -> Point | None:
        """A lower point, where the certificate has had to allow more than was asked for."""
        objective, point, asked = self.objective, self.point, self.limits.curvature.absolute
        lower = None
        if verdict.product is not None and verdict.tolerance > 2 * asked:
            found = faint.direction(objective, verdict.product, verdict.free, asked)
            radius = min(max(self.radius, self.limits.first_radius), self.limits.largest_radius)
            lower = found and faint.way_down(objective, point, found, radius, self._rounding)
        if lower is None and verdict.is_vague:
            return checks.way_down_from_kink(objective, point, self._rounding)
        return lower

    def _curvature(self) -> Certified | NegativeCurvature:
        hessian, gap = self.hessians.for_certificate(self.point, self.limits.curvature)
        verdict = self.subproblems.certify(hessian, self.limits.curvature, self.hessians.is_costly)
        if isinstance(verdict, Certified):
            return verdict._replace(tolerance=verdict.tolerance + gap)
        return verdict._replace(direction=self.space.adopt(verdict.direction))

    def _verify_gradient(self) -> None:
        """A gradient that the user has not given is compared with the values of f."""
        objective, point = self.objective, self.point
        if objective.autograd is not None:
            gradient = checks.checked_gradient(objective, point, self.limits.gtol, 2)
            if gradient is not point.gradient:
                self._move(self.objective.point(point.x, point.value, gradient))
        elif not self._is_at_rounding:
            self._measure_gradient()

    def _measure_gradient(self) -> bool:
        """Take a gradient by differences again, at better steps. False if it is no such one."""
        differences, (x, value, *_) = self.objective.differences, self.point
        if differences is None or differences.scheme == "cs":
            return False
        gradient, error = differences.measured(x, value, self.limits.gtol / 8)
        self._move(self.objective.point(x, value, gradient))
        self._gradient_error = 2 * error
        return True

    def _model_for_steps(self) -> Model:
        hessian = self.hessians.for_step(self.point)
        self._has_measured_model = isinstance(hessian, MeasuredProducts)
        return self.subproblems.for_steps(hessian, self.point, self._step_rtol())

    def _step_rtol(self) -> float:
        norm, finest = self.point.gradient_norm, math.sqrt(self.space.eps)
        rtol = finest
        if self.limits.inexact and norm:
            forcing = math.sqrt(min(norm / (self._first_gradient_norm or norm), norm))
            rtol = max(min(forcing, 0.1), 0.1 * self.limits.gtol / norm, finest)
            if self._spares_products:
                # Eisenstat and Walker's second choice: accuracy pays only once the gradient falls.
                fall = min(norm / (self._earlier_gradient_norm or norm), 1.0)
                rtol = max(rtol, 0.9 * fall**2, 0.5 * self.limits.gtol / norm)
            rtol = min(rtol, 0.5)
        return rtol

    def _propose(self) -> tuple[Array, Step] | None:
        """The trial point, and the step to it. None if the model has to be made again."""
        model, space, point = self._model, self.space, self.point
        assert model is not None
        if isinstance(model, NegativeCurvature):
            slope = space.dot(point.gradient, model.direction)
            reach = self.radius / (self.objective.norm.length(model.direction) or 1.0)
            gain = reach * (abs(slope) - reach * model.curvature / 2)
            step = Step((-reach if slope > 0 else reach) * model.direction, gain, self.radius)
        else:
            found = model.step(self.radius, self._spares_products)
            if found is Status.NOT_SYMMETRIC and self._has_measured_model:
                # Even the best differences are all error, as where f is linear.
                found = self._linear_step()
            if isinstance(found, Status):
                raise UnusableHessian
            step = found._replace(x=space.adopt(found.x))
        return point.x + step.x, step

    def _linear_step(self) -> Step:
        gradient, norm = self.point.gradient, self.objective.norm
        descent = norm.steepest_descent(gradient / (self.point.gradient_norm or 1.0))
        step = descent * (self.radius / (norm.length(descent) or 1.0))
        return Step(step, -self.space.dot(gradient, step), self.radius)

    def _try(self, trial: Array, step: Step) -> None:
        """Accept or reject the step, and set the next radius."""
        point, limits = self.point, self.limits
        value, length = self.objective.value(trial), step.length or self.radius
        if not math.isfinite(value):
            self.radius = length / 4
            return
        # Where both changes drown in the rounding of f, trust the model.
        rounding, gained, promised = self._rounding, point.value - value, step.gain
        ratio = (gained + rounding) / (promised + rounding) if promised + rounding > 0 else -1.0
        if ratio < 0.25:
            # The minimum of the parabola through f, its slope and the trial value.
            slope = self.space.dot(point.gradient, step.x)
            best = slope / (2 * (gained + slope)) if gained + slope < 0 else 0.5
            self.radius = length * min(max(best, 0.25), 0.5)
        elif ratio > 0.75:
            growth = 4.0 if abs(ratio - 1) < 0.05 else 2.0
            self.radius = min(max(self.radius, growth * length), limits.largest_radius)
        if ratio > limits.eta or self.hessians.learns:
            reached = self.objective.point(trial, value, self.objective.gradient(trial))
            if reached.free is not None and not math.isfinite(reached.gradient_norm):
                # A projection lands right on a bound, where f may be as steep as x·log x is at 0.
                self.radius = length / 4
                return
            if self.hessians.learns:
                self.hessians.learn(trial - point.x, reached.gradient - point.gradient)
                if not isinstance(self._model, NegativeCurvature):
                    self._model = None
            if ratio > limits.eta:
                escaped = isinstance(self._model, NegativeCurvature)
                self._earlier_gradient_norm = point.gradient_norm
                self._move(reached)
                if escaped:
                    self._stagnation.leave_saddle(self.point)
        self._stagnation.record(self.point, gained, promised, rounding)

    def _stall(self, end: End) -> End | None:
        """Go on if better differences, or the knowledge of the gradient's rounding, allow it."""
        objective, limits = self.objective, self.limits
        self._move(self._best)
        value = self.point.value + self._rounding
        # Each remedy is tried again only once f has fallen.
        has_fallen = value < self._value_at_last_stall
        may_round = limits.gtol_is_default and objective.eps == SINGLE
        may_round = may_round and value < self._value_at_rounding
        if has_fallen or may_round:
            self._value_at_last_stall = self.point.value
            if measured := self._measure_gradient():
                self.hessians.fall_back(self.point)
            if may_round and (
                self.point.gradient_norm <= self._gradient_error
                or endings.has_reached_rounding(objective, self.point)
            ):
                self._is_at_rounding, self._value_at_rounding = True, self.point.value
            if (measured and has_fallen) or self._is_at_rounding:
                self.radius = limits.first_radius
                self._stagnation.forget()
                return None
        if self._is_stationary and end is not End.BAD_HESSIAN:
            objective.notes["cause"] = "The Hessian has negative curvature, but f does not fall."
            return End.COLLAPSED
        if self._gradient_error > limits.gtol:
            objective.notes["differences"] = (
                f"Differences give the gradient only to {self._gradient_error:.1e}: pass jac."
            )
        return endings.diagnosis(objective, self.point, end, limits.gtol)
