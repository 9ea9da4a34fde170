"""A level of the geometric multigrid in the CUDA kernels."""

from __future__ import annotations

import math

import cupy
import numpy as np

from ..multigrid.grid import Grid
from ..multigrid.levels import GridLevel
from ..vectors.space import Array
from .launch import Kernels
from .sources import GRID
from .space import CudaSpace


class CudaGridLevel(GridLevel):
    space: CudaSpace

    def __init__(self, space: CudaSpace, grid: Grid, paired: tuple[bool, ...]) -> None:
        super().__init__(space, grid, paired)
        missing, self._kernels = 3 - len(paired), Kernels(GRID, space.precision)
        axes = [(1, 0, 0)] * missing + list(zip(grid.shape, grid.periodic, paired, strict=True))
        self._axes = cupy.asarray(np.array(axes, np.int64))
        arrays = map(space.adopt, (*[grid.mass] * missing, *grid.faces, grid.mass))
        self._cells = (self._axes, np.int32(len(paired)), *arrays)

    def relax(self, b: Array, x: Array | None, weight: float) -> Array:
        out, terms = self.space.empty(), (np.int32(x is not None), np.float64(weight))
        self._kernels.launch("relax", out.size, *self._cells, b, b if x is None else x, *terms, out)
        return out

    def restrict(self, b: Array, x: Array) -> Array:
        coarse = cupy.empty((math.prod(self.coarse_shape),), dtype=self.space.dtype)
        self._kernels.launch("restrict_residual", coarse.size, *self._cells, b, x, coarse)
        return coarse

    def prolong(self, x: Array, correction: Array) -> Array:
        self._kernels.launch("prolong", x.size, self._axes, x, correction)
        return x
