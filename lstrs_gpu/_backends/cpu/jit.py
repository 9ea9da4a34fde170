"""How the kernels are compiled and cached."""

from __future__ import annotations

import hashlib
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

from .cache import KernelCache

# Kernels allocate nothing, so they need no reference counts, which threads would fight over.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}

# Numba's cache notices a change to a kernel's own file, but not to the files that it calls.
_SOURCES = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:8]


_helpers_named: Counter[tuple[str, str]] = Counter()


def helper(function: Callable[..., Any], **options: Any) -> Any:
    """A function that only kernels call.

    Each closure of one ``def`` gets a name of its own. Numba tells them apart only by the order
    of compilation, so kernels cached by different processes could be linked to the wrong one.
    """
    name = function.__module__, function.__qualname__
    _helpers_named[name] += 1
    function.__qualname__ += f"_{_helpers_named[name]}"
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS, **options)(
        function
    )


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that is pasted into its caller. It suits thin ones with few calls.

    Numba optimises each helper together with all that it calls, so every layer that is spared
    shortens the first solve.
    """
    return numba.njit(inline="always", **OPTIONS)(function)


def specialised(function: Callable[..., Any]) -> Any:
    """A helper that Numba translates once, and LLVM optimises for the constants of each call."""
    return helper(function, forceinline=True)


def kernel(function: Callable[..., Any]) -> Any:
    """A function that Python calls, cached on disk wherever a folder can be written."""
    function.__qualname__ += f"_{_SOURCES}"
    dispatcher = numba.njit(no_cfunc_wrapper=True, **OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return dispatcher


def frozen(array: np.ndarray, dtype: Any = None) -> np.ndarray:
    """A read-only view. Numba would compile again for each mix of writable arrays."""
    array = np.ascontiguousarray(array, dtype)
    view = array.view() if array.flags.aligned else array.copy()
    view.flags.writeable = False
    return view
