"""Checks on the arrays and numbers that users pass."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import libraries
from .._backends.vectors.space import Array, Space


class NotFiniteError(ValueError):
    """An input holds NaN or infinity."""


def require_real(name: str, array: Any) -> None:
    kind = libraries.kind_of(array)
    if kind == "complex":
        raise TypeError(f"{name} is complex, where real numbers are needed")
    if kind != "integer" and "float" not in kind:
        raise TypeError(f"{name} must hold real numbers, not {kind}")


def real_array(name: str, value: Any) -> Array:
    value = numeric_array(name, value)
    require_real(name, value)
    return value


def numeric_array(name: str, value: Any) -> Array:
    """``value`` as a real or complex array of its own library. Lists become NumPy arrays."""
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value
    if scipy.sparse.issparse(value):
        value = value.toarray()
    elif libraries.is_sparse_tensor(value):
        value = value.detach().to_dense()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first")
    if isinstance(value, np.ndarray) or not libraries.is_array(value):
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"{name} is not a regular array: {error}") from error
    if libraries.kind_of(value) != "complex":
        require_real(name, value)
    return value


def precision_of(name: str, array: Array) -> type[np.floating]:
    kind = libraries.kind_of(array)
    if kind not in ("float32", "float64", "integer"):
        raise TypeError(f"{name} has type {kind}; convert it to float32 or float64")
    return np.float32 if kind == "float32" else np.float64


def require_finite(name: str, size: float, space: Space | None = None) -> None:
    """``size`` is a norm of the array, which is finite only if every entry is."""
    if not math.isfinite(size):
        narrow = space is not None and space.itemsize == 4
        beyond = ", or a value too large for float32" if narrow else ""
        raise NotFiniteError(f"{name} contains NaN or infinity{beyond}")


def require_unflushed(name: str, length: float, space: Space) -> None:
    """For a vector that goes through plain arithmetic before it is normalised."""
    if 0 < length < space.flushed_length:
        raise ValueError(
            f"{name} is too small (its norm is {length:.0e}) for float32 on this device, which "
            "takes subnormal numbers for zero; rescale the problem or use float64"
        )


def largest_entry(array: Array) -> float:
    array = libraries.native(array)
    xp = libraries.namespace_of(array)
    if math.prod(array.shape) == 0:
        return 0.0
    with libraries.device_of(array):
        high, low = float(xp.max(array)), float(xp.min(array))
    return math.nan if math.isnan(high) else max(abs(high), abs(low))


def smallest_entry(array: Array) -> float:
    array = libraries.native(array)
    with libraries.device_of(array):
        return float(libraries.namespace_of(array).min(array))


def flat(space: Space, array: Array) -> Array:
    array = space.adopt(array)
    return array if array.ndim == 1 else space.xp.reshape(array, (math.prod(array.shape),))


def real_number(name: str, value: Any) -> float:
    if type(value) in (float, int):
        return float(value)
    if libraries.is_array(value) and value.ndim == 0:
        require_real(name, value)
    elif isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    number = real_number(name, value)
    if not 0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {number}")
    return number


def fraction(name: str, value: Any) -> float:
    number = real_number(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie between 0 and 1, not {number}")
    return number


def whole_number(name: str, value: Any, least: int) -> int:
    number = real_number(name, value)
    if not number.is_integer() or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value}")
    return int(value)
