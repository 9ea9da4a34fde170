"""One level of a V-cycle: what it must do, and how the plain array API does it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ..vectors.space import Array, Space
from .grid import FIRST, HIGH, LAST, LOW, Grid, along, pair_sums


class Level(ABC):
    """For B x = b. Each method may use up the x that it is given."""

    @abstractmethod
    def relax(self, b: Array, x: Array | None, weight: float) -> Array:
        """x + weight·(b − B x)/(B's absolute row sums). None stands for x = 0."""

    @abstractmethod
    def restrict(self, b: Array, x: Array) -> Array:
        """b − B x on the next level. x is left as it is."""

    @abstractmethod
    def prolong(self, x: Array, correction: Array) -> Array:
        """x plus a correction from the next level."""


class MatrixLevel(Level):
    def __init__(self, space: Any, coarse: Any, matrix: Any, interpolation: Any) -> None:
        self.space = space
        matrix, up, down = (
            scipy.sparse.csr_array(m, dtype=space.precision)
            for m in (matrix, interpolation, interpolation.T)
        )
        self._multiply, self._up, self._down = map(
            lambda where, m: where.product(m), (space, space, coarse), (matrix, up, down)
        )
        self._weights = space.adopt(1 / np.maximum(abs(matrix).sum(axis=1), space.tiny))

    def relax(self, b: Array, x: Array | None, weight: float) -> Array:
        product = None if x is None else self._multiply(x)
        return self.space.relax(b, x, product, self._weights, weight)

    def restrict(self, b: Array, x: Array) -> Array:
        return self._down(self.space.combine((1.0, -1.0), (b, self._multiply(x))))

    def prolong(self, x: Array, correction: Array) -> Array:
        return self.space.axpy(1.0, self._up(correction), x)


class GridLevel(Level):
    def __init__(self, space: Space, grid: Grid, paired: tuple[bool, ...]) -> None:
        self.space, self.grid, self.paired = space, grid, paired
        self.coarse_shape = tuple(-(-m // (1 + p)) for m, p in zip(grid.shape, paired, strict=True))

    @cached_property
    def _conductance(self) -> Array:
        faces, ndim = self.grid.faces, len(self.paired)
        return sum(f[along(ndim, a, LOW)] + f[along(ndim, a, HIGH)] for a, f in enumerate(faces))

    def _residual(self, b: Array, x: Array) -> Array:
        xp, grid = self.space.xp, self.grid
        x = xp.reshape(x, grid.shape)
        residual = xp.reshape(b, grid.shape) - (grid.mass + self._conductance) * x
        for axis, face in enumerate(grid.faces):
            parts = (LOW, HIGH, FIRST, LAST, slice(1, -1))
            low, high, first, last, inner = (along(x.ndim, axis, part) for part in parts)
            if grid.shape[axis] > 1:
                residual[low] += face[inner] * x[high]
                residual[high] += face[inner] * x[low]
            if grid.periodic[axis]:
                residual[first] += face[first] * x[last]
                residual[last] += face[last] * x[first]
        return residual

    def relax(self, b: Array, x: Array | None, weight: float) -> Array:
        xp, shape = self.space.xp, self.grid.shape
        residual = xp.reshape(b, shape) if x is None else self._residual(b, x)
        step = xp.reshape(weight * residual / (self.grid.mass + 2 * self._conductance), (-1,))
        return step if x is None else self.space.axpy(1.0, step, x)

    def restrict(self, b: Array, x: Array) -> Array:
        sums = pair_sums(self._residual(b, x), self.paired)
        return self.space.xp.reshape(sums, (-1,))

    def prolong(self, x: Array, correction: Array) -> Array:
        xp = self.space.xp
        correction = xp.reshape(correction, self.coarse_shape)
        for axis in np.flatnonzero(self.paired).tolist():
            cells = self.space.indices(np.arange(self.grid.shape[axis]) // 2)
            correction = xp.take(correction, cells, axis=axis)
        return self.space.axpy(1.0, xp.reshape(correction, (-1,)), x)


class HaloLevel(Level):
    """A rank's slab of a level. What flows in from other ranks is added to b for a while."""

    def __init__(self, slab: Level, halo: Any) -> None:
        self.slab, self.halo = slab, halo

    @contextmanager
    def _with_inflow(self, b: Array, x: Array) -> Iterator[None]:
        saved = b[self.halo.own_rows]
        self.halo.add_to(b, x)
        yield
        b[self.halo.own_rows] = saved

    def relax(self, b: Array, x: Array | None, weight: float) -> Array:
        if x is None:
            return self.slab.relax(b, x, weight)
        with self._with_inflow(b, x):
            return self.slab.relax(b, x, weight)

    def restrict(self, b: Array, x: Array) -> Array:
        with self._with_inflow(b, x):
            return self.slab.restrict(b, x)

    def prolong(self, x: Array, correction: Array) -> Array:
        return self.slab.prolong(x, correction)
