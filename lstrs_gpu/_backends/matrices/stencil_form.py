"""A stencil as the backends see it, and its product on the plain array API."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..vectors.space import Array, Space

Box = tuple[slice, ...]
Taps = tuple[tuple[tuple[int, ...], float], ...]


def landing(position: int, extent: int, boundary: str) -> int | None:
    """The grid point that stands in for ``position``, or None where the value is zero."""
    if boundary == "periodic":
        return position % extent
    if boundary == "neumann":
        position %= 2 * extent
        return min(position, 2 * extent - 1 - position)
    return position if 0 <= position < extent else None


def _spans(extent: int, shift: int, boundary: str) -> list[tuple[slice, slice]]:
    """Pairs of points written and points read, along one axis."""
    first, last = min(max(-shift, 0), extent), max(min(extent - shift, extent), 0)
    spans = [(slice(first, last), slice(first + shift, last + shift))] if first < last else []
    for point in (*range(first), *range(last, extent)):
        source = landing(point + shift, extent, boundary)
        if source is not None:
            spans.append((slice(point, point + 1), slice(source, source + 1)))
    return spans


def flat_indices(box: Box, grid: tuple[int, ...]) -> np.ndarray:
    indices = np.zeros(1, dtype=np.int64)
    for span, extent in zip(box, grid, strict=True):
        indices = np.add.outer(indices * extent, np.arange(span.start, span.stop)).ravel()
    return indices


@dataclass(frozen=True)
class StencilForm:
    grid: tuple[int, ...]
    boundaries: tuple[str, ...]
    #: The shift and weight of each neighbour, the centre left out.
    taps: Taps
    centre: float
    #: Added to ``centre``: one value for each point, flat and on the device.
    diagonal: Array | None
    #: Shifts with one such value for each point p: A[p, p + shift], and its mirror image.
    couplings: tuple[tuple[tuple[int, ...], Array], ...] = ()

    @property
    def n(self) -> int:
        return math.prod(self.grid)

    def flat_shift(self, shift: tuple[int, ...]) -> int:
        return sum(step * math.prod(self.grid[axis + 1 :]) for axis, step in enumerate(shift))

    def offset_between(self, written: Box, read: Box) -> int:
        """How far, in the flat vector, the second block lies beyond the first."""
        offset = 0
        for extent, one, other in zip(self.grid, written, read, strict=True):
            offset = offset * extent + other.start - one.start
        return offset

    def boxes(self, shift: tuple[int, ...]) -> Iterator[tuple[Box, Box]]:
        """The blocks of points that one tap writes, each with the block that it reads."""
        for spans in itertools.product(*map(_spans, self.grid, shift, self.boundaries)):
            written, read = zip(*spans, strict=True)
            yield written, read

    @cached_property
    def pieces(self) -> list[tuple[Box, Box, float]]:
        """The blocks that all taps write and read, each with the tap's weight."""
        return _pieces_of(self.grid, self.boundaries, self.taps)

    def multiply(self, space: Space, v: Array) -> Array:
        xp = space.xp
        product = self.centre * v
        if self.diagonal is not None:
            product += self.diagonal * v
        product, field = xp.reshape(product, self.grid), xp.reshape(v, self.grid)
        for written, read, weight in self.pieces:
            product[written] += weight * field[read]
        for shift, values in self.couplings:
            values = xp.reshape(values, self.grid)
            for written, read in self.boxes(shift):
                product[written] += values[written] * field[read]
                product[read] += values[written] * field[written]
        return xp.reshape(product, (self.n,))

    def absolute_product(self, space: Space, v: Array, added: Array | float = 0.0) -> Array:
        """|A| v, where A has ``added`` on its diagonal too.

        It is too large only where two taps of opposite sign land on the same neighbour.
        """
        xp = space.xp
        diagonal = space.zeros(self.n) + self.centre + added
        if self.diagonal is not None:
            diagonal += self.diagonal
        diagonal, field = xp.reshape(diagonal, self.grid), xp.reshape(v, self.grid)
        product = space.zeros(*self.grid)
        for written, read, weight in self.pieces:
            if written == read:
                diagonal[written] += weight
            else:
                product[written] += abs(weight) * field[read]
        for shift, values in self.couplings:
            sizes = xp.abs(xp.reshape(values, self.grid))
            for written, read in self.boxes(shift):
                product[written] += sizes[written] * field[read]
                product[read] += sizes[written] * field[written]
        product += xp.abs(diagonal) * field
        return xp.reshape(product, (self.n,))

    def least_row_sum(self, low: float, high: float) -> float:
        """At most the smallest absolute row sum, for constant taps.

        The centre plus the diagonal lies between ``low`` and ``high``.
        """
        centre = max(low, -high, 0.0)
        if not self.taps:
            return centre
        weights = [weight for _, weight in self.taps]
        steps = zip(*(shift for shift, _ in self.taps), strict=True)
        is_long = all(2 * max(map(abs, s)) < m for s, m in zip(steps, self.grid, strict=True))
        # Of two opposite taps along a long enough axis, one lands on a neighbour of its own.
        straight = sum(abs(w) for shift, w in self.taps if shift.count(0) == len(shift) - 1)
        neighbours = straight / 2 if is_long else 0.0
        if "neumann" not in self.boundaries:
            return centre + neighbours
        # A mirror moves weights from one entry of a row to another, where they may cancel.
        moved = sum(map(abs, weights)) if "dirichlet" in self.boundaries else 0.0
        if min(weights) < 0 < max(weights):
            return max(0.0, low + sum(weights) - moved, -high - sum(weights) - moved)
        return neighbours


@lru_cache(maxsize=8)
def _pieces_of(
    grid: tuple[int, ...], boundaries: tuple[str, ...], taps: Taps
) -> list[tuple[Box, Box, float]]:
    """Kept, because ``Stencil.matvec`` makes a new form for every product."""
    form = StencilForm(grid, boundaries, taps, 0.0, None)
    return [(*pair, weight) for shift, weight in taps for pair in form.boxes(shift)]
