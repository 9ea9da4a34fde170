"""Multigrid in the CUDA kernels: levels on grids and on matrices, and a V-cycle on small ones."""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np
import scipy.sparse

from ..multigrid.grid import Grid
from ..multigrid.levels import Level
from ..vectors.space import Array
from .launch import Kernels, addresses, by_value
from .rows import RowSweeper, device_csr
from .sources import CSR_LEVEL, GRID
from .space import CudaSpace

# One block takes about as long for a level of this many cells or entries, or for a dense solve of
# this order, as the host does to launch it. These are estimates.
_MOST_CELLS_IN_BLOCK, _MOST_ENTRIES_IN_BLOCK, LARGEST_DENSE_IN_BLOCK = 2048, 16384, 512


class CudaLevel(Level):
    space: CudaSpace
    coarse_size: int
    #: The module whose ``v_cycle`` takes such a level.
    files: tuple[str, ...]
    #: That module's ``Level`` as 64-bit words, if one block is to run it.
    block_words: list[int] | None = None

    def coarse_vector(self) -> Array:
        return cupy.empty((self.coarse_size,), dtype=self.space.dtype)


class CudaGridLevel(CudaLevel):
    files = GRID

    def __init__(self, space: CudaSpace, grid: Grid, paired: tuple[bool, ...]) -> None:
        self.space = space
        self.coarse_shape = tuple(-(-m // (1 + p)) for m, p in zip(grid.shape, paired, strict=True))
        self.coarse_size = math.prod(self.coarse_shape)
        # An axis has up to twice as many faces as the grid has cells.
        self._kernels = Kernels(GRID, space.precision, np.int32 if space.n < 2**29 else np.int64)
        self._arrays = [space.adopt(array) for array in (*grid.faces, grid.mass)]
        *faces, mass = addresses(self._arrays)
        axes = [(0, 0, 1, 0)] * (3 - len(paired))
        axes += zip(map(int, grid.periodic), map(int, paired), grid.shape, faces, strict=True)
        packed = b"".join(struct.pack("iiqq", *axis) for axis in axes)
        words = [*np.frombuffer(packed, np.int64).tolist(), mass]
        self._level = by_value(words, np.int64, len(words))
        if space.n <= _MOST_CELLS_IN_BLOCK:
            self.block_words = words

    def relax(self, b: Array, x: Array | None, weight: float) -> Array:
        out, factor = self.space.empty(), self.space.precision(weight)
        self._kernels.launch("relax", out.size, self._level, b, x, factor, out)
        return out

    def restrict(self, b: Array, x: Array) -> Array:
        coarse = self.coarse_vector()
        self._kernels.launch("restrict_residual", coarse.size, self._level, b, x, coarse)
        return coarse

    def prolong(self, x: Array, correction: Array) -> Array:
        self._kernels.launch("prolong", x.size, self._level, x, correction)
        return x


class CudaMatrixLevel(CudaLevel):
    """``MatrixLevel``, with each update in the launch of its product."""

    files = CSR_LEVEL

    def __init__(self, space: CudaSpace, matrix: Any, interpolation: Any) -> None:
        self.space, self.coarse_size = space, interpolation.shape[1]
        parts = [scipy.sparse.csr_array(m) for m in (matrix, interpolation, interpolation.T)]
        small = max(space.n, *(part.nnz for part in parts)) <= _MOST_ENTRIES_IN_BLOCK
        for part in parts if small else ():
            part.indptr, part.indices = part.indptr.astype(np.int32), part.indices.astype(np.int32)
        uploaded = [device_csr(space, part) for part in parts]
        self._matrix, self._up, self._down = (RowSweeper(space, m, CSR_LEVEL) for m in uploaded)
        self._weights = 1 / cupy.maximum(self._matrix.row_sums(), space.tiny)
        if small:
            self._residual = space.empty()
            words = [word for m in uploaded for word in (m.shape[0], *addresses(m[:3]))]
            self.block_words = words + addresses([self._weights, self._residual])

    def relax(self, b: Array, x: Array | None, weight: float) -> Array:
        if x is None:
            return self.space.relax(b, None, None, self._weights, weight)
        out = self.space.empty()
        self._matrix.launch("relax", x, x, b, self._weights, self.space.precision(weight), out)
        return out

    def restrict(self, b: Array, x: Array) -> Array:
        residual = self.space.empty()
        self._matrix.launch("product_add", x, x, self.space.precision(-1), b, residual)
        return self._down.multiply(residual)

    def prolong(self, x: Array, correction: Array) -> Array:
        self._up.launch("product_add", correction, correction, self.space.precision(1), x, x)
        return x


class BlockCycle:
    """The small levels at the end of a V-cycle, and its dense solve, in one launch."""

    def __init__(
        self,
        space: CudaSpace,
        levels: Sequence[Level],
        inverse: np.ndarray,
        weights: Sequence[float],
    ) -> None:
        #: The levels that it has taken over.
        self.levels: list[CudaLevel] = []
        self._vectors: list[Array] = []
        table: list[int] = []
        for level in reversed(levels):
            alike = isinstance(level, type(levels[-1]))
            if not (alike and isinstance(level, CudaLevel) and level.block_words):
                break
            own = [level.space.empty(), level.coarse_vector(), level.coarse_vector()]
            self.levels.insert(0, level)
            self._vectors += own
            table[:0] = level.block_words + addresses(own)
        self._kernels = Kernels(self.levels[0].files if self.levels else GRID, space.precision)
        self._arguments = (
            *(np.int32(len(self.levels)), cupy.asarray(np.array(table or [0], np.int64))),
            *(np.int32(len(weights)), space.adopt(np.array(weights))),
            *(np.int32(len(inverse)), space.adopt(inverse.T)),
        )

    def __call__(self, b: Array) -> Array:
        x = cupy.empty(b.shape, dtype=b.dtype)
        self._kernels.launch("v_cycle", 1, *self._arguments, b, x)
        return x
