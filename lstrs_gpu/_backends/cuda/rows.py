"""CSR matrices on the device: their statistics, their sweeps, and their bands if they have any."""

from __future__ import annotations

from typing import Any, NamedTuple

import cupy
import numpy as np

from ..matrices.statistics import MatrixStatistics
from ..matrices.stencil_form import StencilForm
from ..vectors.space import Array
from .launch import Kernels
from .operator import Sweeper
from .sources import BLOCK, CSR
from .space import CudaSpace

# A row with more entries than this for each of its threads is shared out, in pieces this long.
_LONG_ROW, _PIECE = 128, 16 * BLOCK
_SAMPLED_ROWS, _MOST_BANDS, _SMALLEST_BANDED = 16, 14, 2048


class DeviceCsr(NamedTuple):
    indptr: Array
    indices: Array
    data: Array
    shape: tuple[int, int]

    def launch(self, space: CudaSpace, name: str, *args: Any) -> None:
        """A kernel with one thread for each entry."""
        self.kernels(space).launch(name, self.data.size, np.int64(self.shape[0]), *self[:3], *args)

    def kernels(self, space: CudaSpace) -> Kernels:
        return Kernels(CSR, space.precision, self.indices.dtype)


def device_csr(space: CudaSpace, matrix: Any) -> DeviceCsr:
    """From SciPy's CSR or any format of CuPy's, copying only what has to change."""
    if isinstance(matrix, DeviceCsr):
        return matrix
    if matrix.format != "csr":
        matrix = matrix.tocsr()
    narrow = matrix.indptr.dtype == np.int32 and matrix.indices.dtype == np.int32
    indptr, indices = (
        cupy.asarray(array, dtype=np.int32 if narrow else np.int64, order="C")
        for array in (matrix.indptr, matrix.indices)
    )
    return DeviceCsr(indptr, indices, space.adopt(matrix.data), matrix.shape)


class RowSweeper(Sweeper):
    def __init__(self, space: CudaSpace, matrix: DeviceCsr, files: tuple[str, ...] = CSR) -> None:
        rows, self._csr = matrix.shape[0], matrix
        # About two entries for each thread, so that neighbouring threads read neighbouring ones.
        lanes = 1 << min(max((matrix.data.size // max(2 * rows, 1)).bit_length() - 1, 0), 5)
        firsts, lasts = matrix.indptr[:-1], matrix.indptr[1:]
        long_rows = cupy.flatnonzero(lasts - firsts > _LONG_ROW * lanes)
        table, spans = [], list[tuple[int, int]]()
        if long_rows.size:
            found = (
                array.get().tolist() for array in (long_rows, firsts[long_rows], lasts[long_rows])
            )
            for row, first, last in zip(*found, strict=True):
                table += [row, len(spans)]
                spans += [(at, min(at + _PIECE, last)) for at in range(first, last, _PIECE)]
        self._spans = cupy.asarray(np.array(spans, np.int64)) if spans else None
        self._pieces = cupy.empty((len(spans) + 1,), dtype=np.float64)
        layout = (np.int32(lanes), np.int64(_LONG_ROW * lanes), np.int64(long_rows.size))
        shared = (cupy.asarray(np.array([*table, 0, len(spans)], np.int64)), self._pieces)
        arguments = (np.int64(rows), *matrix[:3], *layout, *shared)
        kernels = Kernels(files, space.precision, matrix.indices.dtype)
        super().__init__(space, kernels, rows, rows * lanes, *arguments)

    def prepare(self, u: Array) -> None:
        self._sum_long_rows("piece_products", self._csr.indices, self._csr.data, u)

    def _sum_long_rows(self, kernel: str, *arrays: Array) -> None:
        if self._spans is not None:
            count = self._spans.shape[0]
            arguments = (np.int64(count), self._spans, *arrays, self._pieces)
            self.kernels.launch(kernel, count * BLOCK, *arguments)

    def row_sums(self) -> Array:
        """Σⱼ|aᵢⱼ| for each row."""
        sums = cupy.empty((self.rows,), dtype=self.space.dtype)
        self._sum_long_rows("piece_sizes", self._csr.data)
        self.kernels.launch("row_sums", self._threads, *self._matrix, sums)
        return sums


def diagonal_of(space: CudaSpace, matrix: DeviceCsr) -> Array:
    """The rows must be sorted."""
    diagonal = cupy.empty((matrix.shape[0],), dtype=space.dtype)
    matrix.launch(space, "diagonal", diagonal)
    return diagonal


def csr_statistics(space: CudaSpace, matrix: DeviceCsr) -> MatrixStatistics | None:
    """None if the entries are unsorted or repeated."""
    if not matrix.shape[0]:
        return MatrixStatistics(np.inf, 0.0, 0.0, np.inf, smallest_row_sum=np.inf)
    found = cupy.empty((matrix.kernels(space).blocks(matrix.data.size), 3), dtype=np.float64)
    matrix.launch(space, "survey", found)
    diagonal, sums = diagonal_of(space, matrix), RowSweeper(space, matrix).row_sums()
    extremes = [cupy.min(diagonal + cupy.abs(diagonal) - sums), cupy.max(sums), cupy.min(diagonal)]
    bound, row_sum, smallest, least_sum = cupy.stack([*extremes, cupy.min(sums)]).get().tolist()
    largest, asymmetry, disorder = cupy.max(found, axis=0).get().tolist()
    return (
        None
        if disorder
        else MatrixStatistics(bound, row_sum, largest, smallest, asymmetry, least_sum)
    )


def bands_of(space: CudaSpace, matrix: DeviceCsr, room: float) -> StencilForm | None:
    """The matrix as a stencil on a line, if all of it lies on a few well-filled diagonals."""
    if (n := matrix.shape[0]) < _SMALLEST_BANDED or matrix.data.size > 2 * _MOST_BANDS * n:
        return None
    # A golden section falls in step with no grid.
    first = int(0.381966 * n)
    starts = matrix.indptr[first : first + _SAMPLED_ROWS + 1].get()
    if starts[-1] - starts[0] > 2 * _MOST_BANDS * _SAMPLED_ROWS:
        return None
    rows = np.repeat(np.arange(first, first + _SAMPLED_ROWS), np.diff(starts))
    columns = matrix.indices[int(starts[0]) : int(starts[-1])].get()
    offsets = np.unique(np.append(np.abs(columns - rows), 0))
    filled = 1.5 * matrix.data.size >= (2 * offsets.size - 1) * n
    if not filled or offsets.size > _MOST_BANDS or offsets.size * space.vector_bytes > room:
        return None
    bands, missed = space.zeros(offsets.size, n), cupy.zeros((1,), dtype=np.int32)
    wanted = cupy.asarray(offsets.astype(matrix.indices.dtype))
    matrix.launch(space, "split_bands", np.int32(offsets.size), wanted, bands, missed)
    if missed.get()[0]:
        return None
    couplings = tuple(((offset,), bands[k, :]) for k, offset in enumerate(offsets.tolist()))
    return StencilForm((n,), ("dirichlet",), (), 0.0, bands[0, :], couplings[1:])
