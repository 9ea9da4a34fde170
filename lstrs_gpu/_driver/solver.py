"""A problem with its driver: what ``solve`` uses once, and ``Subproblem`` keeps."""

from __future__ import annotations

import weakref
from functools import cache, partial
from typing import Any, Protocol

import numpy as np

from .._backends import libraries
from .._backends.system.ranks import Ranks
from .._preconditioners.own import Preconditioner
from .._preconditioners.pencil import TooLarge
from .._result import Result
from .._trs.candidate import Candidate
from .._trs.problem import Predecessor, Problem
from .._trs.run import Run, reporting
from .._trs.settings import Settings
from .._trs.targets import Target
from . import promotion
from .driver import Driver


class Pose(Protocol):
    """Makes the problem from the user's own arguments, so that it can be made again in float64."""

    def __call__(
        self,
        settings: Settings,
        ranks: Ranks,
        earlier: Predecessor | None = None,
        precision: type[np.floating] | None = None,
    ) -> Problem: ...


class Solver:
    """All ranks must call its methods together."""

    def __init__(self, pose: Pose, settings: Settings, ranks: Ranks, reused: bool) -> None:
        self._settings, self._ranks, self._reused = settings, ranks, reused
        self._drivers: list[Driver] = []
        # A driver's methods refer to it, so only closing it frees their vectors at once.
        weakref.finalize(self, _close, self._drivers)
        self._adopt(problem := pose(settings, ranks))
        #: Kept only while the problem may have to be promoted to float64.
        self.pose = pose if problem.is_promotable else None
        self._first = Predecessor(problem.space, problem.risk)
        #: The products that posing the problem took, which the first result counts.
        self._spent = problem.operator.products

    @property
    def driver(self) -> Driver:
        if not self._drivers:  # An exception has cut the change of float type short.
            self._pose_in_float32()
        return self._drivers[0]

    @property
    def problem(self) -> Problem:
        return self.driver.problem

    def _adopt(self, problem: Problem, **options: Any) -> None:
        with problem.space.activated():
            self._drivers[:] = [Driver(problem, self._reused, **options)]

    def _pose_in_float32(self) -> None:
        assert self.pose is not None
        with self._first.space.activated():
            self._adopt(self.pose(self._settings, self._ranks, self._first))

    def solve(self, target: Target) -> Result:
        with self.problem.space.activated(), reporting(self._settings, self._ranks) as display:
            run, self._spent = Run(self.problem, target, display, self._spent), 0
            can_promote = cache(partial(promotion.can_promote, self.problem)) if self.pose else bool
            outcome = self.driver.solve(run, can_promote)
            del can_promote
            return outcome if isinstance(outcome, Result) else self._promote(run, outcome)

    def _promote(self, run: Run, best: Candidate | None) -> Result:
        """Finish in float64, or in float32 after all if memory runs out."""
        pose, first, ranks = self.pose, self._first, self._ranks
        assert pose is not None
        is_own = isinstance(self._settings.preconditioner, Preconditioner)
        own = self.driver.first_builder if is_own else None
        settings = promotion.wide_settings(self._settings, self.problem.rtol)
        run.leave_problem()
        _close(self._drivers)
        try:
            wide: Problem | None = pose(settings, ranks, first, np.float64)
            assert wide is not None
            self._adopt(wide, builder=own and promotion.NarrowBuilder(own, first.space, wide.space))
            if best is not None and best.direction is not None:
                direction = wide.space.adopt(best.direction)
                direction = wide.space.divide(direction, wide.space.norm(direction))
                best = Candidate(direction, best.length, best.multiplier, best.status)
            return self._finish(run, best)
        except (TooLarge, *libraries.memory_errors()) as error:  # type: ignore[misc]
            if ranks.count > 1 and not isinstance(error, TooLarge):
                raise
        # Outside the handler, so that the traceback no longer holds the vectors.
        run.leave_problem()
        _close(self._drivers)
        wide = best = direction = None
        self.pose = pose
        self._pose_in_float32()
        return self._finish(run, None)

    def _finish(self, run: Run, best: Candidate | None) -> Result:
        """With the problem as it now stands, for good."""
        self.pose = None
        run.enter_problem(self.problem)
        result = self.driver.solve(run, best=best)
        assert isinstance(result, Result)
        return result


def _close(drivers: list[Driver]) -> None:
    while drivers:
        drivers.pop().close()
