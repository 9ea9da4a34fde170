"""A fit within bounds, in units in which K, b and x are all of about size 1.

The unknown is y = C(x − x0)/unit, where C is a diagonal scaling or the identity. With a radius,
½‖Ky − b‖² is minimised subject to yᵀMy ≤ radius²; with noise, the two change places. Either way
the solution minimises the Lagrangian ½‖Ky − b‖² + ½μ·yᵀMy over the box, for some μ in [0, ∞].
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

from ..._backends.vectors.space import Array
from ..._result import Halt, Status
from ..box.box import Box
from ..run import Run
from .problem import FitProblem

# What rounding may add to ‖Ly‖ in ε‖L‖‖y‖, or without a factor L to yᵀMy in ε‖M‖‖y‖².
_ROUNDINGS_OF_NORM = 16


class Iterate(NamedTuple):
    """A point y with its products. None of its vectors is ever changed."""

    y: Array
    #: Ky − b, the ``metric_image`` of y, and the gradients Kᵀ(Ky − b) and My.
    error: Array
    roughness: Array
    fit_gradient: Array
    norm_gradient: Array
    #: ‖Ky − b‖, √(yᵀMy) and ‖y‖.
    misfit: float
    norm: float
    length: float


class PrimalDual(NamedTuple):
    """A point in the box, with real products Kᵀe and Lᵀw for what it gives as Ky − b and Ly."""

    at: Iterate
    multiplier: float


def weights(multiplier: float) -> tuple[float, float]:
    """Those of the Lagrangian's two terms, scaled so that μ may be infinite."""
    return (1.0, multiplier) if multiplier <= 1 else (1 / multiplier, 1.0)


def _power_of_two(size: float) -> float:
    return math.ldexp(1.0, math.frexp(size)[1] - 1) if size else 1.0


class BoundedFit:
    def __init__(self, problem: FitProblem, run: Run, bounds: Box) -> None:
        self.problem, self.run, self.bounds = problem, run, bounds
        self.space, self.range = space, range_ = problem.space, problem.operator.pair.range
        self.has_noise, self.metric = problem.noise is not None, problem.metric
        #: The user's L, if M is LᵀL, and the space of each ``metric_image``.
        self.factor = problem.metric.factor if problem.metric else None
        self.metric_range = self.factor.pair.range if self.factor else space
        problem.operator.observe_norm(problem.first_entry**2)
        run.prove_norm()
        self.K_unit = _power_of_two(math.sqrt(problem.operator.norm_proved))
        self._diagonal = problem.scaling.diagonal if problem.scaling else None
        ends = self._from_x(bounds.lower), self._from_x(bounds.upper)
        box = Box(space, space.xp.minimum(*ends), space.xp.maximum(*ends))
        nearest = space.norm(box.project(space.zeros()))
        self.unit = _power_of_two(max(problem.b_norm / self.K_unit, nearest))
        self.box = Box(space, self._in_units(box.lower), self._in_units(box.upper))
        self.misfit_unit, self.multiplier_unit = self.K_unit * self.unit, self.K_unit**2
        self.b_norm = problem.b_norm / self.misfit_unit
        self.b = range_.scale(range_.copy(problem.left), -self.b_norm)
        #: The noise or the radius, whichever is given.
        self.limit = problem.noise / self.misfit_unit if problem.noise else run.radius / self.unit
        #: The constraint is known not to fall below this in the box.
        self.least_constraint = 0.0
        #: The best point so far, and the last. None until a method has begun.
        self.best: PrimalDual | None = None
        self.latest: PrimalDual | None = None

    # Variables

    def _from_x(self, x: Array) -> Array:
        shifted = x if self.problem.centre is None else x - self.problem.centre
        return shifted if self._diagonal is None else shifted * self._diagonal

    def _in_units(self, bound: Array) -> Array:
        """A bound so far away that its square might overflow is none."""
        xp, far = self.space.xp, min(self.space.huge**0.45 * self.unit, self.space.huge)
        is_far = xp.abs(bound) > far
        infinite = xp.where(is_far, bound, self.space.zeros() + 1.0) * math.inf
        return xp.where(is_far, infinite, xp.where(is_far, infinite, bound) / self.unit)

    def to_x(self, y: Array) -> Array:
        """What lies on a bound here lies exactly on the user's."""
        xp, bounds = self.space.xp, self.bounds
        x, low, high = y * self.unit, bounds.lower, bounds.upper
        if self._diagonal is not None:
            x, keeps_order = x / self._diagonal, self._diagonal > 0
            low, high = xp.where(keeps_order, low, high), xp.where(keeps_order, high, low)
        x = bounds.project(x if self.problem.centre is None else x + self.problem.centre)
        return xp.where(y <= self.box.lower, low, xp.where(y >= self.box.upper, high, x))

    # Products

    def require_products(self, count: int) -> None:
        if self.run.spare_products < count:
            raise Halt(Status.MAX_MATVECS)

    def forward(self, v: Array) -> Array:
        return self.problem.operator.forward(v) * (1 / self.K_unit)

    def adjoint(self, u: Array) -> Array:
        return self.problem.operator.adjoint(u) * (1 / self.K_unit)

    def metric_image(self, v: Array) -> Array:
        """Lv, which keeps twice the digits of Mv. Without a factor Mv, which may be v itself."""
        if self.factor:
            return self.factor.forward(v) * (1 / math.sqrt(self.problem.metric_unit))
        return self.metric.apply(v) if self.metric else v

    def square(self, v: Array, metric_image: Array) -> float:
        """vᵀMv."""
        if self.factor:
            return self.metric_range.norm(metric_image) ** 2
        return self.space.dot(v, metric_image)

    def iterate(self, y: Array, error: Array, roughness: Array) -> Iterate:
        """At one product."""
        misfit, square = self.range.norm(error), self.square(y, roughness)
        if not math.isfinite(misfit + square):
            raise Halt(Status.NOT_FINITE)
        length, pull = self.space.norm(y), roughness
        norm = math.sqrt(max(square, 0.0)) if self.metric else length
        if self.factor:
            pull = self.factor.adjoint(roughness) * (1 / math.sqrt(self.problem.metric_unit))
        return Iterate(y, error, roughness, self.adjoint(error), pull, misfit, norm, length)

    def measure(self, y: Array) -> Iterate:
        """By real products."""
        return self.iterate(y, self.forward(y) - self.b, self.metric_image(y))

    def gradient(self, at: Iterate, multiplier: float) -> Array:
        """The Lagrangian's, with ``weights``."""
        return self.space.combine(weights(multiplier), (at.fit_gradient, at.norm_gradient))

    # Sizes

    @property
    def K_norm(self) -> float:
        """At most ‖K‖."""
        return math.sqrt(self.problem.operator.norm_proved) / self.K_unit

    @property
    def M_norm(self) -> float:
        """At most ‖M‖."""
        return self.metric.norm_proved if self.metric else 1.0

    @cached_property
    def g_norm(self) -> float:
        return self.problem.first_entry / self.K_unit * self.b_norm

    def misfit_rounding(self, at: Iterate) -> float:
        return self.space.eps * (self.K_norm * at.length + self.b_norm)

    def norm_rounding(self, at: Iterate) -> float:
        """What the rounding of y may add to ‖Ly‖. No such margin is given without a factor."""
        size = math.sqrt(self.M_norm) * at.length if self.factor else 0.0
        return _ROUNDINGS_OF_NORM * self.space.eps * size

    def sure_norm(self, at: Iterate) -> float:
        """The least that √(yᵀMy) may be taken for, given the rounding of y or of M."""
        if self.factor or not self.metric:
            return max(at.norm - self.norm_rounding(at), 0.0)
        blur = _ROUNDINGS_OF_NORM * self.space.eps * self.M_norm * at.length * at.length
        return math.sqrt(max(at.norm * at.norm - blur, 0.0))

    # The constraint

    @property
    def constraint_alone(self) -> float:
        """The μ at which the Lagrangian is the constrained term."""
        return 0.0 if self.has_noise else math.inf

    @property
    def objective_alone(self) -> float:
        return math.inf if self.has_noise else 0.0

    def constraint(self, at: Iterate) -> float:
        return at.misfit if self.has_noise else at.norm

    def objective(self, at: Iterate) -> float:
        return at.norm if self.has_noise else at.misfit

    def is_feasible(self, at: Iterate) -> bool:
        if self.has_noise:
            return at.misfit <= self.limit
        return at.norm <= self.limit * (1 + 8 * self.space.eps) + self.norm_rounding(at)

    def aim(self, at: Iterate) -> float:
        """The value to give the constraint: within the limit by its own rounding."""
        eps, rtol, limit = self.space.eps, self.problem.rtol, self.limit
        if self.has_noise:
            aim = max(limit * (1 - rtol / 4) - 5 * self.misfit_rounding(at), limit / 2)
        elif self.metric and at.norm:
            stretch = at.length / max(at.norm, limit)
            aim = limit * (1 - min(8 * eps * max(stretch * stretch, 1.0), rtol / 4))
        else:
            aim = limit
        return max(aim, self.least_constraint * (1 + 3 * eps))

    def raises_aim(self, at: Iterate, multiplier: float) -> bool:
        """Hear of a stationary point, since the aim cannot lie below the constraint's minimum."""
        is_minimum = multiplier == self.constraint_alone and self.is_feasible(at)
        if is_news := is_minimum and self.constraint(at) > self.least_constraint:
            self.least_constraint = self.constraint(at)
        return is_news

    # Progress

    def start(self) -> PrimalDual:
        """Where the last method ended, or else the point of the box that is nearest to x0."""
        if self.latest is not None:
            return self.latest
        self.require_products(2)
        at = self.measure(self.box.project(self.space.zeros()))
        is_feasible = self.is_feasible(at)
        if is_feasible and not (self.has_noise or self.metric):
            self.least_constraint = at.norm
        return self.record(at, self.objective_alone if is_feasible else self.constraint_alone)

    def record(self, at: Iterate, multiplier: float) -> PrimalDual:
        """Hear of a point in the box."""

        def rank(point: Iterate) -> tuple[float, float]:
            return 0.0 if self.is_feasible(point) else self.constraint(point), self.objective(point)

        self.latest = PrimalDual(at, multiplier)
        if self.best is None or rank(at) <= rank(self.best.at):
            self.best = self.latest
        return self.latest

    def relative(self, residual: float, at: Iterate, multiplier: float) -> float:
        """A residual with ``weights``, over ‖Kᵀb‖ or, where that has no weight, over ‖M‖‖y‖."""
        a, c = weights(multiplier)
        return residual / (a * self.g_norm or c * self.M_norm * at.length or 1.0)

    def note(self, phase: str, at: Iterate, multiplier: float, residual: float) -> None:
        relative = self.relative(residual, at, multiplier)
        self.run.note(
            phase, multiplier * self.multiplier_unit, residual=relative, norm=at.norm * self.unit
        )
