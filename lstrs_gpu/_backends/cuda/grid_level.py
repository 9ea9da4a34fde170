"""The geometric multigrid in the CUDA kernels: a level, and a V-cycle on the small ones."""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence

import cupy
import numpy as np

from ..multigrid.grid import Grid
from ..multigrid.levels import GridLevel, Level
from ..vectors.space import Array
from .launch import Kernels, addresses, by_value
from .sources import GRID
from .space import CudaSpace

# One block takes about as long for this many cells, or for a dense solve of the second order, as
# the host does for a launch. Both are estimates.
_LARGEST_IN_BLOCK, LARGEST_DENSE_IN_BLOCK = 2048, 512


class CudaGridLevel(GridLevel):
    space: CudaSpace

    def __init__(self, space: CudaSpace, grid: Grid, paired: tuple[bool, ...]) -> None:
        super().__init__(space, grid, paired)
        # An axis has up to twice as many faces as the grid has cells.
        self._kernels = Kernels(GRID, space.precision, np.int32 if space.n < 2**29 else np.int64)
        self._arrays = [space.adopt(array) for array in (*grid.faces, grid.mass)]
        *faces, mass = addresses(self._arrays)
        axes = [(0, 0, 1, 0)] * (3 - len(paired))
        axes += zip(map(int, grid.periodic), map(int, paired), grid.shape, faces, strict=True)
        packed = b"".join(struct.pack("iiqq", *axis) for axis in axes)
        #: grid.cu's ``Level``, as 64-bit words.
        self.words = [*np.frombuffer(packed, np.int64).tolist(), mass]
        self._level = by_value(self.words, np.int64, len(self.words))

    def coarse_vector(self) -> Array:
        return cupy.empty((math.prod(self.coarse_shape),), dtype=self.space.dtype)

    def relax(self, b: Array, x: Array | None, weight: float) -> Array:
        out = self.space.empty()
        self._kernels.launch(
            "relax", out.size, self._level, b, x, self.space.precision(weight), out
        )
        return out

    def restrict(self, b: Array, x: Array) -> Array:
        coarse = self.coarse_vector()
        self._kernels.launch("restrict_residual", coarse.size, self._level, b, x, coarse)
        return coarse

    def prolong(self, x: Array, correction: Array) -> Array:
        self._kernels.launch("prolong", x.size, self._level, x, correction)
        return x


class BlockCycle:
    """The small grid levels at the end of a V-cycle, and its dense solve, in one launch."""

    def __init__(
        self,
        space: CudaSpace,
        levels: Sequence[Level],
        inverse: np.ndarray,
        weights: Sequence[float],
    ) -> None:
        #: The levels that it has taken over.
        self.levels: list[CudaGridLevel] = []
        for level in reversed(levels):
            if not isinstance(level, CudaGridLevel) or level.space.n > _LARGEST_IN_BLOCK:
                break
            self.levels.insert(0, level)
        self._vectors, table = [], []
        for level in self.levels:
            self._vectors.append(
                [level.space.empty(), level.coarse_vector(), level.coarse_vector()]
            )
            table += level.words + addresses(self._vectors[-1])
        self._kernels = Kernels(GRID, space.precision)
        self._arguments = (
            *(np.int32(len(self.levels)), cupy.asarray(np.array(table or [0], np.int64))),
            *(np.int32(len(weights)), space.adopt(np.array(weights))),
            *(np.int32(len(inverse)), space.adopt(inverse.T)),
        )

    def __call__(self, b: Array) -> Array:
        x = cupy.empty(b.shape, dtype=b.dtype)
        self._kernels.launch("v_cycle", 1, *self._arguments, b, x)
        return x
