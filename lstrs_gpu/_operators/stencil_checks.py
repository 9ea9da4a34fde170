"""Checks of the arguments of a ``Stencil``."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._backends import libraries
from . import arrays
from .couplings import Shift

BOUNDARIES = ("dirichlet", "periodic", "neumann")


def checked_grid(grid: Any) -> tuple[int, ...]:
    extents = tuple(grid) if np.iterable(grid) else (grid,)
    if not 1 <= len(extents) <= 3:
        raise ValueError(f"grid must have 1, 2 or 3 dimensions, not {len(extents)}")
    return tuple(arrays.whole_number("each extent of grid", extent, 1) for extent in extents)


def for_each_axis(name: str, given: Any, dimensions: int) -> tuple[Any, ...]:
    if isinstance(given, str) or not np.iterable(given):
        return (given,) * dimensions
    if len(values := tuple(given)) != dimensions:
        raise ValueError(f"{name} needs one value, or one for each of the {dimensions} axes")
    return values


def checked_boundaries(given: Any, dimensions: int) -> tuple[str, ...]:
    for boundary in (boundaries := for_each_axis("boundary", given, dimensions)):
        if boundary not in BOUNDARIES:
            raise ValueError(f"boundary must be one of {', '.join(BOUNDARIES)}, not {boundary!r}")
    return boundaries


def checked_field(name: str, given: Any, grid: tuple[int, ...]) -> Any:
    """A float, or the user's own array."""
    values = arrays.real_array(name, given)
    if tuple(values.shape) not in ((), grid, (math.prod(grid),)):
        raise ValueError(
            f"{name} must be a number or have the grid's shape {grid}, not {tuple(values.shape)}"
        )
    with libraries.device_of(values):
        arrays.require_finite(name, arrays.largest_entry(values))
        return values if values.ndim else float(values)


def checked_couplings(given: Any, grid: tuple[int, ...]) -> dict[Shift, Any]:
    if not isinstance(given, Mapping):
        raise TypeError(f"couplings must be a dict of offsets, not {type(given).__name__}")
    fields: dict[Shift, Any] = {}
    for offset, values in given.items():
        steps = np.atleast_1d(offset)
        if steps.shape != (len(grid),) or steps.dtype.kind not in "iu":
            raise ValueError(f"the offset {offset!r} in couplings must be {len(grid)} integers")
        if not steps.any():
            raise ValueError("couplings has the offset zero; give that as diagonal")
        if tuple((-steps.astype(int)).tolist()) in fields:
            raise ValueError(
                f"couplings has the offset {offset!r} and its opposite; each value already "
                "stands for its mirror image too, so give only one"
            )
        fields[tuple(steps.tolist())] = checked_field(f"couplings[{offset!r}]", values, grid)
    return fields


def checked_weights(given: Any, dimensions: int, boundaries: tuple[str, ...]) -> np.ndarray:
    given = libraries.to_host(arrays.real_array("weights", given))
    weights = given.astype(np.float64)
    if weights.ndim != dimensions or not all(extent % 2 for extent in weights.shape):
        raise ValueError(
            f"weights must have {dimensions} dimensions like the grid, each of odd size, "
            f"not the shape {weights.shape}"
        )
    largest = arrays.largest_entry(weights)
    arrays.require_finite("weights", largest)
    rounding = 16 * np.finfo(given.dtype if given.dtype.kind == "f" else np.float64).eps
    # A mirror at the edge gives a symmetric matrix only if the weights are mirrored too.
    for axis in (None, *(axis for axis, kind in enumerate(boundaries) if kind == "neumann")):
        mirrored = np.flip(weights, axis)
        if np.abs(weights - mirrored).max() > float(rounding) * largest:
            raise ValueError(
                "weights are not point-symmetric; use (weights + np.flip(weights)) / 2"
                if axis is None
                else f"with boundary='neumann', weights must be symmetric along axis {axis} "
                "as well, or the operator is not symmetric"
            )
        weights = weights / 2 + mirrored / 2
    weights.flags.writeable = False
    return weights
