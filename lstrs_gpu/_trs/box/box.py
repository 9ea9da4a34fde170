"""The box lower ≤ x ≤ upper on a backend: projection, free variables, and steps to its faces.

A set of variables is a mask: a vector of ones and zeros, by which other vectors are multiplied.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

from ..._backends.backend import Backend
from ..._backends.vectors.space import Array, Scalar, Space


class Box:
    def __init__(self, space: Space, lower: Array, upper: Array) -> None:
        """The bounds are flat vectors of ``space``, and may be infinite."""
        self.space, self.lower, self.upper = space, lower, upper
        self._sweeps = cast(Backend, space).box_sweeps(lower, upper)
        self._zero, self._one = self._sweeps.zero, self._sweeps.one

    @cached_property
    def width(self) -> Array:
        """upper − lower, or a large number where that would overflow."""
        largest = self._one * (self.space.huge / 4)
        return 2 * self.space.xp.minimum(self.upper / 2 - self.lower / 2, largest)

    def project(self, x: Array) -> Array:
        return self._sweeps.project(x)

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
        return self._sweeps.unless_held(x, gradient, None)

    def projected_gradient(self, x: Array, gradient: Array) -> Array:
        """Without the entries that lie on a bound and push outward, even infinitely hard."""
        return self._sweeps.unless_held(x, gradient, gradient)

    def split_gradient(
        self, x: Array, gradient: Array, free: Array
    ) -> tuple[Array, Sequence[Scalar]]:
        """The gradient on the ``free`` variables, and four lengths for ``Space.fetch``.

        They are its own; those of the projected gradient at the nearest point of the box, on the
        other variables and on all; and the distance from x to that point.
        """
        return self._sweeps.split_gradient(x, gradient, free)

    def ahead(self, direction: Array) -> Array:
        """The bound towards which each variable moves."""
        return self._sweeps.ahead(direction)

    def room(self, x: Array, direction: Array) -> Array:
        """How far each variable may move along the sign of ``direction``."""
        return self._sweeps.room(x, direction)

    def unblocked(self, x: Array, direction: Array) -> Array:
        """The direction, without the variables that have no room to move along it."""
        return self._sweeps.unblocked(x, direction)

    def reach(self, x: Array, direction: Array) -> float:
        """The largest t that keeps x + t·direction in the box."""
        breakpoints = self._sweeps.breakpoints(x, direction)
        nearest = float(self.space.xp.min(breakpoints)) if self.space.n else math.inf
        return self.space.ranks.smallest(nearest)

    def advance(self, x: Array, direction: Array, length: float) -> Array:
        """The projection of x + length·direction. What reaches a bound lies exactly on it."""
        return self._sweeps.advance(x, direction, length)
