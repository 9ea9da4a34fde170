"""``bounds`` in SciPy's forms or in the structure of x0, and functions that stay within them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._backends import libraries
from .._backends.vectors.space import Array
from .._operators import distributed
from .._trs.box.bounds import SupportsBounds, checked_box, has_sides, restricts, sides_of
from .._trs.box.box import Box
from .._types import Shaped
from .variables import Variables, is_number_or_none

#: A ``Bounds``, pairs, ``(lower, upper)``, or either of these in the structure of a nested x0.
BoundsLike: TypeAlias = SupportsBounds | Sequence[object] | Mapping[Any, object] | Shaped

_EXPECTED = "bounds must be a Bounds, or a (lower, upper) pair for each variable"
_EXPECTED_OF_NEST = (
    "For a nested x0, give its structure with a (lower, upper) pair or None for each part, or "
    "give (lower, upper) with that structure on each side"
)
_OPEN = (-math.inf, math.inf)


def box_of(bounds: Any, variables: Variables, as_pairs: bool = True) -> Box | None:
    """None where nothing is bounded.

    A plain sequence is read ``as_pairs``, one for each variable, or else as ``(lower, upper)``.
    """
    space = variables.space
    distributed.require_agreement(space.ranks, "whether there are bounds", bounds is None)
    if bounds is None:
        return None
    if variables.nest is not None:
        try:
            lower, upper = _of_nest(bounds, variables, as_pairs)
        except ValueError as error:
            raise ValueError(f"{error}. {_EXPECTED_OF_NEST}") from None
    elif has_sides(bounds) or not as_pairs:
        lower, upper = sides_of(bounds)
    else:
        lower, upper = _from_pairs(bounds, space.n)
    if not restricts(lower, upper, space.ranks):
        return None
    box = checked_box(space, lower, upper, variables.shape)
    return box if box.count(box.mask(space.xp.minimum(-box.lower, box.upper) < math.inf)) else None


def start_within(bounds: Any, variables: Variables, as_pairs: bool = True) -> Array:
    box = box_of(bounds, variables, as_pairs)
    return variables.start if box is None else box.project(variables.start)


def _of_nest(bounds: Any, variables: Variables, as_pairs: bool) -> tuple[Any, Any]:
    """Two nests, or one nest of pairs. Only for a list or tuple of two parts may both fit."""
    if has_sides(bounds):
        return _nested_sides([_unwrapped(s, variables) for s in sides_of(bounds)], variables)
    bounds = libraries.to_host(bounds).tolist() if libraries.is_array(bounds) else bounds
    if not (isinstance(bounds, list | tuple) and len(bounds) == 2):
        return _nested_pairs(bounds, variables)
    assert variables.nest is not None
    outer, inner = (type(part) is type(variables.nest.given) for part in (bounds, bounds[0]))
    # The type of x0 shows which level has its structure, but a list is SciPy's own form.
    is_clear = outer != inner and type(bounds[0] if outer else bounds) is not list
    prefers_pairs = outer if is_clear else as_pairs
    first, second = (_nested_pairs, _nested_sides)[:: 1 if prefers_pairs else -1]
    try:
        return first(bounds, variables)
    except (TypeError, ValueError) as error:
        try:
            return second(bounds, variables)
        except (TypeError, ValueError) as other:
            raise (error if second is _nested_pairs else other) from None


def _nested_sides(sides: Any, variables: Variables) -> tuple[Any, Any]:
    lower, upper = (
        variables.spread(name, side, end) if variables.is_like_x0(side) else side
        for name, side, end in zip(("bounds.lb", "bounds.ub"), sides, _OPEN, strict=True)
    )
    return lower, upper


def _nested_pairs(bounds: Any, variables: Variables) -> tuple[Any, Any]:
    """A pair, or None, in the place of each array or of a whole container."""

    def covers(part: Any) -> bool:
        return part is None or (part is not bounds and _is_pair(part) and _holds_numbers(part))

    assert variables.nest is not None
    parts = list(variables.nest.matched("bounds", bounds, covers))
    for path, part in parts:
        if not (part is None or _is_pair(part)):
            raise ValueError(f"{path} must be a (lower, upper) pair, or None")
    lower, upper = (
        variables.flattened((path, end if p is None or p[k] is None else p[k]) for path, p in parts)
        for k, end in enumerate(_OPEN)
    )
    return lower, upper


def _is_pair(part: Any) -> bool:
    return isinstance(part, list | tuple) and len(part) == 2


def _holds_numbers(pair: Any) -> bool:
    return all(map(is_number_or_none, pair))


def _unwrapped(side: Any, variables: Variables) -> Any:
    """SciPy's ``Bounds`` makes arrays of its sides, which for a nest has to be undone."""
    if isinstance(side, np.ndarray) and side.size == 1:
        return side.item()
    if isinstance(side, np.ndarray) and (side.dtype == object or side.shape != variables.shape):
        return list(side)
    return side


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
