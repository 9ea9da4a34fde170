"""From the user's ``bounds`` to a checked box."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np

from ..._backends import libraries
from ..._backends.system.ranks import Ranks
from ..._backends.vectors.space import Array, Space
from ..._operators import arrays, distributed
from ..._types import ArrayLike, Real
from ..._warnings import warn
from .box import Box


class SupportsBounds(Protocol):
    """SciPy's ``Bounds``."""

    @property
    def lb(self) -> object: ...

    @property
    def ub(self) -> object: ...


Side: TypeAlias = Real | ArrayLike | None
LowerAndUpper: TypeAlias = SupportsBounds | Sequence[Side]


def has_sides(bounds: Any) -> bool:
    return hasattr(bounds, "lb") and hasattr(bounds, "ub")


def sides_of(bounds: Any) -> tuple[Any, Any]:
    """From a ``Bounds``, or from ``(lower, upper)``."""
    if has_sides(bounds):
        return bounds.lb, bounds.ub
    if not (isinstance(bounds, list | tuple) or (libraries.is_array(bounds) and bounds.shape)):
        raise TypeError(f"bounds must be (lower, upper) or a Bounds, not {type(bounds).__name__}")
    if len(bounds) != 2:
        raise ValueError(f"bounds must be (lower, upper), but it has {len(bounds)} items")
    return bounds[0], bounds[1]


def restricts(lower: Any, upper: Any, ranks: Ranks) -> bool:
    """False for SciPy's ways to say that there are no bounds: −∞ and ∞, and ``Bounds()``."""

    def is_open(side: Any, end: float) -> bool:
        is_number = isinstance(side, float | np.floating | np.ndarray) and np.size(side) == 1
        return side is None or (is_number and np.asarray(side).item() == end)

    return ranks.largest(not (is_open(lower, -math.inf) and is_open(upper, math.inf))) > 0


def checked_box(space: Space, lower: Any, upper: Any, shape: tuple[int, ...]) -> Box:
    """Each side is None, a number, or an array that is flat or has x's ``shape``."""
    low = _side("the lower bound", -math.inf if lower is None else lower, space, shape)
    high = _side("the upper bound", math.inf if upper is None else upper, space, shape)
    if space.itemsize == 4 and not libraries.kind_of(low) == libraries.kind_of(high) == "float32":
        low, high = _rounded_inward(libraries.to_host(low), libraries.to_host(high))
    box = Box(space, space.zeros() + space.adopt(low), space.zeros() + space.adopt(high))
    for fault, is_wrong in (
        ("the lower bound contains NaN", box.lower != box.lower),
        ("the upper bound contains NaN", box.upper != box.upper),
        ("the lower bound is above the upper", box.lower > box.upper),
        ("the lower bound is +infinity", box.lower > space.huge),
        ("the upper bound is -infinity", box.upper < -space.huge),
    ):
        if count := box.count(box.mask(is_wrong)):
            raise ValueError(f"bounds: {fault}, for {count} of the {space.size} variables")
    if not box.count(box.mask(box.lower < box.upper)):
        warn(
            "The bounds fix every variable. Note that minimize takes a (lower, upper) pair for "
            "each variable, while the least-squares functions take (all lower, all upper). "
            "A scipy.optimize.Bounds means the same to both"
        )
    return box


def _side(name: str, given: Any, space: Space, shape: tuple[int, ...]) -> Array:
    """Flat, with one entry or with one for each variable."""
    side = arrays.real_array(name, distributed.local_part(given)[0])
    size = math.prod(side.shape)
    if size != 1 and tuple(side.shape) not in (shape, (space.n,)):
        raise ValueError(f"bounds: {name} has shape {tuple(side.shape)}, but x has shape {shape}")
    if isinstance(side, np.ndarray):
        return side.flatten()  # A copy, since those of a ``Bounds`` are broadcast views.
    with libraries.device_of(side):
        return libraries.namespace_of(side).reshape(side, (size,))


def _rounded_inward(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In float32, such that x obeys the bounds as they were given wherever a float32 can."""
    with np.errstate(over="ignore"):
        low, high = lower.astype(np.float32), upper.astype(np.float32)
        raised = np.where(low < lower, np.nextafter(low, np.float32(np.inf)), low)
        lowered = np.where(high > upper, np.nextafter(high, np.float32(-np.inf)), high)
    holds_none = (raised > lowered) & (lower <= upper)
    return np.where(holds_none, low, raised), np.where(holds_none, low, lowered)
