"""A route is a way to the solution. It proposes points, and the promise judges them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import partial

from .._result import Certificate, Halt, Result, Status
from . import promise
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
        #: The last point that was proposed and not accepted.
        self.point: Point | None = None

    @abstractmethod
    def propose(self, run: Run, attempt: int, strictness: float) -> Point:
        """A point whose estimated residual is within ``strictness`` times the run's target."""

    @abstractmethod
    def salvage(self, run: Run) -> Point | None:
        """After a halt, the best point that the work so far gives."""

    def certify(self, run: Run, multiplier: float) -> Certificate | None:
        self.certifier.settle(run, multiplier)
        return self.certifier.evidence(run, multiplier)

    def reconsider(self, run: Run, point: Point, last: bool) -> None:
        """Learn from a point that was turned down, or raise ``Halt`` to end with it."""
        return

    def solve(self, run: Run) -> Result:
        """A success. Anything else raises ``Halt``."""
        for attempt in range(_ATTEMPTS):
            self.point = None  # Its vector is work space.
            self.point = self.propose(run, attempt, _TIGHTENING**-attempt)
            certify = partial(self.certify, run, self.point.multiplier)
            if success := promise.judge(run, self.point, certify):
                self.point = None
                return success
            self.reconsider(run, self.point, attempt == _ATTEMPTS - 1)
        raise Halt(Status.STALLED if run.spare_products > 0 else Status.MAX_MATVECS)
