"""Preconditioned conjugate gradients on B y = r, a step at a time (Hestenes and Stiefel, 1952).

    p ← P r + (rᵀP r / the last rᵀP r)·p,    a = rᵀP r / pᵀB p,    y ← y + a·p,    r ← r − a·B p

Its callers want different things of it, so it keeps no y, and has no rule for stopping.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from .._backends.vectors.space import Array, Product, Space
from .._result import Halt, Status

# The stored residual is brought back to length 1 below this, so that float32 cannot underflow.
_SHORTEST = 1e-6


class NotDefinite(Exception):
    """The preconditioner is not positive definite, or so poor that it had better be left out."""


class Image(NamedTuple):
    """B p as weights and vectors that one sweep can add up, and pᵀB p."""

    weights: list[float]
    vectors: list[Array]
    curvature: float


class ConjugateGradients:
    def __init__(
        self,
        space: Space,
        multiply: Callable[[Array], Image],
        residual: Array,
        precondition: Product | None = None,
    ) -> None:
        """``residual`` is a unit vector, which it takes over."""
        self._space, self._multiply, self._precondition = space, multiply, precondition
        self._residual, self._unit, self._carry = residual, 1.0, 0.0
        #: The last step added ``weight`` times ``direction`` to y.
        self.direction: Array | None = None
        self.weight = 0.0
        #: ‖r‖, and yᵀB y.
        self.size, self.energy = 1.0, 0.0

    def step(self) -> bool:
        """False if ``direction`` has no positive curvature, which ends the iteration."""
        space, residual = self._space, self._residual
        solved = self._precondition(residual) if self._precondition else residual
        slope = space.dot(residual, solved)
        if self._precondition and not 0 < slope < math.inf:
            raise NotDefinite
        if self.direction is None:
            self.direction = space.copy(solved)
        else:
            factors, terms = [1.0, self._carry * slope], [solved, self.direction]
            self.direction = space.combine_dots(factors, terms, out=self.direction)[0]
            del terms
        del solved
        weights, vectors, curvature = self._multiply(self.direction)
        if not math.isfinite(curvature):
            raise Halt(Status.NOT_FINITE)
        if not curvature > 0:
            return False
        length = slope / curvature
        factors = [1.0, *(-length * weight for weight in weights)]
        self._residual, found = space.combine_dots(factors, [residual, *vectors], out=residual)
        size, self._carry = float(found[0]), 1 / slope
        self.weight, self.size = length * self._unit, size * self._unit
        self.energy += self.weight * slope * self._unit
        if 0 < size < _SHORTEST:
            self._residual = space.divide(self._residual, size)
            self._unit, self._carry = self.size, size / slope
        return True
