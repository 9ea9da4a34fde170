"""Long vectors on a GPU."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import cupy
import numpy as np

from .. import libraries
from ..backend import Backend
from ..ranks import ALONE, Ranks
from ..space import Array
from .launch import Kernel, blocks_for


class CudaSpace(Backend):
    def __init__(
        self, device: Any, precision: type[np.floating], n: int, ranks: Ranks = ALONE
    ) -> None:
        """Without a device: the current one, or under MPI one for each rank of a machine."""
        devices = cupy.cuda.runtime.getDeviceCount()
        if device is None:
            device = cupy.cuda.Device(ranks.place_on_machine % devices if ranks.count > 1 else None)
        super().__init__(cupy, device, precision, n, ranks)
        self._sharers = -(-ranks.on_this_machine // devices)

    def activated(self) -> AbstractContextManager[Any]:
        # A fresh object, since a Device keeps a stack that threads must not share.
        return cupy.cuda.Device(self.device.id)

    def free_memory(self) -> int:
        pooled = cupy.get_default_memory_pool().free_bytes()
        return int(cupy.cuda.runtime.memGetInfo()[0] // self._sharers + pooled)

    def zeros(self, *shape: int) -> Array:
        return cupy.zeros(shape or (self.n,), dtype=self.dtype)

    def allocate(self, count: int) -> list[Array]:
        """Uninitialised vectors out of one allocation, aligned for coalesced access."""
        block = cupy.empty((count, -(-self.n // 32) * 32), dtype=self.dtype)
        return [block[j, : self.n] for j in range(count)]

    def adopt(self, array: Array) -> Array:
        array = libraries.native(array)
        if libraries.library_of(array) != "cupy":
            with np.errstate(over="ignore"):
                array = np.require(libraries.to_host(array), self.precision, ("C", "A", "E"))
        return cupy.asarray(array, dtype=self.dtype, order="C")

    def indices(self, host: np.ndarray) -> Array:
        return cupy.asarray(host)

    def copy(self, v: Array) -> Array:
        return v.copy()

    def gaussian(self, seed: int, stream: int) -> Array:
        state = int(self.seed_sequence(seed, stream).generate_state(1, np.uint64)[0])
        return cupy.random.default_rng(state).standard_normal(self.n, dtype=self.dtype)

    def combine(self, weights: Sequence[float], vectors: Sequence[Array]) -> Array:
        total = cupy.empty((self.n,), dtype=self.dtype)
        Kernel("combine", self.precision)(
            blocks_for(self.n),
            np.int64(self.n),
            np.int32(len(vectors)),
            cupy.asarray(np.array(weights, dtype=np.float64)),
            cupy.asarray(np.array([vector.data.ptr for vector in vectors], dtype=np.int64)),
            total,
        )
        return total
