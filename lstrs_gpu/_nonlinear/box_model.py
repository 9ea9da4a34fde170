"""A step within bounds (after Lin and Moré, SIAM J. Optim. 9, 1999).

A projected Cauchy step chooses the free variables, the subproblem is solved on those, and a
projected search brings its solution into the box.
"""

from __future__ import annotations

import math
from typing import Any, Protocol

from .._backends.vectors.space import Array, Product
from .._driver.model import Step
from .._result import Status
from .._trs.box.box import Box
from .._trs.box.quadratic import BoxQuadratic, Trial
from .loop import Proposal
from .norms import Norm
from .point import Point
from .products import MeasuredProducts
from .subproblems import UnusableHessian

# The most faces on which one step is sought.
_MOST_FACES = 8
# A further face is not worth a subproblem once one has added less than this share of the gain.
_LEAST_SHARE = 0.01


class BallModel(Protocol):
    def step(self, radius: float, truncated: bool = False) -> Step | Status: ...


class Faces(Protocol):
    """Makes the subproblems on sets of free variables, for a Hessian or for a Jacobian."""

    norm: Norm

    def product(self, hessian: Any, /, free: Array | None = None) -> Product: ...

    def for_steps(
        self, hessian: Any, /, point: Point, rtol: float, offset: Array | None = None
    ) -> BallModel:
        """The point has the model's gradient after a step of ``offset``, on the free variables."""


class BoxModel:
    """The quadratic model at one point. Only the point's free variables move."""

    def __init__(
        self, box: Box, subproblems: Faces, hessian: Any, point: Point, rtol: float = 0.1
    ) -> None:
        self._box, self._space, self._subproblems, self._rtol = box, box.space, subproblems, rtol
        self._hessian, self._point, self._movable = hessian, point, point.free
        self.quadratic = BoxQuadratic(box, point.x, point.restrict(point.gradient), self._product())
        #: The subproblem in which every movable variable is free. It serves for any radius.
        self._whole: BallModel | None = None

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

    def step(self, radius: float, truncated: bool) -> Proposal:
        box, quadratic, norm = self._box, self.quadratic, self._subproblems.norm
        descent = norm.steepest_descent(quadratic.centre.gradient)
        trial = quadratic.cauchy_point(descent, radius, norm.length)
        # A Cauchy step that is lost in the rounding of x has left some variables on their bounds.
        free = self._movable if trial is quadratic.centre else box.inside(trial.z)
        for face in range(_MOST_FACES):
            before = trial
            if (path := self._path(before, free, radius, truncated, face == 0)) is None:
                break
            trial = quadratic.search(before, path)
            inside = box.inside(trial.z)
            if not box.count(free - free * inside):
                break
            if face and before.value - trial.value < -_LEAST_SHARE * trial.value:
                break
            free = inside
        return self._proposal(trial, radius)

    def _proposal(self, trial: Trial, radius: float) -> Proposal:
        centre = self.quadratic.centre
        step = trial.z - centre.z
        length = min(self._subproblems.norm.length(step), radius)
        return Proposal(trial.z, -trial.value, self._space.dot(centre.gradient, step), length)

    def _path(
        self, trial: Trial, free: Array, radius: float, truncated: bool, first: bool
    ) -> Array | None:
        """From the trial point to the subproblem's solution on the free variables."""
        space, norm, centre = self._space, self._subproblems.norm, self.quadratic.centre
        step = trial.z - centre.z
        is_whole, offset = not self._box.count(self._movable - free), None
        if not first and 2 * (length := norm.length(step)) <= radius:
            # Far from the boundary, a correction keeps the accuracy that has been reached.
            undone, gradient, room, is_whole = 0.0, trial.gradient, radius - length, False
            offset = step
        else:
            undone, gradient, room = free * step, centre.gradient, radius
            if not is_whole:
                offset = held = step - undone
                gradient = gradient + self.quadratic.product(held)
                room *= math.sqrt(max(1 - (norm.length(held) / radius) ** 2, 0.0))
        size = space.norm(gradient := free * gradient)
        if not (room and size > 0.1 * self._rtol * self._point.gradient_norm):
            return None
        model = self._whole if is_whole else None
        if model is None:
            face = Point(centre.z, 0.0, gradient, size, free)
            model = self._subproblems.for_steps(self._hessian, face, self._rtol, offset)
            self._whole = model if is_whole else self._whole
        if isinstance(found := model.step(room, truncated), Status):
            if found is Status.NOT_SYMMETRIC and isinstance(self._hessian, MeasuredProducts):
                # Even the best differences are all error, as for a linear f. Cauchy's step remains.
                return None
            raise UnusableHessian
        return free * space.adopt(found.x) - undone

    def way_down(self, direction: Array, radius: float) -> Proposal:
        """The better of the two ways along a direction of negative curvature."""
        quadratic = self.quadratic
        path = direction * (radius / (self._subproblems.norm.length(direction) or 1.0))
        trials = [quadratic.search(quadratic.centre, way) for way in (path, -path)]
        return self._proposal(min(trials, key=lambda trial: trial.value), radius)
