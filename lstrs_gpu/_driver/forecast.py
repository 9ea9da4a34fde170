"""How many more steps a method needs, by its rate over the later half of those it has taken."""

from __future__ import annotations

import math

from .._trs.steps import Convergence

# A rate counts once it has been measured over this many steps.
_LEAST_SPAN = 4


class Forecast:
    def __init__(self) -> None:
        self.latest: Convergence | None = None
        self.steps = 0
        #: The steps to go at the measured rate. It is infinite until the error has fallen.
        self.to_go = math.inf
        #: The present phase's steps at each report, with the lowest gap up to there.
        self._record: list[tuple[int, float]] = []
        self._middle = 0

    def hear(self, report: Convergence) -> None:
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
