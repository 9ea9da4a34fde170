"""NumPy vectors, handled by the threaded kernels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..host import HostBackend
from ..ranks import ALONE, Ranks
from ..space import Array, Scalar
from . import slabs, team, vector_kernels
from .vector_kernels import TILE, address

# Waking a thread costs about as much as this many entries take.
_ENTRIES_PER_THREAD = 150_000
_CACHE_LINE = 64


def addresses(vectors: Sequence[np.ndarray]) -> np.ndarray:
    return np.fromiter(map(address, vectors), np.int64, len(vectors))


class CpuSpace(HostBackend):
    def __init__(self, precision: type[np.floating], n: int, ranks: Ranks = ALONE) -> None:
        super().__init__(precision, n, ranks)
        self._like = np.empty(0, precision)
        self._threads = ranks.share_of_cores(team.allowed_threads())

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
        first, stride = (
            -address(block) % _CACHE_LINE // self.itemsize,
            self._stride // self.itemsize,
        )
        count = (block.nbytes - _CACHE_LINE) // self._stride
        return [block[i : i + self.n] for i in range(first, first + count * stride, stride)]

    def zeros(self, *shape: int) -> Array:
        if shape:
            return super().zeros(*shape)
        (vector,) = self.allocate(1)
        vector.fill(0)
        return vector

    def copy(self, v: Array) -> Array:
        (vector,) = self.allocate(1)
        vector[:] = v
        return vector

    def local_inner(self, a: Array, b: Array) -> Scalar:
        if self.n < _ENTRIES_PER_THREAD:
            return super().local_inner(a, b)
        sums = np.empty(-(-self.n // TILE))
        arguments = (self._like, self.n, address(a), address(b), sums)
        team.run(vector_kernels.dot, self.members(self.n), *arguments)
        with np.errstate(over="ignore", invalid="ignore"):
            return float(sums.sum())

    def axpy(self, weight: Scalar, x: Array, y: Array) -> Array:
        # The same kernel as combine, so that a replayed basis rounds as a stored one does.
        return self._accumulate([weight], [x], y)

    def combine(self, weights: Sequence[float], vectors: Sequence[Array]) -> Array:
        return self._accumulate(weights, vectors, self.zeros())

    def _accumulate(self, weights: Sequence[float], vectors: Sequence[Array], y: Array) -> Array:
        arguments = (np.array(weights, dtype=np.float64), addresses(vectors), address(y))
        members = self.members(self.n * len(vectors))
        team.run(vector_kernels.accumulate, members, self._like, self.n, *arguments)
        return y
