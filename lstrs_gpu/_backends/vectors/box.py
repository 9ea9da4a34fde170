"""The sweeps of a box lower ≤ x ≤ upper on the array API: the reference for the fused ones."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .space import Array, Scalar, Space


class BoxSweeps:
    """``Box`` says what each of them means."""

    def __init__(self, space: Space, lower: Array, upper: Array) -> None:
        self.space, self.lower, self.upper = space, lower, upper
        self.zero = space.zeros(1)
        self.one = self.zero + 1.0

    def project(self, x: Array) -> Array:
        xp = self.space.xp
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def unless_held(self, x: Array, gradient: Array, values: Array | None) -> Array:
        """The values, or ones; but zero where x lies on a bound and the gradient pushes outward."""
        xp = self.space.xp
        is_held = xp.logical_or(
            xp.logical_and(x <= self.lower, gradient >= 0),
            xp.logical_and(x >= self.upper, gradient <= 0),
        )
        return xp.where(is_held, self.zero, self.one if values is None else values)

    def ahead(self, direction: Array) -> Array:
        return self.space.xp.where(direction > 0, self.upper, self.lower)

    def room(self, x: Array, direction: Array) -> Array:
        return self.space.xp.abs(self.ahead(direction) - x)

    def unblocked(self, x: Array, direction: Array) -> Array:
        return self.space.xp.where(self.room(x, direction) > 0, direction, self.zero)

    def breakpoints(self, x: Array, direction: Array) -> Array:
        """For each variable, the t at which x + t·direction meets its bound."""
        xp, room = self.space.xp, self.room(x, direction)
        speed = xp.abs(direction)
        # Dividing by no less than this cannot overflow.
        meets = speed > room * (4 / self.space.huge)
        return xp.where(meets, room / xp.where(meets, speed, self.one), self.one * math.inf)

    def advance(self, x: Array, direction: Array, length: float) -> Array:
        has_arrived = self.breakpoints(x, direction) <= length * (1 + 2 * self.space.eps)
        moved = self.project(x + length * direction)
        return self.space.xp.where(has_arrived, self.ahead(direction), moved)

    def split_gradient(
        self, x: Array, gradient: Array, free: Array
    ) -> tuple[Array, Sequence[Scalar]]:
        length, nearest = self.space.length, self.project(x)
        outside, projected = length(x - nearest), self.unless_held(nearest, gradient, gradient)
        del nearest
        whole, held_back = length(projected), length(projected - free * projected)
        residual = free * gradient
        return residual, (length(residual), held_back, whole, outside)
