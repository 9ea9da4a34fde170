"""A grid of cells joined by conductances: a level of the geometric multigrid."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import libraries
from ..vectors.space import Array, Space


@dataclass(frozen=True)
class Grid:
    """(B x)[p] = mass[p]·x[p] + Σ face·(x[p] − x[neighbour]), with zero beyond a wall."""

    #: For each axis, the conductances: one more along that axis than there are cells.
    faces: tuple[Array, ...]
    mass: Array
    periodic: tuple[bool, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        first, *rest = self.faces[0].shape
        return (first - 1, *rest)

    def without_wrap(self) -> Grid:
        """For a slab, whose first axis leads to other ranks."""
        return dataclasses.replace(self, periodic=(False, *self.periodic[1:]))

    def transposed(self, space: Space, order: tuple[int, ...]) -> Grid:
        """With its axes in this order."""
        if order == tuple(range(len(order))):
            return self
        arrays = (*(self.faces[axis] for axis in order), self.mass)
        *faces, mass = (space.adopt(space.xp.permute_dims(array, order)) for array in arrays)
        return Grid(tuple(faces), mass, tuple(self.periodic[axis] for axis in order))

    def dense(self) -> np.ndarray:
        cells = np.arange(math.prod(self.shape)).reshape(self.shape)
        matrix = np.diag(libraries.to_host(self.mass).ravel().astype(np.float64))
        for axis, face in enumerate(map(libraries.to_host, self.faces)):
            low, high = (face[along(face.ndim, axis, part)] for part in (LOW, HIGH))
            matrix[cells, cells] += low.astype(np.float64) + high
            inner = along(face.ndim, axis, slice(None) if self.periodic[axis] else LOW)
            pair = (cells[inner], np.roll(cells, -1, axis)[inner])
            for rows, columns in (pair, pair[::-1]):
                matrix[rows, columns] -= high[inner]
        return matrix


LOW, HIGH, FIRST, LAST = slice(None, -1), slice(1, None), slice(None, 1), slice(-1, None)


def along(dimensions: int, axis: int, part: Any) -> tuple[Any, ...]:
    return tuple(part if other == axis else slice(None) for other in range(dimensions))


def pair_sums(array: Array, paired: tuple[bool, ...]) -> Array:
    """Neighbours added up along the paired axes. An odd one out stays alone."""
    for axis in np.flatnonzero(paired).tolist():
        sums = array[along(array.ndim, axis, slice(None, None, 2))] * 1.0
        if pairs := array.shape[axis] // 2:
            odd = array[along(array.ndim, axis, slice(1, None, 2))]
            sums[along(array.ndim, axis, slice(pairs))] += odd
        array = sums
    return array
