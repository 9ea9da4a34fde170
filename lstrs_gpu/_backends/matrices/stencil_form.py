"""A stencil as the backends see it, and its product on the plain array API."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..vectors.space import Array, Space

Box = tuple[slice, ...]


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
    taps: tuple[tuple[tuple[int, ...], float], ...]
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

    def boxes(self, shift: tuple[int, ...]) -> Iterator[tuple[Box, Box]]:
        """The blocks of points that one tap writes, each with the block that it reads."""
        for spans in itertools.product(*map(_spans, self.grid, shift, self.boundaries)):
            written, read = zip(*spans, strict=True)
            yield written, read

    @cached_property
    def _pieces(self) -> list[tuple[Box, Box, float]]:
        return _pieces_of(dataclasses.replace(self, diagonal=None, couplings=()))

    def multiply(self, space: Space, v: Array) -> Array:
        xp = space.xp
        product = self.centre * v
        if self.diagonal is not None:
            product += self.diagonal * v
        product, field = xp.reshape(product, self.grid), xp.reshape(v, self.grid)
        for written, read, weight in self._pieces:
            product[written] += weight * field[read]
        for shift, values in self.couplings:
            values = xp.reshape(values, self.grid)
            for written, read in self.boxes(shift):
                product[written] += values[written] * field[read]
                product[read] += values[written] * field[written]
        return xp.reshape(product, (self.n,))


@lru_cache(maxsize=8)
def _pieces_of(form: StencilForm) -> list[tuple[Box, Box, float]]:
    """Kept, because ``Stencil.matvec`` makes a new form for every product."""
    return [(*pair, weight) for shift, weight in form.taps for pair in form.boxes(shift)]
