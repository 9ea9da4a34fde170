"""How many more steps a method needs, by its rate over the later half of those it has taken."""

from __future__ import annotations

import math
from bisect import bisect_right
from functools import cached_property

from .._trs.steps import Convergence

# A rate counts once it has been measured over this many steps.
_LEAST_SPAN = 4
# It is measured over at least so many, if there are: after a jump of μ, a few steps gain nothing.
_FULL_SPAN = 16


class Forecast:
    def __init__(self) -> None:
        self.latest: Convergence | None = None
        self.steps = 0
        #: The present phase's steps and gap at each report.
        self._record: list[tuple[int, float]] = []
        #: The last record that was long enough to show a rate.
        self._measured = self._record

    def hear(self, report: Convergence) -> None:
        last, self.latest = self.latest, report
        if last is None or last.phase != report.phase or last.steps > report.steps:
            self._record = []
            self.steps += report.steps if last is None else 1
        else:
            self.steps += report.steps - last.steps
        if report.gap < math.inf:
            self._record.append((report.steps, report.gap))
            if report.steps - self._record[0][0] >= _LEAST_SPAN:
                self._measured = self._record
        vars(self).pop("to_go", None)

    @cached_property
    def to_go(self) -> float:
        """The steps to go at the measured rate. It is infinite unless the error has fallen.

        Errors from before the span do not count, since they may be those of a much lower μ.
        """
        if len(record := self._measured) < 2:
            return math.inf
        now = record[-1][0]
        begin = min((record[0][0] + now) / 2, now - _FULL_SPAN)
        span = record[max(bisect_right(record, (begin, math.inf)) - 1, 0) :]
        (earlier, earlier_gap), gap = span[0], min(gap for _, gap in span)
        gained = earlier_gap - gap
        return max(gap, 0.0) * (now - earlier) / gained if gained > 0 else math.inf

    @property
    def multiplier(self) -> float:
        report = self.latest
        return report.multiplier if report and math.isfinite(report.multiplier) else -math.inf
