"""Telling array libraries apart, and moving arrays between them."""

from __future__ import annotations

import importlib.util
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import array_api_compat as compat
import numpy as np

_SHARED_BY_DLPACK = ("torch", "jax")


def is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) or bool(compat.is_array_api_obj(value))


def is_cupy_sparse(value: Any) -> bool:
    sparse = sys.modules.get("cupyx.scipy.sparse")
    return sparse is not None and bool(sparse.issparse(value))


def is_sparse_tensor(value: Any) -> bool:
    return compat.is_torch_array(value) and "sparse" in str(value.layout)


def namespace_of(array: Any) -> Any:
    # NumPy and CuPy have all that we call, and NumPy's wrapper is slow to import.
    if isinstance(array, np.ndarray | np.generic):
        return np
    if compat.is_cupy_array(array):
        return sys.modules["cupy"]
    return compat.array_namespace(array)


def name_of(xp: Any) -> str:
    return str(xp.__name__).removeprefix("array_api_compat.").partition(".")[0]


def library_of(array: Any) -> str:
    if isinstance(array, np.ndarray) or not is_array(array):
        return "numpy"
    return name_of(namespace_of(array))


def detached(array: Any) -> Any:
    """The array without PyTorch's autograd graph, which would grow with every step."""
    return array.detach() if compat.is_torch_array(array) else array


def _exportable(array: Any) -> Any:
    """With memory that says all, in a type that NumPy and CuPy have. A copy only if need be."""
    if compat.is_torch_array(array):
        # PyTorch only notes a sign or a conjugation, and DLPack would leave the sign behind.
        array = array.detach().resolve_conj().resolve_neg()
    if kind_of(array).startswith(("bfloat", "float8")):
        xp = namespace_of(array)
        return xp.astype(array, xp.float32)
    return array


def device_of(array: Any) -> AbstractContextManager[Any]:
    """A block in which operations on ``array`` may run."""
    return (
        sys.modules["cupy"].cuda.Device(array.device.id)
        if library_of(array) == "cupy"
        else nullcontext()
    )


def host_of(array: Any) -> str:
    """The library whose kernels serve this array: PyTorch and JAX borrow NumPy's or CuPy's."""
    library = library_of(array)
    if library not in _SHARED_BY_DLPACK:
        return library
    if library == "jax" and isinstance(array, sys.modules["jax"].core.Tracer):
        raise TypeError("lstrs-gpu cannot be traced by jax.jit, or differentiated")
    place = compat.device(array)
    kind = getattr(place, "type", None) or getattr(place, "platform", None)
    if kind == "cpu":
        return "numpy"
    if kind in ("cuda", "gpu") and ("cupy" in sys.modules or importlib.util.find_spec("cupy")):
        return "cupy"
    if library == "jax":
        raise TypeError(
            f"JAX arrays on {place} cannot be written to: on one NVIDIA GPU install the extra "
            "'cuda12' or 'cuda13', and otherwise move them to the CPU"
        )
    return library


def native(array: Any) -> Any:
    """The same memory as an array of ``host_of(array)``."""
    if type(array) is np.ndarray or (host := host_of(array)) == library_of(array):
        return array
    if host == "numpy":
        return to_host(array)
    # DLPack makes CuPy's current stream wait for whatever is still writing the array.
    return importlib.import_module("cupy").from_dlpack(_exportable(array))


def to_host(array: Any) -> np.ndarray:
    library = library_of(array)
    if library == "numpy":
        return np.asarray(array)
    if library == "cupy":
        with array.device:
            return array.get()
    if library == "torch":
        return _exportable(array).cpu().numpy()
    if library == "array_api_strict":
        return np.asarray(array.to_device(namespace_of(array).Device("CPU_DEVICE")))
    return np.asarray(_exportable(array))


def move_like(array: Any, model: Any) -> Any:
    """``array`` in the library and on the device of ``model``."""
    library = library_of(model)
    if library == library_of(array):
        return array
    if library in _SHARED_BY_DLPACK and host_of(model) == library_of(array):
        if library == "torch" and isinstance(array, np.ndarray):
            return sys.modules["torch"].from_numpy(array)
        if not isinstance(array, np.ndarray) or array.flags.writeable:
            shared = namespace_of(model).from_dlpack(array)
            if library == "torch" or shared.device == model.device:
                return shared
            # JAX may split the host into several devices, and DLPack names only the first.
            return sys.modules["jax"].device_put(shared, model.device)
    host = to_host(array)
    if library == "numpy":
        return host
    if library == "cupy":
        with model.device:
            return namespace_of(model).asarray(host)
    return namespace_of(model).asarray(host, device=compat.device(model))


def kind_of(array: Any) -> str:
    """One of "float32", "float64", "integer", "complex", or the name of another type."""
    dtype = array.dtype
    if isinstance(dtype, np.dtype):
        return {"b": "integer", "i": "integer", "u": "integer", "c": "complex"}.get(
            dtype.kind, f"float{8 * dtype.itemsize}" if dtype.kind == "f" else str(dtype)
        )
    xp = namespace_of(array)
    if xp.isdtype(dtype, ("bool", "integral")):
        return "integer"
    if xp.isdtype(dtype, "complex floating"):
        return "complex"
    return str(dtype).rpartition(".")[2]


def memory_errors(error: BaseException | None = None) -> tuple[type[BaseException], ...]:
    """What running out of memory raises. Call it in the ``except`` clause itself.

    PyTorch's error is no ``MemoryError``. JAX has one type for all failures at run time, which is
    included only if ``error``, by default the one being handled, says that memory is exhausted.
    """
    kinds = MemoryError, getattr(sys.modules.get("torch"), "OutOfMemoryError", MemoryError)
    error = sys.exception() if error is None else error
    # Older versions of JAX raise XlaRuntimeError, and some calls raise ValueError.
    if "jax" in sys.modules and error is not None and "RESOURCE_EXHAUSTED" in str(error):
        return *kinds, type(error)
    return kinds
