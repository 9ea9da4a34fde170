"""Sharing a device with PyTorch or JAX: their streams, and memory that they can have back."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import cupy


class _ForeignStream:
    """The CUDA stream protocol, which PyTorch's streams speak only in recent versions."""

    def __init__(self, pointer: int) -> None:
        self._pointer = pointer

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self._pointer


class _Allocator:
    """A pool for a block of work. Once it is closed, whatever is freed goes back to the driver."""

    def __init__(self) -> None:
        self.pool, self.is_open = cupy.cuda.MemoryPool(), True
        self.pool.set_limit(current_pool().get_limit())
        self._device = cupy.cuda.Device().id

    def __call__(self, size: int) -> Any:
        pointer = self.pool.malloc(size)
        owner = _Lease(pointer, self)
        memory = cupy.cuda.UnownedMemory(pointer.ptr, size, owner, pointer.device_id)
        return cupy.cuda.MemoryPointer(memory, 0)

    def close(self) -> None:
        self.is_open = False
        with cupy.cuda.Device(self._device):
            self.pool.free_all_blocks()


class _Lease:
    """Keeps an array's pool alive. CuPy 14.0 would free the array's memory along with the pool."""

    def __init__(self, pointer: Any, allocator: _Allocator) -> None:
        self._pointer, self._allocator = pointer, allocator

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        self._pointer = None
        if not (self._allocator.is_open or is_finalizing()):
            self._allocator.close()


def current_pool() -> Any:
    """The pool that new arrays come from. Under another kind of allocator, CuPy's default one."""
    allocator = cupy.cuda.get_allocator()
    if isinstance(allocator, _Allocator):
        return allocator.pool
    pool = getattr(allocator, "__self__", None)
    return pool if isinstance(pool, cupy.cuda.MemoryPool) else cupy.get_default_memory_pool()


@contextmanager
def beside(library: str, device: int) -> Iterator[None]:
    """A block in which we work on the arrays of this other library."""
    with ExitStack() as stack:
        if library == "torch":
            # On PyTorch's own stream, our kernels and the user's products keep their order.
            theirs = sys.modules["torch"].cuda.current_stream(device).cuda_stream
            stack.enter_context(cupy.cuda.Stream.from_external(_ForeignStream(theirs)))
        if getattr(cupy.cuda.get_allocator(), "__self__", None) is cupy.get_default_memory_pool():
            # The default pool would keep what we free, where the other library cannot use it.
            own = stack.enter_context(closing(_Allocator()))
            stack.enter_context(cupy.cuda.using_allocator(own))
        stack.callback(wait_for_borrowed, library)
        yield


def wait_for_borrowed(library: str) -> None:
    """JAX reuses a buffer once we drop our view of it, though a queued kernel may yet read it."""
    if library == "jax":
        cupy.cuda.get_current_stream().synchronize()


def empty_block(shape: tuple[int, ...], dtype: Any) -> Any:
    """A large array. Beside another library no small one is later cut from it, and pins it."""
    if not isinstance(cupy.cuda.get_allocator(), _Allocator):
        return cupy.empty(shape, dtype=dtype)
    with closing(_Allocator()) as own, cupy.cuda.using_allocator(own):
        return cupy.empty(shape, dtype=dtype)
