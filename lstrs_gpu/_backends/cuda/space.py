"""Long vectors on a GPU, in fused kernels whose scalars stay on the device."""

from __future__ import annotations

import math
import sys
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any

import cupy
import numpy as np

from .. import libraries
from ..backend import Backend
from ..system.ranks import ALONE, Ranks
from ..vectors.space import Array, Quotient, Scalar
from . import sharing
from .launch import Kernels, addresses, by_value, pointers, properties
from .rates import rates_of
from .scalars import ScalarPages
from .sources import MOST_DOTS, MOST_ROTATED, MOST_TERMS, TILE_BYTES, VECTORS

# The words that a Lanczos step moves for each unknown, beside the matrix.
_STEP_WORDS = 6
_NO_DOTS = np.int32(-1)
_NO_REDUCTION = (_NO_DOTS, pointers((), MOST_DOTS), None, None)
_OUT_OF_MEMORY = (
    "lstrs-gpu ran out of memory on the GPU. Free some, work in float32, split the problem over "
    "several GPUs with comm, or pass backend='numpy'"
)


class CudaSpace(Backend):
    step_cost = 3e4

    def __init__(
        self, device: Any, precision: type[np.floating], n: int, ranks: Ranks = ALONE
    ) -> None:
        """Without a device: the current one, or under MPI one for each rank of a machine."""
        devices = cupy.cuda.runtime.getDeviceCount()
        if device is None:
            device = cupy.cuda.Device(ranks.place_on_machine % devices if ranks.count > 1 else None)
        super().__init__(cupy, device, precision, n, ranks)
        self._scalars = ScalarPages()
        # All ranks must make the same choices, and they go at the pace of the slowest device.
        word = ranks.largest(1e9 * rates_of(device.id).seconds_per_word(self.itemsize))
        self.unknown_cost, self.entry_cost, self.word_cost = _STEP_WORDS * word, word, word

    @property
    def flushed_length(self) -> float:
        return self.tiny / self.eps * math.sqrt(self.size) if self.itemsize == 4 else 0.0

    def memory_identity(self) -> Hashable:
        # A device's number says nothing, since a launcher may show each rank only its own.
        found = properties(self.device.id)
        return tuple(found.get(key) for key in ("uuid", "pciDomainID", "pciBusID", "pciDeviceID"))

    @contextmanager
    def activated(self) -> Iterator[None]:  # type: ignore[override]
        other = self.user_array is not None
        beside = sharing.beside(self.name, self.device.id) if other else nullcontext()
        # A fresh object, since a Device keeps a stack that threads must not share.
        with cupy.cuda.Device(self.device.id), beside:
            try:
                yield
            except cupy.cuda.memory.OutOfMemoryError as error:
                if _OUT_OF_MEMORY not in getattr(error, "__notes__", ()):
                    error.add_note(_OUT_OF_MEMORY)
                raise

    def for_user(self, v: Array) -> Array:
        sharing.wait_for_borrowed(self.name)
        return super().for_user(v)

    def free_memory(self) -> int:
        pool = sharing.current_pool()
        free = cupy.cuda.runtime.memGetInfo()[0] // self.memory_sharers + pool.free_bytes()
        return int(min(free, (pool.get_limit() or math.inf) - pool.used_bytes()))

    def release_memory(self) -> None:
        sharing.current_pool().free_all_blocks()
        if self.name == "torch":
            sys.modules["torch"].cuda.empty_cache()

    @property
    def tiles(self) -> int:
        """The threads that a sweep over a vector can keep busy."""
        return -(-self.n * self.itemsize // TILE_BYTES)

    def zeros(self, *shape: int) -> Array:
        return cupy.zeros(shape or (self.n,), dtype=self.dtype)

    def empty(self) -> Array:
        return cupy.empty((self.n,), dtype=self.dtype)

    def allocate(self, count: int) -> list[Array]:
        """Uninitialised vectors out of one allocation, aligned for coalesced access."""
        block = sharing.empty_block((count, -(-self.n // 32) * 32), self.dtype)
        return [block[j, : self.n] for j in range(count)]

    def adopt(self, array: Array) -> Array:
        array = libraries.native(array)
        if libraries.library_of(array) != "cupy" or array.device.id != self.device.id:
            with np.errstate(over="ignore"):
                array = np.require(libraries.to_host(array), self.precision, ("C", "A", "E"))
        elif self.itemsize == 8 and array.dtype == np.float32:
            # CuPy's own conversion would flush subnormal numbers.
            narrow, array = cupy.asarray(array, order="C"), cupy.empty(array.shape, np.float64)
            self._kernels.launch("widen", array.size, np.int64(array.size), narrow, array)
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
        return cupy.zeros((1 + MOST_DOTS * self._kernels.most_blocks,), dtype=np.float64)

    def _launch(self, name: str, *args: Any) -> None:
        self._kernels.launch(name, self.tiles, np.int64(self.n), *args)

    def _scalar(self, value: Scalar, sign: float = 1.0) -> tuple[Any, Array | None]:
        if isinstance(value, cupy.ndarray):
            return np.float64(sign), cupy.asarray(value, dtype=np.float64)
        return np.float64(sign * value), None

    def fetch(self, scalars: Sequence[Scalar]) -> np.ndarray:
        values = self._scalars.fetch(scalars) if self.ranks.count == 1 else None
        return super().fetch(scalars) if values is None else values

    def _partners(self, against: Sequence[Array], result: Array) -> Sequence[Array]:
        """What to dot the result with. Ranks cannot add up lengths, so they find the square."""
        return against or ([result] if self.ranks.count > 1 else [])

    def _over_ranks(
        self, local: Sequence[Scalar], result: Array, against: Sequence[Array]
    ) -> Sequence[Scalar]:
        if self.ranks.count == 1:
            return local
        values = self._scalars.fetch(local)
        assert values is not None
        sums = self.ranks.total(*values.tolist())
        if against:
            return sums
        safe = self.safe_square < sums[0] < self.huge
        return [math.sqrt(sums[0]) if safe else self._checked_length(result)]

    def _sweep(
        self,
        weights: Sequence[float],
        vectors: Sequence[Array],
        out: Array,
        others: Sequence[Array] | None,
    ) -> list[Scalar]:
        """Make ``out`` from the weighted vectors, if any, and give this rank's reductions.

        They are its inner products with ``others``, its length if that is empty, or nothing.
        """
        if len(vectors) > MOST_TERMS:
            table = (np.array(weights, np.float64), np.array(addresses(vectors), np.int64))
            self._launch("combine_many", np.int32(len(vectors)), *map(cupy.asarray, table), out)
            return [] if others is None else self._sweep((), (), out, others)
        terms = (by_value(weights, np.float64, MOST_TERMS), pointers(vectors, MOST_TERMS), out)
        if others is None:
            self._launch("combine_dots", np.int32(len(vectors)), *terms, *_NO_REDUCTION)
            return []
        results = self._scalars.take(len(others) or 1)
        for first in range(0, len(results), MOST_DOTS):
            some, count = others[first : first + MOST_DOTS], 0 if first else len(vectors)
            dots = (np.int32(len(some)), pointers(some, MOST_DOTS), self.work, results[first])
            self._launch("combine_dots", np.int32(count), *terms, *dots)
        return results

    def dots(self, w: Array, *others: Array) -> Sequence[Scalar]:
        return self._over_ranks(self._sweep((), (), w, others), w, others) if others else []

    def length(self, v: Array) -> Scalar:
        return self._over_ranks(self._sweep((), (), v, self._partners((), v)), v, ())[0]

    def axpy(self, weight: Scalar, x: Array, y: Array) -> Array:
        self._launch("axpy_dots", y, *self._scalar(weight), x, y, _NO_DOTS, None, None, None, None)
        return y

    def scale(self, v: Array, factor: float) -> Array:
        v = cupy.asarray(v, dtype=self.dtype, order="C")
        self._kernels.launch("scale", self.tiles, np.int64(v.size), v, np.float64(factor))
        return v

    def divide(self, v: Array, length: Scalar) -> Array:
        self._launch("divide", v, *self._scalar(length))
        return v

    def combine(self, weights: Sequence[float], vectors: Sequence[Array]) -> Array:
        if not len(vectors):
            return self.zeros()
        self._sweep(weights, vectors, total := self.empty(), None)
        return total

    def sub_scaled(
        self, w: Array, weight: Scalar, x: Array, against: Sequence[Array] = (), lent: bool = False
    ) -> tuple[Array, Sequence[Scalar]]:
        if len(against) > 2:
            return super().sub_scaled(w, weight, x, against, lent)
        out = self.empty() if lent else w
        others = self._partners(against, out)
        results = self._scalars.take(len(others) or 1)
        dots = (np.int32(len(others)), *[*others, None, None][:2], self.work, results[0])
        self._launch("axpy_dots", w, *self._scalar(weight, -1.0), x, out, *dots)
        return out, self._over_ranks(results, out, against)

    def combine_dots(
        self,
        weights: Sequence[float],
        vectors: Sequence[Array],
        against: Sequence[Array] = (),
        out: Array | None = None,
    ) -> tuple[Array, Sequence[Scalar]]:
        out = self.empty() if out is None else out
        results = self._sweep(weights, vectors, out, self._partners(against, out))
        return out, self._over_ranks(results, out, against)

    def combine_quotients(
        self,
        weights: Sequence[Quotient],
        vectors: Sequence[Array],
        against: Sequence[Array] = (),
        out: Array | None = None,
    ) -> tuple[Array, Sequence[Scalar]]:
        """For at most ``MOST_TERMS`` vectors, against at most ``MOST_DOTS``."""
        if self.ranks.count > 1:
            return super().combine_quotients(weights, vectors, against, out)
        factors, cells = [], np.zeros((2, len(weights)), np.int64)
        for j, (factor, *pair) in enumerate(weights):
            for side, scalar in enumerate(pair):
                if isinstance(scalar, cupy.ndarray):
                    cells[side, j], pair[side] = scalar.data.ptr, 1.0
            factors.append(self._quotient(factor, *pair))
        out, results = self.empty() if out is None else out, self._scalars.take(len(against) or 1)
        self._launch(
            "combine_quotients",
            np.int32(len(vectors)),
            by_value(factors, np.float64, MOST_TERMS),
            *(by_value(side, np.int64, MOST_TERMS) for side in cells),
            *(pointers(vectors, MOST_TERMS), out, np.int32(len(against))),
            *(pointers(against, MOST_DOTS), self.work, results[0]),
        )
        return out, results

    def relax(
        self, b: Array, x: Array | None, product: Array | None, weights: Array, weight: float
    ) -> Array:
        if (x is None) != (product is None):
            return super().relax(b, x, product, weights, weight)
        out = self.empty() if x is None else x
        self._launch("relax", out, b, product, weights, np.float64(weight))
        return out

    def rotate(self, rotation: np.ndarray, vectors: list[Array]) -> list[Array]:
        kept, count = rotation.shape
        if count > MOST_ROTATED:
            return super().rotate(rotation, vectors)
        padded = np.zeros((kept, MOST_ROTATED))
        padded[:, :count] = rotation
        matrix = by_value(padded.ravel(), self.precision, MOST_ROTATED**2)
        sizes = (np.int64(self.n), np.int32(count), np.int32(kept))
        self._kernels.launch("rotate", self.n, *sizes, matrix, pointers(vectors, MOST_ROTATED))
        return vectors[:kept]
