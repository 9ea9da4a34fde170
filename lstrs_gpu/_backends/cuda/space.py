"""Long vectors on a GPU, in fused kernels whose scalars stay on the device."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any

import cupy
import numpy as np

from .. import libraries
from ..backend import Backend
from ..system.ranks import ALONE, Ranks
from ..vectors.space import Array, Scalar
from .launch import Kernels, addresses
from .sources import MOST_VECTORS, VECTORS

# How many inner products a kernel is to find, where it is to find the length, or nothing.
_LENGTH, _NOTHING = 0, -1


class CudaSpace(Backend):
    step_cost, entry_cost, word_cost = 3e4, 0.02, 0.01

    def __init__(
        self, device: Any, precision: type[np.floating], n: int, ranks: Ranks = ALONE
    ) -> None:
        """Without a device: the current one, or under MPI one for each rank of a machine."""
        devices = cupy.cuda.runtime.getDeviceCount()
        if device is None:
            device = cupy.cuda.Device(ranks.place_on_machine % devices if ranks.count > 1 else None)
        super().__init__(cupy, device, precision, n, ranks)
        self._sharers = -(-ranks.on_this_machine // devices)

    @contextmanager
    def activated(self) -> Iterator[None]:  # type: ignore[override]
        stream: Any = nullcontext()
        if libraries.library_of(self.user_array) == "torch":
            # On PyTorch's own stream, our kernels and the user's products keep their order.
            theirs = sys.modules["torch"].cuda.current_stream(self.device.id).cuda_stream
            stream = cupy.cuda.ExternalStream(theirs, self.device.id)
        # A fresh object, since a Device keeps a stack that threads must not share.
        with cupy.cuda.Device(self.device.id), stream:
            yield

    def free_memory(self) -> int:
        pool = cupy.get_default_memory_pool()
        free = cupy.cuda.runtime.memGetInfo()[0] // self._sharers + pool.free_bytes()
        return int(min(free, (pool.get_limit() or math.inf) - pool.used_bytes()))

    def zeros(self, *shape: int) -> Array:
        return cupy.zeros(shape or (self.n,), dtype=self.dtype)

    def empty(self) -> Array:
        return cupy.empty((self.n,), dtype=self.dtype)

    def allocate(self, count: int) -> list[Array]:
        """Uninitialised vectors out of one allocation, aligned for coalesced access."""
        block = cupy.empty((count, -(-self.n // 32) * 32), dtype=self.dtype)
        return [block[j, : self.n] for j in range(count)]

    def adopt(self, array: Array) -> Array:
        array = libraries.native(array)
        if libraries.library_of(array) != "cupy" or array.device.id != self.device.id:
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

    @cached_property
    def _kernels(self) -> Kernels:
        return Kernels(VECTORS, self.precision)

    @cached_property
    def work(self) -> Array:
        """The counter and the partial sums of a reduction."""
        return cupy.zeros((1 + MOST_VECTORS * self._kernels.most_blocks,), dtype=np.float64)

    @cached_property
    def _one(self) -> Array:
        return cupy.asarray(np.ones(1))

    def _launch(self, name: str, *args: Any) -> None:
        self._kernels.launch(name, self.n, np.int64(self.n), *args)

    def _scalar(self, value: Scalar, sign: float = 1.0) -> tuple[Any, Array]:
        if isinstance(value, cupy.ndarray):
            return np.float64(sign), cupy.asarray(value, dtype=np.float64)
        return np.float64(sign * value), self._one

    def _dots(self, against: Sequence[Array], result: Array) -> Sequence[Array]:
        """Ranks cannot add up lengths, so they find the square."""
        return against or ([result] if self.ranks.count > 1 else [])

    def _reported(self, found: Array, result: Array, against: Sequence[Array]) -> Sequence[Scalar]:
        if self.ranks.count == 1:
            return [found[j] for j in range(max(len(against), 1))]
        sums = self.ranks.total(*found.get().tolist())
        if against:
            return sums
        safe = self.safe_square < sums[0] < self.huge
        return [math.sqrt(sums[0]) if safe else self._checked_length(result)]

    def _add(self, w: Array, weight: Any, x: Array, out: Array, dots: int, against: Any) -> Array:
        found = cupy.empty((max(dots, 1),), dtype=np.float64)
        a, b = [*against, x, x][:2]
        self._launch("add", w, *weight, x, out, np.int32(dots), a, b, self.work, found)
        return found

    def _mix(self, weights: Any, vectors: Sequence[Array], out: Array, against: Any) -> Array:
        """``against`` None asks for no reduction. Gives this rank's, on the device."""
        dots = _NOTHING if against is None else len(against)
        found = cupy.empty((max(dots, 1),), dtype=np.float64)
        if not isinstance(weights, cupy.ndarray):
            weights = cupy.asarray(np.array(weights, np.float64)) if len(weights) else self._one
        for first in range(0, max(dots, 1), MOST_VECTORS):
            some = list(against or ())[first : first + MOST_VECTORS]
            terms = (np.int32(len(vectors)), weights, addresses([*vectors, *some]))
            self._launch("mix", *terms, out, np.int32(len(some) or dots), self.work, found[first:])
            vectors = ()
        return found

    def dots(self, w: Array, *others: Array) -> Sequence[Scalar]:
        return self._reported(self._mix((), (), w, others), w, others)

    def length(self, v: Array) -> Scalar:
        return self._reported(self._mix((), (), v, self._dots((), v)), v, ())[0]

    def axpy(self, weight: Scalar, x: Array, y: Array) -> Array:
        self._add(y, self._scalar(weight), x, y, _NOTHING, ())
        return y

    def divide(self, v: Array, length: Scalar) -> Array:
        self._launch("divide", v, *self._scalar(length))
        return v

    def combine(self, weights: Sequence[float], vectors: Sequence[Array]) -> Array:
        self._mix(weights, vectors, total := self.empty(), None)
        return total

    def sub_scaled(
        self, w: Array, weight: Scalar, x: Array, against: Sequence[Array] = (), lent: bool = False
    ) -> tuple[Array, Sequence[Scalar]]:
        out = self.empty() if lent else w
        dots = self._dots(against, out)
        found = self._add(w, self._scalar(weight, -1.0), x, out, len(dots), dots)
        return out, self._reported(found, out, against)

    def combine_dots(
        self,
        weights: Sequence[float],
        vectors: Sequence[Array],
        against: Sequence[Array] = (),
        out: Array | None = None,
    ) -> tuple[Array, Sequence[Scalar]]:
        out = self.empty() if out is None else out
        found = self._mix(weights, vectors, out, self._dots(against, out))
        return out, self._reported(found, out, against)

    def relax(
        self, b: Array, x: Array | None, product: Array | None, weights: Array, weight: float
    ) -> Array:
        out, terms = self.empty() if x is None else x, (np.float64(weight), np.int32(x is not None))
        self._launch("relax", out, b, b if product is None else product, weights, *terms)
        return out

    def rotate(self, rotation: np.ndarray, vectors: list[Array]) -> list[Array]:
        counts = map(np.int32, rotation.shape[::-1])
        self._launch("rotate", *counts, cupy.asarray(rotation, order="C"), addresses(vectors))
        return vectors[: len(rotation)]

    def orthogonalise(self, w: Array, rows: Array) -> tuple[Array, Array]:
        vectors = [rows[j, :] for j in range(rows.shape[0])]
        overlaps = self._mix((), (), w, vectors)
        if self.ranks.count > 1:
            overlaps = cupy.asarray(self.ranks.total_array(overlaps.get()))
        self._mix(cupy.concatenate([self._one, -overlaps]), [w, *vectors], w, None)
        return w, overlaps
