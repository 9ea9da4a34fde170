"""The trust-region loop of ``minimize``."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._backends.vectors.space import Array
from .._operators import arrays
from .._operators.explicit import NotSymmetricError
from .._result import Halt, Status
from .._solver.curvature import GROSS_ASYMMETRY, Model, Step
from .hessians import Hessians, symmetric_part

# Steps in a row that may be too small to change f, without lowering the gradient either.
_PATIENCE = 8


class End(enum.Enum):
    CONVERGED = (0, "The gradient is small, and the curvature is certified.")
    MAX_ITERATIONS = (1, "Maximum number of iterations has been exceeded. Raise maxiter.")
    COLLAPSED = (2, "The radius collapsed: rounding hides any progress. Check jac, or raise gtol.")
    BAD_HESSIAN = (3, "The Hessian is not finite, or far from symmetric.")
    NOT_FINITE = (4, "The function or its gradient is not finite.")
    UNBOUNDED = (5, "The iterates diverge: the function seems unbounded below.")
    UNCERTIFIED = (6, "The gradient is small, but max_matvecs did not allow a certificate.")
    STOPPED = (99, "`callback` raised `StopIteration`.")


@dataclass(frozen=True)
class Limits:
    gtol: float
    #: Absolute, and relative to ‖H‖; the smaller holds.
    curvature: tuple[float, float]
    iterations: float
    radius: float
    #: The least share of the model's gain that a step must bring.
    eta: float
    inexact: bool


class Descent:
    def __init__(
        self, hessians: Hessians, limits: Limits, radius: float, options: dict[str, Any]
    ) -> None:
        self.hessians, self.objective, self.space = hessians, hessians.objective, hessians.space
        self.limits, self.radius, self.options = limits, radius, options
        self.iterations = self.idle = 0
        #: At the end, no eigenvalue of the Hessian lies below minus this.
        self.curvature_tol = math.nan
        self.best: tuple[Array, float, Array, float] | None = None
        self.model: Model | None = None
        start = self.objective.start
        self._move(start, self.objective.value(start), self.objective.gradient(start))
        self.first_gradient_norm = self.least_gradient_norm = self.gradient_norm

    @property
    def _rounding(self) -> float:
        return 10 * self.objective.eps * abs(self.value)

    def _move(self, x: Array, value: float, gradient: Array) -> None:
        self.x, self.value, self.gradient = x, value, gradient
        self.gradient_norm = self.space.norm(gradient)
        # Between values that only rounding tells apart, the gradient decides.
        gain = math.inf if self.best is None else self.best[1] - value
        flatter = self.best is not None and self.gradient_norm <= self.best[3]
        if self.best is None or gain > self._rounding or (gain >= -self._rounding and flatter):
            self.best = (x, value, gradient, self.gradient_norm)
        #: Until x moves the model is kept, so that a rejected step reuses its work.
        self._is_current = False

    def run(self, observe: Callable[[], bool]) -> End:
        """``observe`` hears of each iteration, and says whether to stop."""
        while (end := self._iterate()) is None:
            if observe():
                return End.STOPPED
        if end is not End.CONVERGED and self.best is not None:
            self.x, self.value, self.gradient, _ = self.best
        return end

    def _iterate(self) -> End | None:
        space = self.space
        if not math.isfinite(self.value + self.gradient_norm):
            return End.NOT_FINITE
        if space.norm(self.x) > space.huge**0.4:
            return End.UNBOUNDED
        if not self._is_current and (end := self._build_model()):
            return end
        assert self.model is not None
        if self.iterations >= self.limits.iterations:
            return End.MAX_ITERATIONS
        if self.radius < space.tiny**0.5 or self.idle > _PATIENCE:
            return End.COLLAPSED
        step = self.model.step(self.radius)
        if isinstance(step, Status):
            return End.BAD_HESSIAN
        step = step._replace(x=space.adopt(step.x))
        trial = self.x + step.x
        if not space.norm(trial - self.x):
            return End.COLLAPSED
        self.iterations += 1
        self._try(trial, step)
        return None

    def _build_model(self) -> End | None:
        """Solve roughly far from a solution, and certify only where the gradient vanishes."""
        norm, gtol, finest = self.gradient_norm, self.limits.gtol, math.sqrt(self.space.eps)
        stationary, rtol, error = norm <= gtol, 0.01, 0.0
        if stationary:
            hessian, error = self.hessians.for_certificate(self.x, self.gradient)
        else:
            hessian = self.hessians.for_step(self.x, self.gradient)
            forcing = math.sqrt(min(norm / (self.first_gradient_norm or norm), norm))
            rtol = min(max(min(forcing, 0.1), 0.1 * gtol / norm, finest), 0.5)
        options = {"rtol": rtol if self.limits.inexact else finest, "certify": stationary}
        try:
            self.model = self._model(hessian, options)
        except NotSymmetricError as fault:
            if not fault.share <= GROSS_ASYMMETRY or self.space.ranks.count > 1:
                return End.BAD_HESSIAN
            self.model, error = self._model(symmetric_part(hessian), options), fault.size
        except arrays.NotFiniteError:
            return End.BAD_HESSIAN
        self._is_current = True
        if not stationary:
            return None
        if not math.isfinite(error):
            return End.BAD_HESSIAN
        verdict = self.model.certified_curvature(*self.limits.curvature, error)
        if isinstance(verdict, Halt):
            return End.UNCERTIFIED if verdict.status is Status.MAX_MATVECS else End.BAD_HESSIAN
        if verdict is None:
            return None
        self.curvature_tol = verdict
        return End.CONVERGED

    def _model(self, hessian: Any, options: dict[str, Any]) -> Model:
        return Model(
            hessian, self.space.for_user(self.gradient), self.model, **options, **self.options
        )

    def _try(self, trial: Array, step: Step) -> None:
        """Accept or reject the step, and set the next radius."""
        value, length = self.objective.value(trial), step.length or self.radius
        if not math.isfinite(value):
            self.radius = length / 4
            return
        # Where both changes drown in the rounding of f, trust the model.
        rounding, gained, promised = self._rounding, self.value - value, step.gain
        ratio = (gained + rounding) / (promised + rounding) if promised + rounding > 0 else -1.0
        if ratio < 0.25:
            # The minimum of the parabola through f, its slope and the trial value.
            slope = self.space.dot(self.gradient, step.x)
            best = slope / (2 * (gained + slope)) if gained + slope < 0 else 0.5
            self.radius = length * min(max(best, 0.25), 0.5)
        elif ratio > 0.75:
            growth = 4.0 if abs(ratio - 1) < 0.05 else 2.0
            self.radius = min(max(self.radius, growth * length), self.limits.radius)
        if ratio > self.limits.eta or self.hessians.learns:
            gradient = self.objective.gradient(trial)
            if self.hessians.learns:
                self.hessians.learn(trial - self.x, gradient - self.gradient)
                self._is_current &= self.gradient_norm <= self.limits.gtol
            if ratio > self.limits.eta:
                self._move(trial, value, gradient)
        improved = gained > rounding or self.gradient_norm < 0.9 * self.least_gradient_norm
        self.idle = 0 if improved else self.idle + (promised <= rounding)
        self.least_gradient_norm = min(self.least_gradient_norm, self.gradient_norm)
