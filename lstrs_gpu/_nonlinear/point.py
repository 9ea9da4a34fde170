"""An iterate, and what is known of f there."""

from __future__ import annotations

from typing import NamedTuple

from .._backends import libraries
from .._backends.vectors.space import Array, Space
from .._trs.box.box import Box


class Point(NamedTuple):
    x: Array
    value: float
    gradient: Array
    #: The norm to which ``gtol`` applies.
    gradient_norm: float
    #: With bounds, the mask of the variables that are not held on one.
    free: Array | None = None

    def restrict(self, v: Array) -> Array:
        """v on the free variables. On the others it need not be finite."""
        if self.free is None:
            return v
        return libraries.namespace_of(v).where(self.free > 0, v, self.free)


def point_at(space: Space, box: Box | None, x: Array, value: float, gradient: Array) -> Point:
    """With bounds, its norm is that of the projected gradient."""
    if box is None:
        return Point(x, value, gradient, space.norm(gradient))
    point = Point(x, value, gradient, 0.0, box.free(x, gradient))
    return point._replace(gradient_norm=space.norm(point.restrict(gradient)))


class CurvatureTolerance(NamedTuple):
    """How far below zero an eigenvalue may lie: absolutely, and as a share of ‖H‖."""

    absolute: float
    relative: float

    def at(self, hessian_norm: float) -> float:
        return min(self.absolute, self.relative * hessian_norm)
