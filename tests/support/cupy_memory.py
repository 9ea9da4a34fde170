"""The stand-in's device: its settings, its counters, and memory pools that can run out."""

import collections
import types
import weakref

import numpy as np

counts = collections.Counter()
USUAL = {
    "attributes": {},
    "backwards": False,
    "free": 8 << 30,
    "pool_limit": 0,
    "largest_allocation": 1 << 40,
    #: Whether kernels count the bytes that they move, which is slow.
    "counted": False,
}
settings = types.SimpleNamespace(**USUAL)
#: The allocators that have been entered, above the default one.
allocators = []


class OutOfMemoryError(MemoryError):
    pass


class _Pointer:
    """As in CuPy 14.0, it does not keep its pool alive, and is lost along with it."""

    def __init__(self, pool, size, array):
        self._pool, self._size, self._array = weakref.ref(pool), size, weakref.ref(array)
        self.ptr, self.device_id = array.ctypes.data, 0
        self._loss = weakref.finalize(pool, _poison, self._array)
        self._loss.atexit = False

    def memset_async(self, value, size):
        # An array that is computed is so before it is allocated here, and must stay as it is.
        if np.isnan(array := self._array()).all():
            array.fill(value)

    def __del__(self):
        if self._loss.detach() and (pool := self._pool()):
            pool.give_back(self._size)


def _poison(reference):
    if (array := reference()) is not None and array.dtype.kind in "fc":
        array.fill(np.nan)


class MemoryPool:
    """Holds on to the most that it has had in use, until it is emptied or dropped."""

    def __init__(self):
        self._used = self._held = self._limit = 0
        pools.add(self)

    def malloc(self, size):
        wanted = self._used + size
        others = held_bytes() - self._held
        limit = min(self.get_limit() or np.inf, settings.free - others)
        if wanted > limit or size > settings.largest_allocation:
            raise OutOfMemoryError("out of device memory")
        self._used, self._held = wanted, max(self._held, wanted)
        counts["most_held"] = max(counts["most_held"], others + self._held)
        return _Pointer(self, size, _fresh.pop())

    def give_back(self, size):
        self._used -= size

    def free_all_blocks(self):
        self._held = self._used

    def used_bytes(self):
        return self._used

    def free_bytes(self):
        return self._held - self._used

    def total_bytes(self):
        return self._held

    def get_limit(self):
        return self._limit or settings.pool_limit

    def set_limit(self, size):
        self._limit = size


pools, _fresh = weakref.WeakSet(), collections.deque(maxlen=1)


def held_bytes():
    """Device memory that no other library can have."""
    return sum(pool.total_bytes() for pool in pools)


def charge(array):
    if array.ndim:
        _fresh.append(array)
        # The finaliser holds the pointer for as long as the array lives.
        weakref.finalize(array, id, allocators[-1](array.nbytes)).atexit = False
    return array
