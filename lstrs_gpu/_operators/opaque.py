"""Operators that are only code: functions, and objects with ``matvec`` or ``@``."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import libraries
from .._backends.space import Array, Space
from . import arrays


def product_function(name: str, operator: Any) -> Callable[[Array], Any]:
    if hasattr(operator, "matvec"):
        return operator.matvec
    if hasattr(operator, "__matmul__"):
        return operator.__matmul__
    if callable(operator):
        return operator
    raise TypeError(
        f"{name} must be an array, a sparse matrix, a Stencil, an object with shape and "
        f"matvec or @, or a function; not {type(operator).__name__}"
    )


def guarded(
    name: str, function: Callable[[Array], Any], source: Space, target: Space
) -> Callable[[Array], Array]:
    """Wrap user code, which may change its argument, return it, or reuse its output buffer."""

    def multiply(v: Array) -> Array:
        argument = source.copy(v)
        product = function(argument)
        del argument
        return target.copy(checked_vector(f"the product with {name}", product, target))

    return multiply


def checked_vector(name: str, value: Any, space: Space) -> Array:
    """What user code returned, as a flat vector of ``space``. It may not be a copy."""
    if (
        type(value) is np.ndarray
        and value.dtype == space.precision
        and value.shape == (space.n,)
        and space.on_host
    ):
        return value
    value = arrays.real_array(name, value)
    if not space.owns(value):
        library = libraries.library_of(value)
        raise TypeError(f"{name} is a {library} array, but the solve runs on {space.name}")
    if math.prod(value.shape) != space.n:
        raise ValueError(f"{name} has shape {tuple(value.shape)}, but needs {space.n} entries")
    return arrays.flat(space, value)
