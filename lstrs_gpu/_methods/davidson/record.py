"""How Davidson's iteration has been converging."""

from __future__ import annotations

import math

#: Steps without the residual halving after which the iteration has stalled. CG may rest for up to
#: n more, and with a preconditioner is given at most the second count for that.
PATIENCE, LONGEST_REST = 60, 1000
# A misfit counts as having fallen once it is below this share of the least so far.
_GAIN = 0.999
# The iteration is slow if so many steps gain less than a digit. The first few say little.
_STEPS_PER_DIGIT, _FIRST_STEPS = 16, 8


class Record:
    """The residuals, and the step at which they last halved, x doubled or the misfit fell."""

    def __init__(self) -> None:
        self.residuals: list[float] = []
        self.best, self._longest, self._closest, self.best_at = math.inf, 0.0, math.inf, 0

    def add(self, residual: float, length: float = 0.0, misfit: float = math.inf) -> None:
        self.residuals.append(residual)
        if residual < self.best / 2 or length > 2 * self._longest or misfit < _GAIN * self._closest:
            self._longest, self._closest = max(self._longest, length), min(self._closest, misfit)
            self.reset()

    def reset(self) -> None:
        self.best, self.best_at = self.residuals[-1], self.steps

    @property
    def steps(self) -> int:
        return len(self.residuals)

    @property
    def is_slow(self) -> bool:
        if self.steps < _STEPS_PER_DIGIT + _FIRST_STEPS:
            return False
        earlier, later = self.residuals[:-_STEPS_PER_DIGIT], self.residuals[-_STEPS_PER_DIGIT:]
        return min(later) > min(earlier[-_STEPS_PER_DIGIT:]) / 10

    @property
    def idle(self) -> int:
        return self.steps - self.best_at
