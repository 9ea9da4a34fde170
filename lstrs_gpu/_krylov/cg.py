"""Preconditioned conjugate gradients on B y = r (Hestenes and Stiefel, 1952).

    p ← P r + (rᵀP r / the last rᵀP r)·p,    a = rᵀP r / pᵀB p,    y ← y + a·p,    r ← r − a·B p

The scalars stay on the device, so steps can be queued, and the host then looks at all of theirs at
once. After a pᵀB p that is not positive, the steps that are still queued change neither p nor r.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from .._backends.vectors.space import Array, Product, Scalar, Space
from .._result import Halt, Status

#: The most steps between two looks.
STEPS_PER_LOOK = 8
# The stored residual is brought back to length 1 below this, so that float32 cannot underflow.
_SHORTEST = 1e-6


class NotDefinite(Exception):
    """The preconditioner is not positive definite, or so poor that it had better be left out."""


class Image(NamedTuple):
    """B p as weights and vectors that one sweep can add up, and pᵀB p."""

    weights: list[float]
    vectors: list[Array]
    curvature: Scalar


class ConjugateGradients:
    def __init__(
        self,
        space: Space,
        multiply: Callable[[Array], Image],
        residual: Array,
        precondition: Product | None = None,
        goal: float = 0.0,
        solution: Array | None = None,
    ) -> None:
        """It takes over ``residual``, a unit vector, and ends once ‖r‖ is within ``goal``.

        It keeps y only if it is given a ``solution`` to add to.
        """
        self._space, self._multiply, self._precondition = space, multiply, precondition
        self._residual, self.goal, self.solution = residual, goal, solution
        #: The stored r is the true one over this, and the stored p is due to be divided by that.
        self._unit = self._shrinkage = 1.0
        #: rᵀP r, pᵀB p and ‖r‖ of each step since the last look, and the first two of the latest.
        self._queued: list[Scalar] = []
        self._last: tuple[Scalar, Scalar] = 1.0, 1.0
        #: p, and for each step the multiple of its p that it added to y.
        self.direction: Array | None = None
        self.weights: list[float] = []
        #: ‖r‖, and yᵀB y.
        self.size, self.energy = 1.0, 0.0
        #: False once ``direction`` has no positive curvature, which ends the iteration.
        self.is_curved = True

    @property
    def steps(self) -> int:
        return len(self.weights)

    @property
    def has_ended(self) -> bool:
        return self.size <= self.goal or not self.is_curved

    def step(self) -> bool:
        """Take one step and look at it. Gives ``is_curved``."""
        self._queue_step()
        self.look()
        return self.is_curved

    def queue(self, count: int, is_costly: bool) -> None:
        """Up to so many steps. If one too many ``is_costly``, each is looked at before the next."""
        space = self._space
        for _ in range(count):
            self._queue_step()
            if is_costly or space.on_host or space.ranks.count > 1:
                self.look()
                if self.has_ended:
                    return

    def _queue_step(self) -> None:
        space, residual = self._space, self._residual
        solved = self._precondition(residual) if self._precondition else residual
        (slope,) = space.dots(residual, solved)
        if isinstance(slope, float):
            self._require_definite(slope)
        if self.direction is None:
            self.direction = space.copy(solved)
        else:
            last_slope, last_curvature = self._last
            factors = [(self._shrinkage, slope, last_slope), (1.0, last_curvature, last_curvature)]
            self.direction = space.combine_quotients(
                factors, [self.direction, solved], out=self.direction
            )[0]
        del solved
        weights, vectors, curvature = self._multiply(self.direction)
        one = (1.0, 1.0, 1.0)
        factors = [one, *((-weight, slope, curvature) for weight in weights)]
        self._residual, size = space.combine_quotients(factors, [residual, *vectors], out=residual)
        if (y := self.solution) is not None:
            factors = [one, (self._unit, slope, curvature)]
            self.solution = space.combine_quotients(factors, [y, self.direction], out=y)[0]
        self._last, self._shrinkage = (slope, curvature), 1.0
        self._queued += [slope, curvature, size[0]]

    def look(self, *others: Scalar) -> list[float]:
        """Go through the queued steps in order, with one wait. It also fetches the ``others``."""
        scalars, self._queued = [*self._queued, *others], []
        if not all(isinstance(scalar, float) for scalar in scalars):
            on_device = [scalar for scalar in scalars if not isinstance(scalar, float)]
            fetched = iter(self._space.fetch(on_device).tolist())
            scalars = [one if isinstance(one, float) else next(fetched) for one in scalars]
        count, size = len(scalars) - len(others), 1.0
        for first in range(0, count, 3):
            slope, curvature, size = scalars[first : first + 3]
            self._require_definite(slope)
            if not math.isfinite(curvature):
                raise Halt(Status.NOT_FINITE)
            self.is_curved = curvature > 0
            if self.is_curved:
                self.weights.append(slope / curvature * self._unit)
                self.size = size * self._unit
                self.energy += self.weights[-1] * slope * self._unit
            if self.has_ended:
                return scalars[count:]
        if size < _SHORTEST:
            self._residual = self._space.divide(self._residual, size)
            self._unit, self._shrinkage = self.size, size
        return scalars[count:]

    def _require_definite(self, slope: float) -> None:
        if self._precondition and not 0 < slope < math.inf:
            raise NotDefinite
