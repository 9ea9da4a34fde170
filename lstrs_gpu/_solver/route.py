"""A route is a way to the solution. It proposes points, and the promise judges them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial

from .._result import Certificate, Halt, Result, Status
from . import promise, results
from .certificate import Certifier
from .problem import Problem
from .run import Point, Run

_ATTEMPTS = 5
# Each attempt aims this much lower than the last.
_TIGHTENING = 8.0


class Route(ABC):
    def __init__(self, problem: Problem) -> None:
        self.problem, self.space = problem, problem.space
        self.certifier = Certifier(problem)

    @abstractmethod
    def propose(self, run: Run, attempt: int, strictness: float) -> Point:
        """A point whose estimated residual is within ``strictness`` times the run's target."""

    @abstractmethod
    def salvage(self, run: Run) -> Point | None:
        """After a halt, the best point that the work so far gives."""

    def certify(self, run: Run, point: Point) -> Certificate | None:
        self.certifier.settle(run, point.multiplier)
        return self.certifier.evidence(run, point.multiplier)

    def reconsider(self, run: Run, point: Point, last: bool) -> None:
        """Learn from a point that was turned down, or raise ``Halt`` to end with it."""
        return

    def solve(self, run: Run) -> Result:
        point = None
        try:
            for attempt in range(_ATTEMPTS):
                point = None  # Its vector is work space.
                point = self.propose(run, attempt, _TIGHTENING**-attempt)
                if success := promise.judge(run, point, partial(self.certify, run, point)):
                    return success
                self.reconsider(run, point, attempt == _ATTEMPTS - 1)
            raise Halt(Status.STALLED if run.spare_products > 0 else Status.MAX_MATVECS)
        except Halt as halt:
            return results.failure(run, point or self.salvage(run), halt)
