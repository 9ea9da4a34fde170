"""NumPy vectors, handled by the threaded kernels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..host import HostSpace
from ..ranks import ALONE, Ranks
from ..space import Array, Scalar
from . import team, vector_kernels
from .vector_kernels import TILE

# Waking a thread costs about as much as this many entries take.
_ENTRIES_PER_THREAD = 150_000
_CACHE_LINE = 64


def address(vector: np.ndarray) -> int:
    return vector.ctypes.data


def addresses(vectors: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([vector.ctypes.data for vector in vectors], dtype=np.int64)


class FusedSpace(HostSpace):
    fused = True

    def __init__(self, precision: type[np.floating], n: int, ranks: Ranks = ALONE) -> None:
        super().__init__(precision, n, ranks)
        self._like = np.empty(0, precision)
        self._threads = ranks.share_of_cores(team.allowed_threads())

    def members(self, entries: int) -> int:
        """How many threads are worth waking for this much work."""
        return max(1, min(self._threads, entries // _ENTRIES_PER_THREAD, self.n // TILE))

    def allocate(self, count: int) -> list[Array]:
        """Uninitialised vectors, each starting on a cache line, out of one allocation."""
        line = _CACHE_LINE // self.itemsize
        stride = -(-self.n // line) * line
        block = np.empty(count * stride + line, self.precision)
        first = -address(block) % _CACHE_LINE // self.itemsize
        return [block[first + j * stride : first + j * stride + self.n] for j in range(count)]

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
        sums = np.empty(-(-self.n // TILE))
        arguments = (self._like, self.n, address(a), address(b), sums)
        team.run(vector_kernels.dot, self.members(self.n), *arguments)
        with np.errstate(over="ignore", invalid="ignore"):
            return float(sums.sum())

    def axpy(self, weight: Scalar, x: Array, y: Array) -> Array:
        return self._accumulate([weight], [x], y)

    def combine(self, weights: Sequence[float], vectors: Sequence[Array]) -> Array:
        return self._accumulate(weights, vectors, self.zeros())

    def _accumulate(self, weights: Sequence[float], vectors: Sequence[Array], y: Array) -> Array:
        arguments = (np.array(weights, dtype=np.float64), addresses(vectors), address(y))
        members = self.members(self.n * len(vectors))
        team.run(vector_kernels.accumulate, members, self._like, self.n, *arguments)
        return y
