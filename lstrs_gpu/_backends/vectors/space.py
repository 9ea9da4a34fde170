"""Long vectors on the array API: the reference for every other backend."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self, TypeAlias

import numpy as np

from .. import libraries
from ..system.machine import free_host_memory
from ..system.ranks import ALONE, Ranks

Array: TypeAlias = Any
# A Python float, or a 0-d array that has not left the device.
Scalar: TypeAlias = Any
# (f, a, b) stands for f·a/b, and for 0 unless b is positive.
Quotient: TypeAlias = tuple[float, Scalar, Scalar]
Product: TypeAlias = Callable[[Array], Array]

# Keeps our random vectors apart from the user's, who may well build g from the same seed.
_PRIVATE_STREAM = 0x4C535452
_UNKNOWN_DEVICE_MEMORY = 2 << 30


@functools.cache
def _limits(precision: str) -> tuple[float, float, float, int]:
    info = np.finfo(precision)
    return float(info.eps), float(info.tiny), float(info.max), info.bits // 8


class Space:
    """The vectors of one length, float type and device.

    Methods that update a vector may do so in place, and return it: use the returned value.
    """

    #: Whether reading a scalar is free. If not, work is queued in batches.
    on_host = False
    #: An array of another library that shares our memory, and in which the user's code works.
    user_array: Array | None = None
    #: Whether the user's code has answered our float64 vectors in float32.
    saw_float32 = False

    def __init__(
        self, xp: Any, device: Any, precision: type[np.floating], n: int, ranks: Ranks = ALONE
    ) -> None:
        self.xp = xp
        self.device = device
        self.precision = precision
        self.dtype = getattr(xp, precision.__name__)
        self.name = libraries.name_of(xp)
        self.ranks = ranks
        self.n = n
        self.size = int(ranks.total(n)[0])
        #: How many ranks keep their vectors in the same memory.
        self.memory_sharers = ranks.sharers(self.memory_identity()) if ranks.count > 1 else 1
        self.eps, self.tiny, self.huge, self.itemsize = _limits(precision.__name__)
        #: Below this, a sum of squares may have lost digits to underflow.
        self.safe_square = self.tiny / self.eps**2

    def resized(self, n: int) -> Self:
        other = copy.copy(self)
        other.n, other.size = n, int(self.ranks.total(n)[0])
        return other

    def alone(self, n: int) -> Self:
        """For vectors that this rank has all to itself."""
        other = copy.copy(self)
        other.n, other.size, other.ranks = n, n, ALONE
        return other

    @property
    def short_blas(self) -> tuple[Any, Any, Any] | None:
        """BLAS's dot, axpy and scal, where one call to them covers a whole vector."""
        return None

    def activated(self) -> AbstractContextManager[Any]:
        """A block in which new arrays land on this space's device."""
        return nullcontext()

    @property
    def vector_bytes(self) -> int:
        return max(self.n, 1) * self.itemsize

    @property
    def flushed_length(self) -> float:
        """A vector shorter than this may lose digits to arithmetic that flushes subnormal numbers.

        ``length``, ``divide``, ``scale`` and widening by ``adopt`` never flush.
        """
        return 0.0

    def memory_identity(self) -> Hashable:
        """Tells apart the memories of one machine."""
        return str(self.device)

    def release_memory(self) -> None:
        """Hand cached blocks back to the system, so that any library can have them."""

    def free_memory(self) -> int:
        if self.name == "torch" and self.device.type == "cuda":
            cuda, device = self.xp.cuda, self.device
            cached = cuda.memory_reserved(device) - cuda.memory_allocated(device)
            return int(cuda.mem_get_info(device)[0] + cached)
        if "cpu" in str(self.device).lower():
            return free_host_memory() // self.memory_sharers
        return _UNKNOWN_DEVICE_MEMORY

    # Making and moving arrays

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape or (self.n,), dtype=self.dtype, device=self.device)

    def adopt(self, array: Array) -> Array:
        """``array`` from any library, in this space's type and place. It may not be a copy."""
        if not self.owns(array):
            array = np.array(libraries.to_host(array), dtype=self.precision)
        return self.xp.asarray(libraries.detached(array), dtype=self.dtype, device=self.device)

    def indices(self, host: np.ndarray) -> Array:
        return self.xp.asarray(host, device=self.device)

    def owns(self, array: Array) -> bool:
        return libraries.library_of(array) == self.name

    def for_user(self, v: Array) -> Array:
        """v as the user's code expects it."""
        return v if self.user_array is None else libraries.move_like(v, self.user_array)

    def copy(self, v: Array) -> Array:
        return self.xp.asarray(v, copy=True)

    def seed_sequence(self, seed: int, stream: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(seed, spawn_key=(_PRIVATE_STREAM, stream, self.ranks.rank))

    def gaussian(self, seed: int, stream: int) -> Array:
        generator = np.random.default_rng(self.seed_sequence(seed, stream))
        return self.adopt(generator.standard_normal(self.n, dtype=self.precision))  # type: ignore

    def random_direction(self, seed: int, stream: int = 0) -> Array:
        """Uniform on the unit sphere, as the probe's bound requires."""
        v = self.gaussian(seed, stream)
        return self.divide(v, self.norm(v))

    # Scalars that stay on the device, unless ranks have to share them

    def local_dot(self, a: Array, b: Array) -> Scalar:
        return self.xp.sum(a * b)

    def dots(self, w: Array, *others: Array) -> Sequence[Scalar]:
        """The inner products of w with other vectors, in one reduction."""
        values = [self.local_dot(w, other) for other in others]
        return values if self.ranks.count == 1 else self.ranks.total(*map(float, values))

    def length(self, v: Array) -> Scalar:
        """‖v‖, free of overflow and underflow."""
        if self.ranks.count > 1:
            return self._checked_length(v)
        largest = self.xp.max(self.xp.abs(v)) + self.tiny
        scaled = v / largest
        return largest * self.xp.sqrt(self.local_dot(scaled, scaled))

    def _checked_length(self, v: Array) -> float:
        square = self.dot(v, v)
        if self.safe_square < square < self.huge:
            return math.sqrt(square)
        largest = self.largest_entry(v)
        if not 0 < largest < math.inf:
            return largest
        scaled = v / largest
        return largest * math.sqrt(self.dot(scaled, scaled))

    def fetch(self, scalars: Sequence[Scalar]) -> np.ndarray:
        """Bring scalars to the host, with one wait."""
        if self.on_host or self.ranks.count > 1:
            return np.array(scalars, dtype=np.float64)
        return libraries.to_host(self.xp.stack(list(scalars))).astype(np.float64)

    # Scalars on the host

    def dot(self, a: Array, b: Array) -> float:
        return float(self.dots(a, b)[0])

    def norm(self, v: Array) -> float:
        return float(self.length(v))

    def largest_entry(self, v: Array) -> float:
        """max|vᵢ|, with no temporary vector."""
        largest = max(float(self.xp.max(v)), -float(self.xp.min(v))) if self.n else 0.0
        return self.ranks.largest(abs(largest))

    # Updates

    def axpy(self, weight: Scalar, x: Array, y: Array) -> Array:
        """y += weight·x."""
        y += weight * x
        return y

    def scale(self, v: Array, factor: float) -> Array:
        v *= factor
        return v

    def divide(self, v: Array, length: Scalar) -> Array:
        """v / length, where a zero length belongs to a zero vector and leaves it so."""
        if isinstance(length, float):
            v /= length or 1.0
        else:
            v /= self.xp.where(length == 0, self.xp.ones_like(length), length)
        return v

    def combine(self, weights: Sequence[float], vectors: Sequence[Array]) -> Array:
        """Σ weights[j]·vectors[j] as a new vector, summed in order."""
        total = self.zeros()
        for weight, vector in zip(weights, vectors, strict=True):
            total = self.axpy(weight, vector, total)
        return total

    # Sweeps: an update and its reductions in one trip to memory

    def reductions(self, w: Array, against: Sequence[Array]) -> Sequence[Scalar]:
        """What a sweep finds: w's inner products with ``against``, or without any, [‖w‖]."""
        return self.dots(w, *against) if against else [self.length(w)]

    def sub_scaled(
        self, w: Array, weight: Scalar, x: Array, against: Sequence[Array] = (), lent: bool = False
    ) -> tuple[Array, Sequence[Scalar]]:
        """w − weight·x and its reductions. A w that is only ``lent`` is left as it is."""
        result = self.axpy(-weight, x, self.copy(w) if lent else w)
        return result, self.reductions(result, against)

    def combine_dots(
        self,
        weights: Sequence[float],
        vectors: Sequence[Array],
        against: Sequence[Array] = (),
        out: Array | None = None,
    ) -> tuple[Array, Sequence[Scalar]]:
        """``combine`` and its reductions. ``out``, one of the first two vectors, may be written.

        Where ``against`` names ``out``, it means the result.
        """
        total = self.combine(weights, vectors)
        return total, self.reductions(total, [total if v is out else v for v in against])

    def combine_quotients(
        self,
        weights: Sequence[Quotient],
        vectors: Sequence[Array],
        against: Sequence[Array] = (),
        out: Array | None = None,
    ) -> tuple[Array, Sequence[Scalar]]:
        """As ``combine_dots``, with weights that need not have left the device."""
        return self.combine_dots([self._quotient(*w) for w in weights], vectors, against, out)

    def _quotient(self, factor: float, above: Scalar, below: Scalar) -> Scalar:
        if isinstance(below, float):
            return factor * (above / below) if below > 0 else 0.0
        endless = self.xp.ones_like(below) * math.inf
        return factor * (above / self.xp.where(below > 0, below, endless))

    def relax(
        self, b: Array, x: Array | None, product: Array | None, weights: Array, weight: float
    ) -> Array:
        """x + weight·weights·(b − product), where None stands for zero. x may be written."""
        step = weights * (b if product is None else b - product)
        return self.scale(step, weight) if x is None else self.axpy(weight, step, x)

    def rotate(self, rotation: np.ndarray, vectors: list[Array]) -> list[Array]:
        """The rows of rotation·vectors, written over the first vectors."""
        count, matrix = len(rotation), self.adopt(rotation)
        # By blocks, so that the work space is about one vector.
        width = max(self.n // (count + len(vectors)), 4096)
        for first in range(0, self.n, width):
            block = slice(first, min(first + width, self.n))
            rows = matrix @ self.xp.stack([vector[block] for vector in vectors])
            for j in range(count):
                vectors[j][block] = rows[j, :]
        return vectors[:count]

    def orthogonalise(self, w: Array, rows: Array) -> tuple[Array, Array]:
        """One Gram-Schmidt pass against orthonormal rows: the rest, and the overlaps."""
        overlaps = rows @ w
        if self.ranks.count > 1:
            overlaps = self.adopt(self.ranks.total_array(libraries.to_host(overlaps)))
        w -= overlaps @ rows
        return w, overlaps
