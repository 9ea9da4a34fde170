"""Ending a batch of Lanczos steps at the step where its goal is met."""

from __future__ import annotations

import math
from dataclasses import dataclass


@dataclass(slots=True)
class Watch:
    """Follows CG's residual on A + shift·I, which costs one pivot of T + shift·I a step.

    It only ends batches. Whether the goal is really met is decided afterwards.
    """

    shift: float
    #: β²/d of the last step, which the next pivot loses.
    carry: float
    #: The residual as a multiple of its target.
    excess: float
    #: A pivot that is not positive ends the batch too, but not before this many steps.
    patience: int

    def ends_at(self, alpha: float, beta: float) -> bool:
        """Take one more step into account."""
        pivot = alpha + self.shift - self.carry
        self.patience -= 1
        if not pivot > 0:
            self.carry = math.inf
            return self.patience <= 0
        self.carry, self.excess = beta * (beta / pivot), self.excess * (beta / pivot)
        return self.excess <= 1


def idle_watch() -> Watch:
    """One that never ends a batch."""
    return Watch(0.0, math.inf, math.inf, 1 << 62)
