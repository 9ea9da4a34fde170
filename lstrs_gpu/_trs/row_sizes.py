"""The absolute row sums of a matrix, computed only when a bound on them does not suffice."""

from __future__ import annotations

import math
from functools import cached_property

from .._backends.matrices.operator import Operator
from .._backends.vectors.space import Array


class RowSizes:
    def __init__(self, operator: Operator) -> None:
        assert operator.row_sums is not None
        self._space, self.sums = operator.space, operator.row_sums
        #: At most ``smallest``, and known at no cost.
        self.least = operator.least_row_sum

    @cached_property
    def _range(self) -> tuple[float, float]:
        space, sums = self._space, self.sums()
        smallest = space.ranks.smallest(float(space.xp.min(sums)) if space.n else math.inf)
        return smallest, space.largest_entry(sums)

    @property
    def smallest(self) -> float:
        return self._range[0]

    @property
    def largest(self) -> float:
        return self._range[1]

    @cached_property
    def smallest_nonzero(self) -> float:
        """Of the rows that are not all zero, or 0 if there are none."""
        if self.smallest:
            return self.smallest
        space, xp, sums = self._space, self._space.xp, self.sums()
        sums = xp.where(sums > 0, sums, sums + self.largest)
        return space.ranks.smallest(float(xp.min(sums)) if space.n else math.inf)

    def weights(self, multiplier: float) -> Array:
        """sᵢ/max(s), for sᵢ = |μ| + Σⱼ|aᵢⱼ|, as a new vector."""
        total = self.largest + abs(multiplier) or 1.0
        share = self.largest / total
        return self._space.divide(self.sums(), self.largest) * share + abs(multiplier) / total
