"""Long vectors on NumPy, updated in place and with nothing to compile."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from itertools import repeat
from typing import Any

import numpy as np
from scipy.linalg import blas

from . import libraries
from .backend import Backend
from .matrices import csr, diagonals
from .matrices.operator import Operator
from .matrices.statistics import MatrixStatistics
from .matrices.stencil_form import StencilForm
from .system.machine import free_host_memory
from .system.ranks import ALONE, Ranks
from .vectors.space import Array, Product, Scalar

# BLAS stays on one thread at this length. That keeps the bits repeatable, and keeps its
# thread pool from spinning against the threads of the user's operator.
_BLOCK = 8192
_LARGEST_AT_ONCE, _ROTATED_AT_ONCE = 256, 4096


def _room_for_diagonals(room: float) -> float:
    """A copy by diagonals gains only while it stays in the cache, and less than a basis would."""
    return min(room / 16, 4 << 20)


@functools.lru_cache(maxsize=16)
def _short_gaussian(precision: Any, n: int, seed: int, stream: int) -> Array:
    """Kept, because seeding a generator takes as long as several Lanczos steps."""
    return Backend.gaussian(HostBackend(precision, n), seed, stream)


class HostBackend(Backend):
    on_host = True
    step_cost, unknown_cost, entry_cost, word_cost = 1.5e4, 1.5, 1.0, 0.5

    def __init__(self, precision: type[np.floating], n: int, ranks: Ranks = ALONE) -> None:
        super().__init__(np, "cpu", precision, n, ranks)
        single = precision is np.float32
        self._dot = blas.sdot if single else blas.ddot
        self._axpy = blas.saxpy if single else blas.daxpy
        self._scal = blas.sscal if single else blas.dscal
        self._gemv = blas.sgemv if single else blas.dgemv

    @property
    def short_blas(self) -> tuple[Any, Any, Any] | None:
        short = 0 < self.n <= _BLOCK and self.ranks.count == 1
        return (self._dot, self._axpy, self._scal) if short else None

    def free_memory(self) -> int:
        return free_host_memory() // self.ranks.on_this_machine

    def adopt(self, array: Array) -> Array:
        if type(array) is np.ndarray and array.dtype == self.precision and array.flags.carray:
            return array
        with np.errstate(over="ignore"):
            return np.require(libraries.to_host(array), self.precision, ("C", "A", "E"))

    def dense_statistics(self, matrix: Array) -> MatrixStatistics:
        if self.n > _LARGEST_AT_ONCE:
            return super().dense_statistics(matrix)
        with np.errstate(invalid="ignore", over="ignore"):
            sizes, diagonal = np.abs(matrix), matrix.diagonal()
            sums = sizes.sum(axis=1, dtype=np.float64)
            bound = (diagonal + sizes.diagonal() - sums).min()
            found = (bound, sums.max(), sizes.max(), diagonal.min(), (matrix - matrix.T).max())
        return MatrixStatistics(*map(float, (*found, sums.min())))

    def product(self, matrix: Any) -> Product:
        return csr.host_product(matrix)

    def csr_operator(self, matrix: Any, statistics: MatrixStatistics, room: float) -> Operator:
        if found := diagonals.of_csr(matrix, _room_for_diagonals(room)):
            return self._operator_on(found, statistics)
        return super().csr_operator(matrix, statistics, room)

    def stencil_operator(
        self, form: StencilForm, statistics: MatrixStatistics, room: float
    ) -> Operator:
        if found := diagonals.of_stencil(form, self.precision, _room_for_diagonals(room)):
            return self._operator_on(found, statistics)
        return super().stencil_operator(form, statistics, room)

    def _operator_on(self, found: diagonals.Diagonals, statistics: MatrixStatistics) -> Operator:
        operator = Operator(self, found.product(), statistics)
        operator.held_bytes = found.values.nbytes
        return operator

    def gaussian(self, seed: int, stream: int) -> Array:
        if self.n > _BLOCK or self.ranks.count > 1:
            return super().gaussian(seed, stream)
        return _short_gaussian(self.dtype, self.n, seed, stream).copy()

    def copy(self, v: Array) -> Array:
        return v.copy()

    def local_dot(self, a: Array, b: Array) -> Scalar:
        if 0 < self.n <= _BLOCK:
            return self._dot(a, b)
        blocks = range(0, self.n, _BLOCK)
        return float(sum(self._dot(a[i : i + _BLOCK], b[i : i + _BLOCK]) for i in blocks))

    def dots(self, w: Array, *others: Array) -> Sequence[Scalar]:
        # On short vectors the calls cost more than the arithmetic, so go straight to BLAS.
        if 0 < self.n <= _BLOCK and self.ranks.count == 1:
            return list(map(self._dot, repeat(w), others))
        return self.ranks.total(*[self.local_dot(w, other) for other in others])

    def length(self, v: Array) -> Scalar:
        short = 0 < self.n <= _BLOCK and self.ranks.count == 1
        if short and self.safe_square < (square := self._dot(v, v)) < self.huge:
            return math.sqrt(square)
        return self._checked_length(v)

    def axpy(self, weight: Scalar, x: Array, y: Array) -> Array:
        if 0 < self.n <= _BLOCK:
            return self._axpy(x, y, self.n, weight)
        for i in range(0, self.n, _BLOCK):
            self._axpy(x[i : i + _BLOCK], y[i : i + _BLOCK], a=weight)
        return y

    def sub_scaled(
        self, w: Array, weight: Scalar, x: Array, against: Sequence[Array] = (), lent: bool = False
    ) -> tuple[Array, Sequence[Scalar]]:
        if not (0 < self.size == self.n <= _BLOCK and self.ranks.count == 1):
            return super().sub_scaled(w, weight, x, against, lent)
        w, dot = self._axpy(x, w.copy() if lent else w, self.n, -weight), self._dot
        if against:
            return w, (dot(w, against[0]), *[dot(w, other) for other in against[1:]])
        safe = self.safe_square < (square := dot(w, w)) < self.huge
        return w, (math.sqrt(square) if safe else self._checked_length(w),)

    def combine_dots(
        self,
        weights: Sequence[float],
        vectors: Sequence[Array],
        against: Sequence[Array] = (),
        out: Array | None = None,
    ) -> tuple[Array, Sequence[Scalar]]:
        if 0 < self.size == self.n <= _BLOCK and self.ranks.count == 1:
            return self._combine_dots_short(weights, vectors, against, out)
        if out is not vectors[0]:
            return super().combine_dots(weights, vectors, against, out)
        total = self.scale(out, weights[0])
        for weight, vector in zip(weights[1:], vectors[1:], strict=True):
            total = self.axpy(weight, vector, total)
        return total, self.reductions(total, against)

    def _combine_dots_short(
        self,
        weights: Sequence[float],
        vectors: Sequence[Array],
        against: Sequence[Array],
        out: Array | None,
    ) -> tuple[Array, Sequence[Scalar]]:
        """One call to BLAS for each vector, and little Python between them."""
        n, axpy, first = self.n, self._axpy, vectors[0]
        if out is not first:
            first = first.astype(self.precision)
        total = self._scal(weights[0], first)
        for j in range(1, len(vectors)):
            total = axpy(vectors[j], total, n, weights[j])
        if not against:
            return total, [self.length(total)]
        if out is not None and out is not total:
            against = [total if v is out else v for v in against]
        return total, list(map(self._dot, repeat(total), against))

    def rotate(self, rotation: np.ndarray, vectors: list[Array]) -> list[Array]:
        if self.n > _ROTATED_AT_ONCE:
            return super().rotate(rotation, vectors)
        rows = rotation.astype(self.precision, copy=False) @ np.array(vectors)
        for vector, row in zip(vectors, rows, strict=False):
            vector[:] = row
        return vectors[: len(rows)]

    def orthogonalise(self, w: Array, rows: Array) -> tuple[Array, Array]:
        if self.ranks.count == 1 and rows.flags.c_contiguous and 0 < rows.size <= 8 * _BLOCK:
            overlaps = self._gemv(1.0, rows.T, w, trans=1)
            return self._gemv(-1.0, rows.T, overlaps, 1.0, w, overwrite_y=1), overlaps
        # A product that is not finite is reported by the caller, not by a warning here.
        with np.errstate(invalid="ignore", over="ignore"):
            return super().orthogonalise(w, rows)

    def combine(self, weights: Sequence[float], vectors: Sequence[Array]) -> Array:
        if not 0 < self.n <= _BLOCK:
            return super().combine(weights, vectors)
        total, axpy, n = np.zeros(self.n, self.precision), self._axpy, self.n
        for weight, vector in zip(weights, vectors, strict=True):
            total = axpy(vector, total, n, weight)
        return total

    def divide(self, v: Array, length: Scalar) -> Array:
        if self.tiny < length < 1 / self.tiny:
            if 0 < self.n <= _BLOCK:
                return self._scal(1 / length, v)
            v = self.scale(v, 1 / length)
        elif 0 < length < math.inf:
            v /= length
        return v
