"""A fit within bounds, in scaled units: its box, its constraint, and the best point so far.

With a radius, ½‖Ky − b‖² is minimised subject to yᵀMy ≤ radius². With noise, the two change places.
With a given μ there is no constraint, and the Lagrangian itself is minimised.
Only a diagonal C takes a box to a box, so any other scaling comes here as a metric.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from ..._backends.vectors.space import Array
from ..._result import Halt, Status
from ..box.box import Box
from ..candidate import Candidate
from ..run import Run
from .problem import FitProblem
from .scaled import Iterate, ScaledFit


class PrimalDual(NamedTuple):
    """A point in the box, with real products Kᵀe and Lᵀw for what it gives as Ky − b and Ly."""

    at: Iterate
    multiplier: float


class BoundedFit(ScaledFit):
    box: Box

    def __init__(self, problem: FitProblem, run: Run) -> None:
        assert problem.bounds is not None
        self.problem, self.run, self.bounds, space = problem, run, problem.bounds, problem.space
        run.prove_norm()
        self._diagonal = problem.scaling.diagonal if problem.scaling else None
        ends = self._from_x(self.bounds.lower), self._from_x(self.bounds.upper)
        box = Box(space, space.xp.minimum(*ends), space.xp.maximum(*ends))
        super().__init__(problem, space.norm(box.project(space.zeros())))
        self.box = Box(space, self._in_units(box.lower), self._in_units(box.upper))
        noise = run.target.noise
        self.has_noise = noise is not None
        #: The noise or the radius, whichever is given.
        self.limit = noise / self.misfit_unit if noise else run.radius / self.unit
        self.given_multiplier: float | None = None
        if (given := run.target.multiplier) is not None:
            self.limit, self.given_multiplier = math.inf, self.scaled_multiplier(given)
        #: The constraint is known not to fall below this in the box.
        self.least_constraint = 0.0
        #: The best point so far, and the last. None until a method has begun.
        self.best: PrimalDual | None = None
        self.latest: PrimalDual | None = None
        #: Whether points are kept without their images, to save memory.
        self.is_lean = False
        #: A y to start from, with its μ if that is known.
        self.guess: tuple[Array, float] | None = None
        #: Whether the methods that ignore the bounds are of no use.
        self.needs_bounds = False
        if problem.start is not None:
            y = self._in_units(self._from_x(problem.start))
            self.guess = y, math.nan
            self.needs_bounds = self.box.count(self.box.inside(y)) < space.size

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

    def from_candidate(self, candidate: Candidate) -> Array:
        """The y of a method that ignores the bounds."""
        length = min(self.run.radius * candidate.length / self.unit, self.space.huge)
        return self.space.scale(self.space.copy(candidate.direction), length)

    def to_user(self, y: Array) -> Any:
        return self.problem.restore_x(self.to_x(y))

    def to_x(self, y: Array) -> Array:
        """What lies on a bound here lies exactly on the user's."""
        xp, bounds = self.space.xp, self.bounds
        x, low, high = y * self.unit, bounds.lower, bounds.upper
        if self._diagonal is not None:
            x, keeps_order = x / self._diagonal, self._diagonal > 0
            low, high = xp.where(keeps_order, low, high), xp.where(keeps_order, high, low)
        x = bounds.project(x if self.problem.centre is None else x + self.problem.centre)
        return xp.where(y <= self.box.lower, low, xp.where(y >= self.box.upper, high, x))

    def scaled_multiplier(self, multiplier: float) -> float:
        """From the user's units."""
        scaled = multiplier * self.problem.metric_unit / self.multiplier_unit
        if multiplier and not 1e-300 < scaled < 1e300:
            raise ValueError("multiplier/‖K‖² is beyond the range of floats; rescale the problem")
        return scaled

    def require_products(self, count: int) -> None:
        if self.run.spare_products < count:
            raise Halt(Status.MAX_MATVECS)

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
        if self.given_multiplier is not None:
            return self.lagrangian(at, self.given_multiplier)
        return at.norm if self.has_noise else at.misfit

    def lagrangian(self, at: Iterate, multiplier: float) -> float:
        """The root of twice its value; or for μ = ∞, the norm."""
        if multiplier == math.inf:
            return at.norm
        return math.hypot(at.misfit, math.sqrt(multiplier) * at.norm)

    def is_feasible(self, at: Iterate) -> bool:
        if self.has_noise:
            return at.misfit <= self.limit
        return at.norm <= self.limit * (1 + 8 * self.space.eps) + self.norm_rounding(at.length)

    def aim(self, at: Iterate) -> float:
        """The value to give the constraint: within the limit by its own rounding."""
        eps, rtol, limit = self.space.eps, self.problem.rtol, self.limit
        if self.has_noise:
            aim = max(limit * (1 - rtol / 4) - 5 * self.misfit_rounding(at.length), limit / 2)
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
        """Where the last method ended; or the guess, if it is better than the nearest point."""
        if self.latest is not None:
            return PrimalDual(self.restored(self.latest.at), self.latest.multiplier)
        nearest, guess, self.guess = self.nearest(), self.guess, None
        self.record(*nearest)
        # With μ = ∞ the nearest point is the answer, unless a metric has another.
        is_settled = nearest.multiplier == math.inf and not (self.metric and nearest.at.norm)
        if guess is None or is_settled or self.run.spare_products < 2:
            return nearest
        y, multiplier = self.box.project(guess[0]), guess[1]
        if not self.space.norm(y) < self.space.huge**0.25:
            return nearest
        at = self.measure(y)
        multiplier = self._likely_multiplier(at) if math.isnan(multiplier) else multiplier
        is_better = self.lagrangian(at, multiplier) < self.lagrangian(nearest.at, multiplier)
        return self.record(at, multiplier) if is_better else nearest

    def nearest(self) -> PrimalDual:
        """The point of the box that is nearest to x0."""
        self.require_products(2)
        at = self.measure(self.box.project(self.space.zeros()))
        is_feasible = self.is_feasible(at)
        if is_feasible and not (self.has_noise or self.metric):
            self.least_constraint = at.norm
        multiplier = self.objective_alone if is_feasible else self.constraint_alone
        return PrimalDual(at, self.given_multiplier or multiplier)

    def restored(self, at: Iterate) -> Iterate:
        """With its images, which take products if they were not kept."""
        if at.error is not None:
            return at
        self.require_products(2)
        return self.measure(at.y)

    def _likely_multiplier(self, at: Iterate) -> float:
        """The μ that leaves the least gradient on the variables that are inside their bounds."""
        if self.given_multiplier is not None:
            return self.given_multiplier
        pull = self.box.inside(at.y) * at.norm_gradient
        along, square = self.space.fetch(self.space.dots(pull, at.fit_gradient, pull)).tolist()
        return max(-along / square, 0.0) if square else 0.0

    def record(self, at: Iterate, multiplier: float) -> PrimalDual:
        """Hear of a point in the box."""

        def rank(point: Iterate) -> tuple[float, float]:
            return 0.0 if self.is_feasible(point) else self.constraint(point), self.objective(point)

        without_images = PrimalDual(at._replace(error=None, roughness=None), multiplier)
        self.latest = without_images if self.is_lean else PrimalDual(at, multiplier)
        if self.best is None or rank(at) <= rank(self.best.at):
            self.best = without_images
        return PrimalDual(at, multiplier)
