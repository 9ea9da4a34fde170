"""The budget of work space, counted in vectors.

``memory`` limits the place where the vectors are. On a device, what stays on the host, such as a
factor, has a budget of its own: a share of the host's free memory.
"""

from __future__ import annotations

import math
from functools import cached_property

from ..system.machine import free_host_memory
from .space import Space

#: g's direction, two recurrences of two vectors each, an eigenvector, x and a product.
ESSENTIAL_VECTORS = 8
#: Left free as well, for the temporaries of unfused steps and for host arrays.
_SCRATCH_VECTORS = 4
# In float64 vectors: what is enough to go on in float64 with any matrix or stencil.
_FLOAT64_VECTORS = 10
# Of the free memory: the default limit, and what a float64 copy of A may bring that to.
_DEFAULT_SHARE, _SHARE_WITH_COPY = 0.5, 0.9
# Asking the system takes longer than a small solve does, so this much is assumed to be free.
_ASSUMED_BYTES = 32 << 20


def layout_room(space: Space, memory: float | None) -> float:
    """Bytes that an operator may spend on a faster layout of its entries."""
    if memory is None:
        return math.inf
    # A stencil's layout is small, and without one its temporaries would take far more.
    return max(memory - (ESSENTIAL_VECTORS + 0.5) * space.vector_bytes, 0.25 * space.vector_bytes)


class Workspace:
    """Hands out room for basis vectors. All ranks get the same answers."""

    def __init__(self, space: Space, memory: float | None, held_bytes: int = 0) -> None:
        self._space = space
        self._vector_bytes = space.ranks.largest(space.vector_bytes)
        self._fixed = space.ranks.largest(held_bytes)
        self._fixed += (ESSENTIAL_VECTORS + _SCRATCH_VECTORS) * self._vector_bytes
        self._lean = False
        self.reset()
        self.is_explicit = memory is not None
        self._limit = None if memory is None else space.ranks.smallest(memory)
        needed = int(ESSENTIAL_VECTORS * self._vector_bytes)
        if self._limit is not None and self._limit < needed:
            raise ValueError(
                f"memory must be at least {needed} bytes ({ESSENTIAL_VECTORS} vectors) for "
                f"this problem, not {self._limit:.0f}"
            )

    def reset(self) -> None:
        self._used = self._fixed
        self._closed = self._lean

    def keep_no_basis(self) -> None:
        """For the methods whose storage is fixed."""
        self._closed = True

    @property
    def can_shrink(self) -> bool:
        """Not under MPI, where the ranks that have memory left would not start again."""
        return not self._lean and self._space.ranks.count == 1

    def shrink(self) -> None:
        """After memory has run out: store no basis from now on."""
        self._lean = self._closed = True
        self._space.release_memory()

    @property
    def limit(self) -> float:
        if self._limit is None:
            self._limit = self._space.ranks.smallest(_DEFAULT_SHARE * self._space.free_memory())
        return self._limit

    def holds_float64(self, copy_bytes: float = 0.0) -> bool:
        """Whether a float32 problem has room to go on in float64, with a copy of A of this size.

        The copy does not count against ``memory``, but by default it must fit in what is free.
        """
        vectors = _FLOAT64_VECTORS * self._vector_bytes * 8 / self._space.itemsize
        free = math.inf if self.is_explicit else self.limit / _DEFAULT_SHARE
        return vectors <= self.limit and vectors + copy_bytes <= _SHARE_WITH_COPY * free

    def available(self, wanted: int) -> int:
        """How many of the wanted vectors there is room for."""
        if self._closed:
            return 0
        free = self._granted(self._used, wanted * self._vector_bytes)
        return int(max(free / self._vector_bytes, 0))

    def _granted(self, used: float, wanted: float) -> float:
        assumed = self._limit is None and self._space.on_host and used + wanted <= _ASSUMED_BYTES
        return wanted if assumed else min(self.limit - used, wanted)

    def room_for(self, wanted: int) -> int:
        """How many of the wanted vectors fit, where they include the essential ones."""
        reserved = ESSENTIAL_VECTORS + _SCRATCH_VECTORS
        return reserved + self.available(wanted - reserved)

    def reserve(self, wanted: int, vectors_each: float, others: int, least: int) -> tuple[int, int]:
        """Book room for a basis beside other vectors. Gives its size, and the vectors booked."""
        room = self.room_for(math.ceil(vectors_each * wanted) + others) - others
        size = max(int(room / vectors_each), least)
        booked = math.ceil(vectors_each * size) + others - ESSENTIAL_VECTORS - _SCRATCH_VECTORS
        self.take(booked := max(booked, 0))
        return size, booked

    def bytes_beside(self, vectors: int, wanted: float) -> float:
        """How many of the wanted bytes fit beside this many vectors, with no basis stored."""
        reserved = ESSENTIAL_VECTORS + _SCRATCH_VECTORS
        return self._granted(self._fixed + (vectors - reserved) * self._vector_bytes, wanted)

    def host_bytes_beside(self, vectors: int, wanted: float) -> float:
        """As ``bytes_beside``, for data that stays on the host wherever the vectors are."""
        if self._space.on_host:
            return self.bytes_beside(vectors, wanted)
        return min(self._host_limit, wanted)

    @cached_property
    def _host_limit(self) -> float:
        ranks = self._space.ranks
        return ranks.smallest(_DEFAULT_SHARE * free_host_memory() / ranks.on_this_machine)

    def take(self, vectors: int) -> None:
        """Book this many vectors; a negative number gives them back."""
        self._used += vectors * self._vector_bytes
