"""The box lower ≤ x ≤ upper on a backend: projection, free variables, and steps to its faces.

A set of variables is a mask: a vector of ones and zeros, by which other vectors are multiplied.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

from ..._backends.vectors.space import Array, Space


class Box:
    def __init__(self, space: Space, lower: Array, upper: Array) -> None:
        """The bounds are flat vectors of ``space``, and may be infinite."""
        self.space, self.lower, self.upper = space, lower, upper
        self._zero = space.zeros(1)
        self._one = self._zero + 1.0

    @cached_property
    def width(self) -> Array:
        """upper − lower, or a large number where that would overflow."""
        largest = self._one * (self.space.huge / 4)
        return 2 * self.space.xp.minimum(self.upper / 2 - self.lower / 2, largest)

    def project(self, x: Array) -> Array:
        xp = self.space.xp
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def mask(self, condition: Any) -> Array:
        return self.space.xp.where(condition, self._one, self._zero)

    def count(self, mask: Array) -> int:
        """Over all ranks."""
        return int(self.space.ranks.total(float(self.space.xp.sum(mask)))[0])

    def inside(self, x: Array) -> Array:
        """The variables strictly between their bounds."""
        return self.mask(self.space.xp.logical_and(x > self.lower, x < self.upper))

    def free(self, x: Array, gradient: Array) -> Array:
        """The variables inside, and those that the gradient pulls away from their bound.

        So is one whose gradient is NaN, which a bound must not hide.
        """
        xp = self.space.xp
        is_held = xp.logical_or(
            xp.logical_and(x <= self.lower, gradient >= 0),
            xp.logical_and(x >= self.upper, gradient <= 0),
        )
        return xp.where(is_held, self._zero, self._one)

    def projected_gradient(self, x: Array, gradient: Array) -> Array:
        """Without the entries that lie on a bound and push outward, even infinitely hard."""
        return self.space.xp.where(self.free(x, gradient) > 0, gradient, self._zero)

    def ahead(self, direction: Array) -> Array:
        """The bound towards which each variable moves."""
        return self.space.xp.where(direction > 0, self.upper, self.lower)

    def room(self, x: Array, direction: Array) -> Array:
        """How far each variable may move along the sign of ``direction``."""
        return self.space.xp.abs(self.ahead(direction) - x)

    def reach(self, x: Array, direction: Array) -> float:
        """The largest t that keeps x + t·direction in the box."""
        breakpoints = self._breakpoints(x, direction)
        nearest = float(self.space.xp.min(breakpoints)) if self.space.n else math.inf
        return self.space.ranks.smallest(nearest)

    def advance(self, x: Array, direction: Array, length: float) -> Array:
        """The projection of x + length·direction. What reaches a bound lies exactly on it."""
        has_arrived = self._breakpoints(x, direction) <= length * (1 + 2 * self.space.eps)
        moved = self.project(x + length * direction)
        return self.space.xp.where(has_arrived, self.ahead(direction), moved)

    def _breakpoints(self, x: Array, direction: Array) -> Array:
        """For each variable, the t at which x + t·direction meets its bound."""
        xp, room = self.space.xp, self.room(x, direction)
        speed = xp.abs(direction)
        # Dividing by no less than this cannot overflow.
        meets = speed > room * (4 / self.space.huge)
        return xp.where(meets, room / xp.where(meets, speed, self._one), self._one * math.inf)
