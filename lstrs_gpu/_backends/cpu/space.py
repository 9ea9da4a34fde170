"""NumPy vectors, handled by the threaded kernels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..host import HostBackend
from ..system.ranks import ALONE, Ranks
from ..vectors.space import Array, Scalar
from . import slabs, team, vector_kernels
from .vector_kernels import TILE, address

# Waking a thread costs about as much as this many entries take.
_ENTRIES_PER_THREAD = 150_000
_CACHE_LINE = 64


def addresses(vectors: Sequence[np.ndarray]) -> np.ndarray:
    return np.fromiter(map(address, vectors), np.int64, len(vectors))


class CpuSpace(HostBackend):
    step_cost, unknown_cost, entry_cost, word_cost = 4e3, 0.75, 0.5, 0.4

    def __init__(self, precision: type[np.floating], n: int, ranks: Ranks = ALONE) -> None:
        super().__init__(precision, n, ranks)
        self._like = np.empty(0, precision)
        self._threads = ranks.share_of_cores(team.allowed_threads())

    @property
    def short_blas(self) -> None:
        return None

    def members(self, entries: int) -> int:
        """How many threads are worth waking for this much work."""
        return max(1, min(self._threads, entries // _ENTRIES_PER_THREAD, self.n // TILE))

    def allocate(self, count: int) -> list[Array]:
        """Uninitialised vectors out of one allocation."""
        return self._carve(
            np.empty((count * self._stride + _CACHE_LINE) // self.itemsize, self.precision)
        )

    def allocate_slab(self) -> list[Array]:
        """As many vectors as a recycled slab holds; none if they are too long for that."""
        fits = 4 * self._stride <= slabs.SLAB_BYTES
        return self._carve(slabs.lease(self.precision)) if fits else []

    @property
    def _stride(self) -> int:
        return max(-(-self.n * self.itemsize // _CACHE_LINE), 1) * _CACHE_LINE

    def _carve(self, block: np.ndarray) -> list[Array]:
        """Each vector starts on a cache line."""
        first, stride = -address(block) % _CACHE_LINE // self.itemsize, self._stride
        count, step, n = (block.nbytes - _CACHE_LINE) // stride, stride // self.itemsize, self.n
        return [block[i : i + n] for i in range(first, first + count * step, step)]

    def zeros(self, *shape: int) -> Array:
        if shape:
            return super().zeros(*shape)
        (vector,) = self.allocate(1)
        vector.fill(0)
        return vector

    def copy(self, v: Array) -> Array:
        if self.n >= _ENTRIES_PER_THREAD and v.flags.c_contiguous and v.dtype == self.precision:
            return self.combine((1.0,), (v,))
        (vector,) = self.allocate(1)
        vector[:] = v
        return vector

    def _sweep(
        self, weights: Sequence[float], vectors: Sequence[Array], target: Array, others: Any = ()
    ) -> list[float]:
        """Make the target from the weighted vectors, if any. Gives its local inner products."""
        table, sums = addresses([*vectors, target, *others]), np.empty((self._tiles, len(others)))
        arguments = (self._like, self.n, np.array(weights, dtype=np.float64), table, sums)
        team.run(vector_kernels.combine_dots, self.members(self.n * len(table) // 2), *arguments)
        if not len(others):
            return []
        with np.errstate(over="ignore", invalid="ignore"):
            return np.add.reduce(sums).tolist()

    @property
    def _tiles(self) -> int:
        return -(-self.n // TILE)

    def dots(self, w: Array, *others: Array) -> Sequence[Scalar]:
        if self.n * len(others) < _ENTRIES_PER_THREAD and self.ranks.count == 1:
            return super().dots(w, *others)
        return self.ranks.total(*self._sweep((), (), w, others))

    def axpy(self, weight: Scalar, x: Array, y: Array) -> Array:
        # The same kernel as combine, so that a replayed basis rounds as a stored one does.
        self._sweep((1.0, weight), (y, x), y)
        return y

    def scale(self, v: Array, factor: float) -> Array:
        if self.n < _ENTRIES_PER_THREAD:
            return super().scale(v, factor)
        self._sweep((factor,), (v,), v)
        return v

    def combine(self, weights: Sequence[float], vectors: Sequence[Array]) -> Array:
        (total,) = self.allocate(1)
        self._sweep(weights, vectors, total)
        return total

    def sub_scaled(
        self, w: Array, weight: Scalar, x: Array, against: Sequence[Array] = (), lent: bool = False
    ) -> tuple[Array, Sequence[Scalar]]:
        return self.combine_dots((1.0, -weight), (w, x), against, None if lent else w)

    def combine_dots(
        self,
        weights: Sequence[float],
        vectors: Sequence[Array],
        against: Sequence[Array] = (),
        out: Array | None = None,
    ) -> tuple[Array, Sequence[Scalar]]:
        out = self.allocate(1)[0] if out is None else out
        sums = self.ranks.total(*self._sweep(weights, vectors, out, against or [out]))
        if against:
            return out, sums
        safe = self.safe_square < sums[0] < self.huge
        return out, [math.sqrt(sums[0]) if safe else self._checked_length(out)]

    def relax(
        self, b: Array, x: Array | None, product: Array | None, weights: Array, weight: float
    ) -> Array:
        out = self.allocate(1)[0] if x is None else x
        table = addresses([out, b, weights, b if product is None else product])
        arguments = (self._like, self.n, table, weight, x is not None)
        team.run(vector_kernels.relax, self.members(2 * self.n), *arguments)
        return out

    def rotate(self, rotation: np.ndarray, vectors: list[Array]) -> list[Array]:
        members = self.members(self.n * len(vectors))
        scratch = np.empty((members, len(rotation), TILE), self.precision)
        arguments = (np.ascontiguousarray(rotation), addresses(vectors), scratch)
        team.run(vector_kernels.rotate, members, self.n, *arguments)
        return vectors[: len(rotation)]
