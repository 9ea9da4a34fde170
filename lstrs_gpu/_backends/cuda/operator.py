"""CSR matrices and stencils whose Lanczos steps run in the CUDA kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import cupy
import numpy as np

from .. import libraries
from ..operator import Operator
from ..recurrence import Recurrence, ScaledRecurrence
from ..space import Array
from ..stencil_form import StencilForm
from ..survey import Survey
from ..watch import Watch
from .launch import Kernel, blocks_for
from .space import CudaSpace

# As in kernels.cu.
_PRODUCT, _STEP, _REPLAY = map(np.int32, range(3))
_BOUNDARIES = {"dirichlet": 0, "periodic": 1, "neumann": 2}
# A row with more entries than this for each of its threads gets a whole block.
_LONG_ROW = 128


class DeviceCsr(NamedTuple):
    indptr: Array
    indices: Array
    data: Array
    shape: tuple[int, int]


def device_csr(space: Any, matrix: Any) -> DeviceCsr:
    """From SciPy's CSR or any format of CuPy's, copying only what has to change."""
    if matrix.format != "csr":
        matrix = matrix.tocsr()
    narrow = matrix.indptr.dtype == np.int32 and matrix.indices.dtype == np.int32
    indptr, indices = (
        cupy.asarray(array, dtype=np.int32 if narrow else np.int64, order="C")
        for array in (matrix.indptr, matrix.indices)
    )
    return DeviceCsr(indptr, indices, space.adopt(matrix.data), matrix.shape)


def survey_csr(space: CudaSpace, matrix: DeviceCsr) -> Survey | None:
    """None if the entries are unsorted or repeated."""
    blocks = blocks_for(space.n)
    found = cupy.empty((blocks, 6), dtype=np.float64)
    kernel = Kernel("survey_csr", space.precision, matrix.indices.dtype)
    kernel(blocks, np.int64(space.n), *matrix[:3], found)
    bound, row_sum, largest, diagonal, asymmetry, disorder = found.get().max(axis=0).tolist()
    return None if disorder else Survey(-bound, row_sum, largest, -diagonal, asymmetry)


class _Sweeper:
    """A sweep kernel with the arguments that describe its matrix."""

    def __init__(self, space: Any, kernel: Kernel, rows: int, lanes: int, *matrix: Any) -> None:
        self._kernel, self._matrix = kernel, (np.int64(rows), *matrix)
        self._rows, self._dtype = rows, space.dtype
        self.blocks = blocks_for(rows * lanes)
        self.partials = cupy.zeros((max(self.blocks, 3),), dtype=np.float64)

    def sweep(
        self, mode: Any, scale: float, terms: Array, vectors: Any, weight: float, total: Array
    ) -> None:
        before, u, out = vectors
        arguments = (mode, np.float64(scale), terms, np.float64(weight), u, before, out, total)
        self._kernel(self.blocks, *self._matrix, *arguments, self.partials)

    def multiply(self, v: Array) -> Array:
        out = cupy.empty((self._rows,), dtype=self._dtype)
        self.sweep(_PRODUCT, 1.0, self.partials, (v, v, out), 0.0, out)
        return out


def csr_sweeper(space: Any, matrix: DeviceCsr) -> _Sweeper:
    rows = matrix.shape[0]
    # About two entries for each thread, so that neighbouring threads read neighbouring entries.
    lanes = 1 << min(max((matrix.data.size // max(2 * rows, 1)).bit_length() - 1, 0), 5)
    lengths = matrix.indptr[1:] - matrix.indptr[:-1]
    long_rows = cupy.asarray(cupy.flatnonzero(lengths > _LONG_ROW * lanes), dtype=np.int64)
    kernel = Kernel("sweep_csr", space.precision, matrix.indices.dtype)
    layout = (np.int32(lanes), np.int64(_LONG_ROW * lanes), long_rows, np.int64(long_rows.size))
    return _Sweeper(space, kernel, rows, lanes, *matrix[:3], *layout)


def stencil_operator(space: CudaSpace, form: StencilForm, survey: Survey) -> Operator:
    padding = 3 - len(form.grid)
    shifts = np.array(
        [(0,) * padding + shift + (form.flat_shift(shift),) for shift, _ in form.taps], np.int64
    ).reshape(-1, 4)
    axes = [
        (1,) * padding + form.grid,
        np.abs(shifts[:, :3]).max(axis=0, initial=0),
        [0] * padding + [_BOUNDARIES[boundary] for boundary in form.boundaries],
    ]
    weights = space.adopt(np.array([weight for _, weight in form.taps]))
    sweeper = _Sweeper(
        space,
        Kernel("sweep_stencil", space.precision),
        space.n,
        1,
        cupy.asarray(np.array(axes, np.int64).T.copy()),
        np.int32(len(form.taps)),
        cupy.asarray(shifts),
        weights,
        np.float64(form.centre),
        np.int32(form.diagonal is not None),
        weights if form.diagonal is None else form.diagonal,
    )
    return CudaOperator(space, sweeper, survey)


class CudaOperator(Operator):
    def __init__(self, space: CudaSpace, sweeper: _Sweeper, survey: Survey) -> None:
        super().__init__(space, sweeper.multiply, survey)
        self._sweeper = sweeper

    def recurrence(self, start: Callable[[], Array]) -> Recurrence:
        return _CudaRecurrence(self, start, self._sweeper)


class _CudaRecurrence(ScaledRecurrence):
    """Three launches a step, one for a replayed step, and one wait a batch."""

    space: CudaSpace

    def __init__(self, operator: Operator, start: Callable[[], Array], sweeper: _Sweeper) -> None:
        super().__init__(operator, start)
        self._sweeper, self._blocks = sweeper, blocks_for(self.space.n)
        self._update = Kernel("update", self.space.precision)
        self._finish_step = Kernel("finish_step", self.space.precision)
        self._squares = cupy.empty((self._blocks,), dtype=np.float64)
        self._state = cupy.asarray(np.array([1.0, 0.0, 1.0, 1.0]))

    def _allocate(self, count: int) -> list[Array]:
        return self.space.allocate(count)

    def _steps(self, count: int, keep: bool, watch: Watch) -> None:
        window, sweeper, state = self._window(count, keep), self._sweeper, self._state
        scalars = cupy.empty((count, 2), dtype=np.float64)
        dots = (np.int64(self.space.n), sweeper.partials, np.int32(sweeper.blocks))
        for j in range(count):
            (_, u, out), row = window[j : j + 3], scalars[j, :]
            sweeper.sweep(_STEP, self.scale, state, window[j : j + 3], 0.0, out)
            self._update(self._blocks, *dots, state, u, out, row, self._squares)
            self._finish_step(1, self._squares, np.int32(self._blocks), state, row)
        self._record(libraries.to_host(scalars))
        self._finish(window, count, keep)

    def _replay(self, first: int, weights: list[float], total: Array) -> Array:
        terms = cupy.asarray(self._coefficients(first))
        window = self._window(terms.shape[0], keep=False)
        for j, weight in enumerate(weights[first + 1 :]):
            self._sweeper.sweep(_REPLAY, self.scale, terms[j, :], window[j : j + 3], weight, total)
        self._finish(window, terms.shape[0], keep=False)
        return total
