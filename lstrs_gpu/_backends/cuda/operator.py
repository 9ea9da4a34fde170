"""Matrices whose Lanczos steps run in the CUDA kernels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import cupy
import numpy as np

from ..krylov.recurrence import Recurrence, ScaledRecurrence, grouped_weights
from ..krylov.watch import Watch
from ..matrices.operator import Operator
from ..matrices.statistics import MatrixStatistics
from ..matrices.stencil_form import StencilForm
from ..vectors.space import Array
from .launch import Kernels, addresses, by_value, pointers
from .sources import STENCIL, fits_by_value, stencil_header, tile_points
from .space import CudaSpace

# As in sweeps.cu.
_LAST_SUM = 4


class Sweeper:
    """The kernels of sweeps.cu on one matrix. Under MPI it serves as the CPU's sweeper does."""

    one_sweep = False
    #: Whether a row costs so little that a step is faster if it multiplies twice.
    recomputes = False
    scale = 1.0
    #: Arrays that the kernels know only by their addresses.
    held: Sequence[Array] = ()

    def __init__(self, space: CudaSpace, kernels: Kernels, rows: int, threads: int, *matrix: Any):
        self.space, self.kernels, self.rows = space, kernels, rows
        self._threads, self._matrix = threads, matrix

    def prepare(self, u: Array) -> None:
        """Whatever must come before the rows of A u."""

    def launch(self, name: str, u: Array, *args: Any) -> None:
        """A kernel over the rows of A u, whose arguments follow the matrix's own."""
        self.prepare(u)
        self.kernels.launch(name, self._threads, *self._matrix, *args)

    def multiply(self, v: Array) -> Array:
        out = cupy.empty((self.rows,), dtype=self.space.dtype)
        self.launch("product", v, v, out)
        return out

    def _half_step(self, name: str, vectors: Sequence[Array], state: Array, scalars: Array) -> None:
        arguments = (self.space.precision(self.scale), state, *vectors, self.space.work, scalars)
        if name == "end_step":
            self.kernels.launch(name, self.space.tiles, np.int64(self.rows), *arguments)
        else:
            self.launch(name, vectors[1], *arguments)

    def step(self, vectors: Sequence[Array], state: Array, scalars: Array) -> None:
        for name in ("quadratic_form", "step") if self.recomputes else ("begin_step", "end_step"):
            self._half_step(name, vectors, state, scalars)

    def sweep(self, vectors: Sequence[Array], c: float, a: float, b: float) -> float:
        """With c ≠ 0, the product and its dot with u. With c = 0, take a·u off, and square."""
        state = cupy.asarray(np.array([c, a, b, 1.0, 0.0, 0.0, 0.0]))
        self._half_step("begin_step" if c else "end_step", vectors, state, state[_LAST_SUM + 1 :])
        return float(state[_LAST_SUM])

    def replay(
        self,
        window: list[Array],
        terms: np.ndarray,
        weights: Sequence[float],
        total: Array,
        halo: tuple[Array, list[Array]] | None = None,
    ) -> None:
        """``halo``: rows, and what each step first takes off its oldest vector there."""
        # That would spoil the oldest vector for the total, so then only two are added at a time.
        groups = grouped_weights(weights, 2 if halo else 3)
        table = np.hstack([terms, np.zeros((len(terms), int(bool(halo)))), groups])
        real = self.space.precision
        for j in range(len(terms)):
            if halo:
                window[j][halo[0]] -= halo[1][j]
            arguments = (real(self.scale), by_value(table[j], real, 6), *window[j : j + 3], total)
            self.launch("replay", window[j + 1], *arguments)


def stencil_sweeper(space: CudaSpace, form: StencilForm) -> Sweeper:
    # The loops' indices pass the grid's end by up to one stride.
    index, real = np.int32 if form.n < 2**31 - 2**24 else np.int64, space.precision
    kernels = Kernels(STENCIL, real, index, stencil_header(form))
    arrays = [values for _, values in form.couplings]
    # Each table has one more item, so that none is empty.
    tables = [
        np.array([weight for _, weight in form.taps] + [0.0], real),
        np.array([*addresses(arrays), 0], np.int64),
    ]
    if fits_by_value(form):
        weights, couplings = (by_value(table, table.dtype, table.size) for table in tables)
    else:
        tables = [cupy.asarray(table) for table in tables]
        weights, couplings = (pointers([table], 1) for table in tables)
    matrix = (weights, real(form.centre), form.diagonal, couplings)
    sweeper = Sweeper(
        space, kernels, form.n, -(-form.n // tile_points(form, space.itemsize)), *matrix
    )
    sweeper.held, sweeper.recomputes = arrays + tables, not arrays
    return sweeper


class CudaOperator(Operator):
    def __init__(self, sweeper: Sweeper, statistics: MatrixStatistics, room: float) -> None:
        super().__init__(sweeper.space, sweeper.multiply, statistics)
        # CuPy's compiler flushes subnormal numbers to zero.
        sweeper.scale = max(statistics.scale, 2 * sweeper.space.tiny)
        self.sweeper, self.recycles = sweeper, room == np.inf

    def recurrence(self, start: Callable[[], Array]) -> Recurrence:
        return _CudaRecurrence(self, start, self.sweeper)


class _CudaRecurrence(ScaledRecurrence):
    """Two launches a step, one for a replayed step, and one wait a batch."""

    def __init__(self, operator: Operator, start: Callable[[], Array], sweeper: Sweeper) -> None:
        super().__init__(operator, start, sweeper.scale)
        self._sweeper = sweeper
        self._state = cupy.asarray(np.array([1.0, 0.0, 1.0, 1.0, 0.0]))

    def _allocate(self, count: int) -> list[Array]:
        return self._sweeper.space.allocate(count)

    def _steps(self, count: int, keep: bool, watch: Watch) -> None:
        window, scalars = self._window(count, keep), cupy.empty((count, 2), dtype=np.float64)
        for j in range(count):
            self._sweeper.step(window[j : j + 3], self._state, scalars[j, :])
        self._record(scalars.get())
        self._finish(window, count, keep)

    def _replay(self, first: int, weights: list[float], total: Array) -> Array:
        terms = self._coefficients(first)
        window = self._window(len(terms), keep=False)
        self._sweeper.replay(window, terms, weights[first + 1 :], total)
        self._finish(window, len(terms), keep=False)
        return total
