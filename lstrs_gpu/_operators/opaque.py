"""Operators that are only code: functions, and objects with ``matvec`` or ``@``."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import libraries
from .._backends.vectors.space import Array, Product, Space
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


def adjoint_function(name: str, operator: Any) -> Callable[[Array], Any]:
    def adjoint(u: Array) -> Any:
        try:
            if hasattr(operator, "rmatvec"):
                return operator.rmatvec(u)
            if libraries.kind_of(u) != "complex":
                return operator.T @ u
            # Kᴴu is the conjugate of Kᵀū.
            xp = libraries.namespace_of(u)
            return xp.conj(operator.T @ xp.conj(u))
        except NotImplementedError as error:
            raise TypeError(f"{name} has no adjoint: give it an rmatvec") from error

    return adjoint


def lending(name: str, function: Callable[[Array], Any], source: Space, target: Space) -> Product:
    """Wrap user code, which may change or keep its argument. What it returns stays its own."""
    label = f"the product with {name}"
    return lambda v: checked_vector(label, function(source.for_user(source.copy(v))), target)


def guarded(name: str, function: Callable[[Array], Any], source: Space, target: Space) -> Product:
    """As ``lending``, but it gives a new vector."""
    lend = lending(name, function, source, target)
    return lambda v: target.copy(lend(v))


def checked_vector(name: str, value: Any, space: Space) -> Array:
    """What user code returned, as a flat vector of ``space``. It may not be a copy."""
    plain = (
        type(value) is np.ndarray
        and space.on_host
        and space.user_array is None
        and value.dtype == space.precision
    )
    if plain and value.shape == (space.n,) and value.flags.c_contiguous and value.flags.aligned:
        return value
    value = arrays.real_array(name, value)
    if not space.owns(value) and math.prod(value.shape) != 1:
        library = libraries.library_of(value)
        raise TypeError(f"{name} is a {library} array, but the solve runs on {space.name}")
    if math.prod(value.shape) != space.n:
        raise ValueError(f"{name} has shape {tuple(value.shape)}, but needs {space.n} entries")
    space.saw_float32 |= space.itemsize == 8 and libraries.kind_of(value) == "float32"
    return arrays.flat(space, value)
