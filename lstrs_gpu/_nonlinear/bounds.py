"""``bounds`` as ``scipy.optimize.minimize`` takes them, and functions that stay within them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._backends import libraries
from .._backends.vectors.space import Array
from .._operators import distributed
from .._trs.box.bounds import SupportsBounds, checked_box, has_sides
from .._trs.box.box import Box
from .._types import Real, Shaped
from .variables import Variables

BoundsLike: TypeAlias = SupportsBounds | Sequence[Sequence[Real | None]] | Shaped

_EXPECTED = "bounds must be a Bounds, or a (lower, upper) pair for each variable"


def box_of(bounds: Any, variables: Variables) -> Box | None:
    """None where nothing is bounded."""
    space = variables.space
    distributed.require_agreement(space.ranks, "whether there are bounds", bounds is None)
    if bounds is None:
        return None
    if has_sides(bounds):
        lower, upper = (_side(name, getattr(bounds, name), variables) for name in ("lb", "ub"))
    elif variables.is_nested:
        raise TypeError("with a nested x0, bounds must be a Bounds of numbers or of its structure")
    else:
        lower, upper = _from_pairs(bounds, space.n)
    box = checked_box(space, lower, upper, variables.shape)
    return box if box.count(box.mask(space.xp.minimum(-box.lower, box.upper) < math.inf)) else None


def _side(name: str, side: Any, variables: Variables) -> Any:
    """SciPy's ``Bounds`` makes arrays of its sides, which for a nest has to be undone."""
    if not variables.is_nested:
        return side
    if isinstance(side, np.ndarray) and side.size == 1:
        side = side.item()
    elif isinstance(side, np.ndarray) and (side.dtype == object or side.shape != variables.shape):
        side = list(side)
    if not variables.is_like_x0(side):
        return side
    saw_float32 = variables.space.saw_float32
    flat = variables.joined(f"bounds.{name}", side, fill=True)
    variables.space.saw_float32 = saw_float32  # A bound says nothing of the function's precision.
    return flat


def _from_pairs(pairs: Any, n: int) -> tuple[Any, Any]:
    if libraries.is_array(pairs):
        pairs = libraries.to_host(pairs)
    try:
        table = np.array(pairs if isinstance(pairs, np.ndarray) else list(pairs))
    except (TypeError, ValueError):
        raise ValueError(_EXPECTED) from None
    if table.shape[-1:] != (2,) or table.ndim < 2 or table.size not in (2, 2 * n):
        raise ValueError(f"{_EXPECTED}: x0 has {n} variables, but bounds has shape {table.shape}")
    lower, upper = table.reshape(-1, 2).T
    if table.dtype != object:
        return lower, upper
    return [-math.inf if v is None else v for v in lower], [
        math.inf if v is None else v for v in upper
    ]


def extended(box: Box, function: Callable[[Array], Any], x: Array) -> Any:
    """The function at x; or, outside the box, the cubic through four points inside.

    So every rule for a difference becomes a one-sided one at a bound, and still sees its error.
    """
    nearest = box.project(x)
    if not box.space.norm(inward := nearest - x) > 0:
        return function(x)
    here = function(nearest)
    one, two, three = (function(box.project(nearest + k * inward)) - here for k in (1, 2, 3))
    return here - 6 * one + 4 * two - three
