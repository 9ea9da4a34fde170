"""Compiling the CUDA kernels, and launching them on the current device and stream."""

from __future__ import annotations

import functools
import threading
from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np

from .sources import BLOCK, BLOCKS_PER_PROCESSOR, options, source

# NVRTC fails to open its own library if several threads make their first call at once.
_COMPILING = threading.Lock()


@functools.lru_cache(maxsize=256)
def _function(
    files: tuple[str, ...], header: str, flags: tuple[str, ...], name: str, _: int
) -> Any:
    with _COMPILING:
        return _module(files, header, flags).get_function(name)


@functools.lru_cache(maxsize=64)
def _module(files: tuple[str, ...], header: str, flags: tuple[str, ...]) -> Any:
    return cupy.RawModule(code=source(files, header), options=flags)


@functools.cache
def properties(device: int) -> dict[str, Any]:
    return dict(cupy.cuda.runtime.getDeviceProperties(device))


class Kernels:
    """CuPy checks no argument, so scalars must be NumPy's, of the type in the signature.

    None stands for a null pointer, and ``by_value`` makes a struct.
    """

    def __init__(self, files: tuple[str, ...], real: Any, index: Any = np.int32, header: str = ""):
        self._source, self._device = (files, header, options(real, index)), cupy.cuda.Device().id
        self._functions: dict[str, Any] = {}
        #: One wave. It is fixed for a device, and so is the order of the sums.
        self.most_blocks = BLOCKS_PER_PROCESSOR * properties(self._device)["multiProcessorCount"]

    def blocks(self, threads: int) -> int:
        return max(min(-(-threads // BLOCK), self.most_blocks), 1)

    def launch(self, name: str, threads: int, *args: Any) -> None:
        if (function := self._functions.get(name)) is None:
            function = self._functions[name] = _function(*self._source, name, self._device)
        function((self.blocks(threads),), (BLOCK,), args)


@functools.cache
def _struct(kind: Any, size: int) -> np.dtype:
    return np.dtype([("at", kind, (size,))])


def by_value(values: Any, kind: Any, size: int) -> np.ndarray:
    """The argument for ``ByValue<kind, size>`` in common.cuh, padded with zeros."""
    padded = np.zeros(size, kind)
    padded[: len(values)] = values
    return np.frombuffer(padded, _struct(kind, size))


def addresses(vectors: Sequence[Any]) -> list[int]:
    return [vector.data.ptr for vector in vectors]


def pointers(vectors: Sequence[Any], size: int) -> np.ndarray:
    """The vectors' addresses, by value."""
    return by_value(addresses(vectors), np.int64, size)
