"""``preconditioner="auto"``: plain Lanczos, until a preconditioned search should be faster."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeVar

from ..._preconditioners.choice import Chooser
from ..._preconditioners.inverse import Builder
from ..._preconditioners.pencil import TooLarge
from ..._result import Halt, Status
from ..certificate.proof import Claim, Proof
from ..state.point import Point
from ..state.problem import Problem
from ..state.run import Run
from ..state.task import Convergence, Steps, Task
from .route import Route, SetUp
from .search import SearchRoute, Start

T = TypeVar("T")

# No preconditioner could repay its set-up within this many steps of Lanczos.
_FIRST_CHOICE = 24
# k steps show a condition number of about k² at most, which takes about this many times k.
_FORESIGHT = 8


class AutomaticRoute(Route):
    """Passes each job to the route that leads, and changes the leader where that pays."""

    def __init__(
        self,
        problem: Problem,
        plain: Callable[[], Route],
        search: Callable[[Builder, Start], SearchRoute],
        chooser: Callable[[], Chooser],
    ) -> None:
        super().__init__(problem)
        self._plain, self._search, self._chooser = plain, search, chooser
        self._leader = plain()
        #: The iterations that a preconditioned leader may take; None while the plain one leads.
        self._allowance: float | None = None

    def propose(self, run: Run, attempt: int, strictness: float) -> Steps[Point]:
        return self._race(run, lambda route: route.propose(run, attempt, strictness))

    def certify(self, run: Run, claim: Claim) -> Steps[Proof | None]:
        return self._race(run, lambda route: route.certify(run, claim))

    def estimate_norm(self, run: Run) -> None:
        self._leader.estimate_norm(run)

    def reconsider(self, run: Run, point: Point, last: bool) -> None:
        self._leader.reconsider(run, point, last)

    def salvage(self, run: Run) -> Point | None:
        return self._leader.salvage(run)

    def hand_over(self, run: Run) -> Point | None:
        return self._leader.hand_over(run)

    @property
    def preconditioner(self) -> SetUp | None:
        return self._leader.preconditioner

    def _race(self, run: Run, job: Callable[[Route], Steps[T]]) -> Steps[T]:
        while True:
            task = Task(run, job(self._leader))
            watch = self._watch_plain if self._allowance is None else self._watch_search
            if (successor := (yield from watch(run, task))) is None:
                return task.value
            # The old leader's vectors go before the new one makes its own.
            del task, self._leader
            self.problem.workspace.reset()
            self._leader = successor()

    def _watch_plain(self, run: Run, task: Task[T]) -> Steps[Callable[[], Route] | None]:
        reports: list[Convergence] = []
        while report := task.advance():
            yield report
            reports = [*(past for past in reports if past.phase == report.phase), report]
            if report.steps < _FIRST_CHOICE:
                continue
            if found := self._chooser().choose(report.steps, _forecast(reports), report.multiplier):
                builder, self._allowance = found
                start = Start(self._leader.directions(run), report.multiplier)
                return lambda: self._search(builder, start)
        return None

    def _watch_search(self, run: Run, task: Task[T]) -> Steps[Callable[[], Route] | None]:
        assert self._allowance is not None
        try:
            while report := task.advance():
                yield report
                if report.phase == "search" and report.steps > self._allowance:
                    break
            else:
                return None
        except TooLarge:
            pass
        except Halt as halt:
            if halt.status is not Status.STALLED:
                raise
        self._allowance = None
        return self._plain


def _forecast(reports: list[Convergence]) -> float:
    """The steps still to go, at the rate of the later half of those so far."""
    _, steps, gap, *_ = reports[-1]
    earlier = [past for past in reports if 2 * past.steps <= steps and past.gap < math.inf]
    if not earlier or not gap < earlier[-1].gap:
        return _FORESIGHT * steps
    return min(gap * (steps - earlier[-1].steps) / (earlier[-1].gap - gap), _FORESIGHT * steps)
