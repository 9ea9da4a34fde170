"""Loading the CUDA kernels, and launching them on the current device and stream."""

from __future__ import annotations

import functools
from importlib import resources
from typing import Any

import cupy
import numpy as np

#: As in kernels.cu.
BLOCK = 256
# Enough to fill a large GPU. It is fixed, so that the order of the sums is.
_MOST_BLOCKS = 1024
_C_TYPES = {"float32": "float", "float64": "double", "int32": "int", "int64": "long_t"}


def source() -> str:
    return resources.files(__package__).joinpath("kernels.cu").read_text(encoding="utf-8")


def options(real: Any, index: Any) -> tuple[str, ...]:
    real_type, index_type = (_C_TYPES[np.dtype(kind).name] for kind in (real, index))
    return (f"-DREAL={real_type}", f"-DINDEX={index_type}")


@functools.cache
def _module(flags: tuple[str, ...]) -> Any:
    return cupy.RawModule(code=source(), options=flags)


def blocks_for(threads: int) -> int:
    return max(min(-(-threads // BLOCK), _MOST_BLOCKS), 1)


class Kernel:
    """CuPy checks no argument, so scalars must be NumPy's, of the type in the signature."""

    def __init__(self, name: str, real: Any, index: Any = np.int32) -> None:
        self._function = _module(options(real, index)).get_function(name)

    def __call__(self, blocks: int, *args: Any) -> None:
        self._function((blocks,), (BLOCK,), args)
