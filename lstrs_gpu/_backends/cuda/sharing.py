"""Sharing a device with PyTorch or JAX: their streams, and memory that they can have back."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import cupy

#: The pools that ``beside`` has made, and that are in use.
_own_pools: list[Any] = []


class _ForeignStream:
    """The CUDA stream protocol, which PyTorch's streams speak only in recent versions."""

    def __init__(self, pointer: int) -> None:
        self._pointer = pointer

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self._pointer


def current_pool() -> Any:
    """The pool that new arrays come from. Under another kind of allocator, CuPy's default one."""
    pool = getattr(cupy.cuda.get_allocator(), "__self__", None)
    return pool if isinstance(pool, cupy.cuda.MemoryPool) else cupy.get_default_memory_pool()


def _new_pool() -> Any:
    pool = cupy.cuda.MemoryPool()
    pool.set_limit(current_pool().get_limit())
    return pool


@contextmanager
def beside(library: str, device: int) -> Iterator[None]:
    """A block in which we work on the arrays of this other library."""
    with ExitStack() as stack:
        if library == "torch":
            # On PyTorch's own stream, our kernels and the user's products keep their order.
            theirs = sys.modules["torch"].cuda.current_stream(device).cuda_stream
            stack.enter_context(cupy.cuda.Stream.from_external(_ForeignStream(theirs)))
        if getattr(cupy.cuda.get_allocator(), "__self__", None) is cupy.get_default_memory_pool():
            # The default pool would keep what we free. This one ends with the block, and an
            # array that outlives it goes straight back to the driver when it is dropped.
            _own_pools.append(pool := _new_pool())
            stack.callback(_own_pools.remove, pool)
            stack.callback(pool.free_all_blocks)
            stack.enter_context(cupy.cuda.using_allocator(pool.malloc))
        stack.callback(wait_for_borrowed, library)
        yield


def wait_for_borrowed(library: str) -> None:
    """JAX reuses a buffer once we drop our view of it, though a queued kernel may yet read it."""
    if library == "jax":
        cupy.cuda.get_current_stream().synchronize()


def empty_block(shape: tuple[int, ...], dtype: Any) -> Any:
    """A large array. Beside another library no small one is later cut from it, and pins it."""
    if current_pool() not in _own_pools:
        return cupy.empty(shape, dtype=dtype)
    with cupy.cuda.using_allocator(_new_pool().malloc):
        return cupy.empty(shape, dtype=dtype)
