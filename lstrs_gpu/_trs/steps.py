"""Work that can pause: it advances within a budget, and says how it is converging."""

from __future__ import annotations

import math
from collections.abc import Generator
from typing import Generic, NamedTuple, TypeAlias, TypeVar

from .run import Run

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


#: A generator that yields wherever it may be paused, and returns what it has found.
Steps: TypeAlias = Generator[Convergence, None, T]


class Task(Generic[T]):
    #: What it has found, once it is done.
    value: T

    def __init__(self, run: Run, steps: Steps[T]) -> None:
        self._run, self._steps, self._is_done = run, steps, False

    def advance(self, products: float = 0) -> Convergence | None:
        """Go on to the first pause after this many more products. None once it is done."""
        last = self._run.matvecs + products
        while not self._is_done:
            try:
                convergence = next(self._steps)
            except StopIteration as end:
                self.value, self._is_done = end.value, True
            else:
                if self._run.matvecs >= last:
                    return convergence
        return None

    def finish(self) -> T:
        self.advance(math.inf)
        return self.value


def log_ratio(value: float, target: float) -> float:
    return math.log(max(value, 5e-324)) - math.log(max(target, 5e-324))
