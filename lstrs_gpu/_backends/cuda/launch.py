"""Compiling the CUDA kernels, and launching them on the current device and stream."""

from __future__ import annotations

import functools
from typing import Any

import cupy
import numpy as np

from .sources import BLOCK, BLOCKS_PER_PROCESSOR, options, source


@functools.lru_cache(maxsize=256)
def _function(
    files: tuple[str, ...], header: str, flags: tuple[str, ...], name: str, _: int
) -> Any:
    return _module(files, header, flags).get_function(name)


@functools.lru_cache(maxsize=64)
def _module(files: tuple[str, ...], header: str, flags: tuple[str, ...]) -> Any:
    return cupy.RawModule(code=source(files, header), options=flags)


@functools.cache
def _processors(device: int) -> int:
    return int(cupy.cuda.runtime.getDeviceProperties(device)["multiProcessorCount"])


class Kernels:
    """CuPy checks no argument, so scalars must be NumPy's, of the type in the signature."""

    def __init__(self, files: tuple[str, ...], real: Any, index: Any = np.int32, header: str = ""):
        self._module, self._device = (files, header, options(real, index)), cupy.cuda.Device().id
        #: One wave. It is fixed for a device, and so is the order of the sums.
        self.most_blocks = BLOCKS_PER_PROCESSOR * _processors(self._device)

    def blocks(self, threads: int) -> int:
        return max(min(-(-threads // BLOCK), self.most_blocks), 1)

    def launch(self, name: str, threads: int, *args: Any) -> None:
        _function(*self._module, name, self._device)((self.blocks(threads),), (BLOCK,), args)


def addresses(vectors: Any) -> Any:
    return cupy.asarray(np.array([vector.data.ptr for vector in vectors] or [0], np.int64))
