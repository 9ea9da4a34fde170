"""SciPy's two kinds of callback."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

#: Takes the fields of an iterate, with x among them, and says whether to stop.
Notify: TypeAlias = Callable[..., bool]


def checked_callback(callback: Any) -> Notify | None:
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be callable, not {type(callback).__name__}")
    from scipy.optimize import OptimizeResult

    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        wants_result = False

    def notify(**fields: Any) -> bool:
        try:
            if wants_result:
                callback(intermediate_result=OptimizeResult(fields))
            else:
                callback(fields["x"])
        except StopIteration:
            return True
        return False

    return notify
