"""Sizes of rows and columns, by which each equation and each unknown is tested on its own."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

from .._backends.vectors.space import Array, Space

#: Unknowns whose units lie within this factor count as even. New units would gain them little.
EVEN = 32.0


class Sizes:
    """One size for each unknown, computed only when a bound on them does not suffice."""

    def __init__(self, space: Space, compute: Callable[[], Array], least: float = 0.0) -> None:
        #: ``least`` is at most ``smallest``, and is known at no cost.
        self._space, self.values, self.least = space, compute, least

    @cached_property
    def _range(self) -> tuple[float, float, float]:
        space, values = self._space, self.values()
        smallest, largest = smallest_entry(space, values), space.largest_entry(values)
        nonzero = smallest or smallest_entry(space, without_zeros(space, values, largest))
        return smallest, nonzero, largest

    @property
    def smallest(self) -> float:
        return self._range[0]

    @property
    def smallest_nonzero(self) -> float:
        """It is 0 if all are."""
        return self._range[1]

    @property
    def largest(self) -> float:
        return self._range[2]

    @property
    def spread(self) -> float:
        return self.largest / self.smallest_nonzero if self.largest else 1.0

    def relative(self) -> Array:
        """Over the largest, as a new vector."""
        return self.values() / (self.largest or 1.0)

    def as_units(self) -> Array:
        """The nearest powers of two below ``relative``, which change no digit. Zero becomes 1."""
        space, xp = self._space, self._space.xp
        sizes = without_zeros(space, self.relative(), 1.0) + space.tiny**0.25
        return 2.0 ** xp.floor(xp.log2(sizes))


class Ones(Sizes):
    """Those of the Euclidean norm."""

    _range = 1.0, 1.0, 1.0

    def __init__(self, space: Space) -> None:
        super().__init__(space, lambda: space.zeros() + 1.0, 1.0)


class RowSizes(Sizes):
    """A's absolute row sums, with those of the metric. Row i has the size sᵢ = aᵢ + |μ|·mᵢ."""

    def __init__(
        self, space: Space, compute: Callable[[], Array], least: float, metric: Sizes
    ) -> None:
        super().__init__(space, compute, least)
        self.metric = metric

    def least_at(self, multiplier: float) -> float:
        """At most min(s), at no cost."""
        return self.least + abs(multiplier) * self.metric.least

    def smallest_at(self, multiplier: float) -> float:
        """At most min(s)."""
        return self.smallest + (multiplier and abs(multiplier) * self.metric.smallest)

    def largest_at(self, multiplier: float) -> float:
        """At least max(s)."""
        return self.largest + (multiplier and abs(multiplier) * self.metric.largest)

    def weights(self, multiplier: float) -> Array:
        """s over ``largest_at``, as a new vector."""
        share = self.largest / (total := self.largest_at(multiplier) or 1.0)
        weights = self._space.scale(self.relative(), share)
        if not multiplier:
            return weights
        return weights + self.metric.relative() * (abs(multiplier) * self.metric.largest / total)


def smallest_entry(space: Space, v: Array) -> float:
    return space.ranks.smallest(float(space.xp.min(v)) if space.n else math.inf)


def without_zeros(space: Space, sizes: Array, stand_in: float) -> Array:
    return space.xp.where(sizes > 0, sizes, sizes + stand_in)
