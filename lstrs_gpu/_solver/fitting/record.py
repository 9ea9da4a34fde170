"""How a search has been converging."""

from __future__ import annotations

import math


class Record:
    """The residuals so far, and the step at which they last halved or x doubled."""

    def __init__(self) -> None:
        self.residuals: list[float] = []
        self._best, self._longest, self.best_at = math.inf, 0.0, 0

    def add(self, residual: float, length: float) -> None:
        self.residuals.append(residual)
        if residual < self._best / 2 or length > 2 * self._longest:
            self._longest = max(self._longest, length)
            self.reset()

    def reset(self) -> None:
        self._best, self.best_at = self.residuals[-1], self.steps

    @property
    def steps(self) -> int:
        return len(self.residuals)

    @property
    def idle(self) -> int:
        return self.steps - self.best_at
