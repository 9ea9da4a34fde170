"""The trust-region loop within bounds (after Lin and Moré, SIAM J. Optim. 9, 1999).

A projected Cauchy step chooses the free variables, the subproblem is solved on those, and a
projected search brings its solution into the box.
"""

from __future__ import annotations

import math
from typing import Any

from .._backends.vectors.space import Array, Product
from .._driver.model import Model, NegativeCurvature, Step
from .._result import Status
from .._trs.box.box import Box
from .._trs.box.quadratic import BoxQuadratic, Trial
from .descent import Descent, Limits
from .hessians import Hessians
from .point import Point
from .products import MeasuredProducts
from .subproblems import Certified, Subproblems, UnusableHessian

# The most faces on which one step is sought, and the most probes for a feasible way down.
_MOST_FACES, _MOST_PROBES = 8, 32
# A further face is not worth a subproblem once one has added less than this share of the gain.
_LEAST_SHARE = 0.01


class BoxModel:
    """The quadratic model at one point. Only the point's free variables move."""

    def __init__(self, box: Box, subproblems: Subproblems, hessian: Any, point: Point) -> None:
        self._box, self._space, self._subproblems = box, box.space, subproblems
        self._hessian, self._point, self._movable = hessian, point, point.free
        self.quadratic = BoxQuadratic(box, point.x, point.restrict(point.gradient), self._product())
        #: The subproblem in which every movable variable is free. It serves for any radius.
        self._whole: Model | None = None

    def _product(self) -> Product:
        space, movable = self._space, self._movable
        try:
            multiply = self._subproblems.product(self._hessian)
        except UnusableHessian:
            multiply = self._subproblems.product(self._hessian, movable)

        def product(v: Array) -> Array:
            image = self._point.restrict(multiply(v))
            if not math.isfinite(space.norm(image)):
                raise UnusableHessian
            return image

        return product

    def step(self, radius: float, rtol: float, truncated: bool) -> Trial:
        box, quadratic, norm = self._box, self.quadratic, self._subproblems.norm
        descent = norm.steepest_descent(quadratic.centre.gradient)
        trial = quadratic.cauchy_point(descent, radius, norm.length)
        # A Cauchy step that is lost in the rounding of x has left some variables on their bounds.
        free = self._movable if trial is quadratic.centre else box.inside(trial.z)
        for face in range(_MOST_FACES):
            before = trial
            if (path := self._path(before, free, radius, rtol, truncated, face == 0)) is None:
                break
            trial = quadratic.search(before, path)
            inside = box.inside(trial.z)
            if not box.count(free - free * inside):
                break
            if face and before.value - trial.value < -_LEAST_SHARE * trial.value:
                break
            free = inside
        return trial

    def _path(
        self, trial: Trial, free: Array, radius: float, rtol: float, truncated: bool, first: bool
    ) -> Array | None:
        """From the trial point to the subproblem's solution on the free variables."""
        space, norm, centre = self._space, self._subproblems.norm, self.quadratic.centre
        step = trial.z - centre.z
        is_whole = not self._box.count(self._movable - free)
        if not first and 2 * (length := norm.length(step)) <= radius:
            # Far from the boundary, a correction keeps the accuracy that has been reached.
            undone, gradient, room, is_whole = 0.0, trial.gradient, radius - length, False
        else:
            undone, gradient, room = free * step, centre.gradient, radius
            if not is_whole:
                held = step - undone
                gradient = gradient + self.quadratic.product(held)
                room *= math.sqrt(max(1 - (norm.length(held) / radius) ** 2, 0.0))
        size = space.norm(gradient := free * gradient)
        if not (room and size > 0.1 * rtol * self._point.gradient_norm):
            return None
        model = self._whole if is_whole else None
        if model is None:
            face = Point(centre.z, 0.0, gradient, size, free)
            model = self._subproblems.for_steps(self._hessian, face, rtol)
            self._whole = model if is_whole else self._whole
        if isinstance(found := model.step(room, truncated), Status):
            if found is Status.NOT_SYMMETRIC and isinstance(self._hessian, MeasuredProducts):
                # Even the best differences are all error, as for a linear f. Cauchy's step remains.
                return None
            raise UnusableHessian
        return free * space.adopt(found.x) - undone

    def way_down(self, direction: Array, radius: float) -> Trial:
        """The better of the two ways along a direction of negative curvature."""
        quadratic = self.quadratic
        path = direction * (radius / (self._subproblems.norm.length(direction) or 1.0))
        trials = [quadratic.search(quadratic.centre, way) for way in (path, -path)]
        return min(trials, key=lambda trial: trial.value)


class BoundedDescent(Descent):
    def __init__(
        self, hessians: Hessians, subproblems: Subproblems, limits: Limits, box: Box
    ) -> None:
        self.box = box
        #: The model that belongs to a direction of negative curvature.
        self._saddle: BoxModel | None = None
        #: The last x at which the variables on a bound have turned out to offer no way down.
        self._settled: Array | None = None
        super().__init__(hessians, subproblems, limits)

    def _model_for_steps(self) -> Any:
        return BoxModel(self.box, self.subproblems, self.hessians.for_step(self.point), self.point)

    def _propose(self) -> tuple[Array, Step] | None:
        model: Any = self._model
        x, radius = self.point.x, self.radius
        if isinstance(model, NegativeCurvature):
            assert self._saddle is not None
            trial = self._saddle.way_down(model.direction, radius)
            if -trial.value <= self._rounding and self._settled is not x:
                self._settled, self._model = x, None
                return None
        else:
            trial = model.step(radius, self._step_rtol(), self._spares_products)
        step = trial.z - x
        return trial.z, Step(step, -trial.value, min(self.objective.norm.length(step), radius))

    def _curvature(self) -> Certified | NegativeCurvature:
        """Certified on the variables strictly inside, unless there is a feasible way down.

        A variable that rests on a bound with no gradient is probed with them. If the lowest
        eigenvector leaves the box either way, each half of those variables is probed again.
        """
        box, space, point = self.box, self.space, self.point
        inside, movable = box.inside(point.x), box.mask(box.lower < box.upper)
        is_flat = box.mask(
            space.xp.abs(point.gradient) <= max(self.limits.gtol, point.gradient_norm)
        )
        resting = (movable - inside) * is_flat * float(self._settled is not point.x)
        if not box.count(inside + resting):
            return Certified(0.0, False, False)
        probed = point._replace(free=inside + resting)
        hessian, gap = self.hessians.for_certificate(probed, self.limits.curvature)
        waiting, model = [resting], None
        for probes in range(_MOST_PROBES, -1, -1):
            resting = waiting.pop() if waiting and probes else space.zeros()
            if not box.count(inside + resting):
                verdict: Certified | NegativeCurvature = Certified(0.0, False, False)
            else:
                verdict = self.subproblems.certify(
                    hessian, self.limits.curvature, self.hessians.is_costly, inside + resting
                )
            if isinstance(verdict, Certified):
                if waiting and probes:
                    continue
                return verdict._replace(tolerance=verdict.tolerance + gap)
            direction = (inside + resting) * space.adopt(verdict.direction)
            model = model or BoxModel(box, self.subproblems, hessian, probed)
            self._saddle = model
            if not (count := box.count(resting)):
                break
            if -model.way_down(direction, self.radius).value > self._rounding:
                break
            inward = resting * box.mask(box.room(point.x, direction) > 0)
            waiting += [part for part in (inward, resting - inward) if 0 < box.count(part) < count]
        assert isinstance(verdict, NegativeCurvature)
        return verdict._replace(direction=direction)
