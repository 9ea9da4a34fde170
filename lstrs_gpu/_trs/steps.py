"""Long work as a generator, which says between batches of products how it is converging."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import NamedTuple, TypeAlias, TypeVar

T = TypeVar("T")


class Convergence(NamedTuple):
    """Where an iteration stands, between two batches of its steps."""

    #: "lanczos", "search" or "probe", and the steps that this phase has taken.
    phase: str
    steps: int
    #: The logarithm of how far the phase's error is above its target.
    gap: float
    multiplier: float
    #: ‖x‖ so far, in radii.
    length: float


#: A generator that yields wherever it may be cut short, and returns what it has found.
Steps: TypeAlias = Generator[Convergence, None, T]


def finish(steps: Steps[T]) -> T:
    """Go on to the end, with nobody listening."""
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


def log_ratio(value: float, target: float) -> float:
    return math.log(max(value, 5e-324)) - math.log(max(target, 5e-324))
