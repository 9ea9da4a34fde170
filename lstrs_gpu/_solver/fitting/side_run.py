"""A run on another form of a problem, which reports to the user's run or to nobody."""

from __future__ import annotations

import math

from ..state.problem import Problem
from ..state.run import Run


class SideRun(Run):
    def __init__(self, problem: Problem, radius: float, main: Run | None = None) -> None:
        """With ``main``, every product must be counted by that run's operator too."""
        super().__init__(problem, radius)
        self._main = main

    @property
    def spare_products(self) -> int:
        return self._main.spare_products if self._main else super().spare_products

    def count(self, iterations: int = 0, eigensolves: int = 0) -> None:
        if self._main:
            self._main.count(iterations, eigensolves)

    def count_application(self, preconditioner: str, calls: int = 1) -> None:
        if self._main:
            self._main.count_application(preconditioner, calls)

    def note(self, phase: str, multiplier: float, **fields: float) -> None:
        if self._main:
            unit = self.problem.metric_unit
            fields["norm"] *= math.sqrt(unit)
            self._main.note(phase, multiplier / unit, **fields)
