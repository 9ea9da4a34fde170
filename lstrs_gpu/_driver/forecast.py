"""A method in the race of ``"auto"``: its paused task, its counted work, and its forecast."""

from __future__ import annotations

import math
from typing import Any

from .._methods.method import Method
from .._preconditioners import costs
from .._trs.steps import Convergence, Task

# A phase's own rate counts once it has reported over this many steps.
_LEAST_SPAN = 4


class Contender:
    def __init__(self, method: Method, step_cost: float, grace: float = 0.0) -> None:
        """As the leader, it is not doubted before its steps have cost ``grace``."""
        self.method, self.step_cost, self.grace = method, step_cost, grace
        self.task: Task[Any] | None = None
        self.latest: Convergence | None = None
        self.steps = 0
        #: The present phase's steps at each report, with the lowest gap up to there.
        self._record: list[tuple[int, float]] = []
        self._middle = 0
        #: The steps to go at the measured rate: infinite if it has shown no convergence.
        self.to_go = math.inf

    def begin(self, task: Task[Any]) -> None:
        """Take up another job. Until it reports on that, the old forecast stands."""
        self.task, self.latest, self.steps = task, None, 0

    def hear(self, report: Convergence) -> None:
        """Measure the rate of convergence over the later half of the phase."""
        last, self.latest = self.latest, report
        if last is None or last.phase != report.phase or last.steps > report.steps:
            self._record, self._middle = [], 0
            self.steps += report.steps if last is None else 1
        else:
            self.steps += report.steps - last.steps
        record = self._record
        if report.gap < math.inf:
            record.append((report.steps, min(report.gap, record[-1][1] if record else math.inf)))
        if not record or record[-1][0] - record[0][0] < _LEAST_SPAN:
            return
        while 2 * record[self._middle + 1][0] <= record[0][0] + record[-1][0]:
            self._middle += 1
        (earlier, earlier_gap), (now, gap) = record[self._middle], record[-1]
        gained = earlier_gap - gap
        self.to_go = max(gap, 0.0) * (now - earlier) / gained if gained > 0 else math.inf

    @property
    def multiplier(self) -> float:
        report = self.latest
        return report.multiplier if report and math.isfinite(report.multiplier) else -math.inf

    @property
    def work(self) -> float:
        return self.steps * self.step_cost

    @property
    def is_converging(self) -> bool:
        """Whether its rate is more than the slow decay with which any iteration starts."""
        return self.to_go <= costs.FORESIGHT * self.steps

    def steps_ahead(self, foresight: float = costs.FORESIGHT) -> float:
        """With the certificate. A rate that shows no end in sight counts as just out of sight."""
        if self.latest is not None and self.latest.phase == "probe":
            return min(self.to_go, max(self.steps, foresight * self.latest.steps))
        to_go = min(self.to_go, foresight * max(self.steps, 1))
        return to_go + costs.AFTERWARDS * (self.steps + to_go)

    @property
    def work_ahead(self) -> float:
        return self.steps_ahead() * self.step_cost
