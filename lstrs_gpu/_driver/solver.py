"""A problem with its driver: what ``solve`` uses once, and ``Subproblem`` keeps."""

from __future__ import annotations

import weakref
from dataclasses import replace
from functools import cache, partial
from typing import Any, Protocol

import numpy as np

from .._backends import libraries
from .._backends.system.ranks import Ranks
from .._preconditioners.pencil import TooLarge
from .._result import Result
from .._trs.candidate import Candidate
from .._trs.fit.cross_validation import CrossValidation, is_too_close
from .._trs.problem import Predecessor, Problem
from .._trs.run import Run, reporting
from .._trs.settings import Settings
from .._trs.targets import Target
from . import cross_validation, promotion
from .driver import Driver, PoseAnew

# The units hold μ, so they may have to follow it a few times. The last change is to float64 alone.
_MOST_CHANGES = 5


class Pose(Protocol):
    """Makes the problem from the user's own arguments, so that it can be made again."""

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
        #: Kept only while the problem may have to be posed anew.
        self.pose = pose if problem.is_promotable or problem.takes_units else None
        self._first = Predecessor(problem.space, problem.risk)
        #: The products that posing the problem took, which the first result counts.
        self._spent = problem.operator.products

    @property
    def driver(self) -> Driver:
        if not self._drivers:  # An exception has cut a change of the problem short.
            self._pose_as_given()
        return self._drivers[0]

    @property
    def problem(self) -> Problem:
        return self.driver.problem

    def _adopt(self, problem: Problem, **options: Any) -> None:
        with problem.space.activated():
            self._drivers[:] = [Driver(problem, self._reused, **options)]

    def _pose_as_given(self) -> None:
        assert self.pose is not None
        with self._first.space.activated():
            self._adopt(self.pose(self._settings, self._ranks, self._first))

    def solve(self, target: Target) -> Result:
        with self.problem.space.activated(), reporting(self._settings, self._ranks) as display:
            run, self._spent = Run(self.problem, target, display, self._spent), 0
            if not isinstance(target, CrossValidation):
                return self._solve(run)
            result = cross_validation.settle(self.driver, run, target)
            result = result or self._solve(run, target)
            if run.target is target or not is_too_close(result, self.problem):
                return result
            # The bounds keep the misfit from the estimated noise, so the chosen μ serves instead.
            run.change(self.problem, target)
            self._adopt(self.problem, builder=self.driver.first_builder)
            return self._solve(run)

    def _solve(self, run: Run, choice: CrossValidation | None = None) -> Result:
        outcome = self._drive(run, None, _MOST_CHANGES if self.pose else 0)
        return outcome if isinstance(outcome, Result) else self._go_on(run, outcome, choice)

    def _drive(self, run: Run, best: Candidate | None, changes: int) -> Result | PoseAnew:
        """With the problem as it stands, which may be posed anew so many more times."""
        run.can_change_units = changes > 1 and self.problem.takes_units
        if changes and self.problem.is_promotable:
            run.has_float64 = cache(partial(promotion.can_promote, self.problem))
        return self.driver.solve(run, best)

    def _go_on(
        self, run: Run, outcome: Result | PoseAnew, choice: CrossValidation | None
    ) -> Result:
        """Finish in float64 or in other units; or as given after all, if memory runs out."""
        try:
            changes = _MOST_CHANGES
            while not isinstance(outcome, Result):
                changes -= 1
                best, failure = self._pose_anew(run, outcome), None
                if choice is not None:  # Rounding may have spoiled the choice of μ too.
                    run.change(self.problem, choice)
                    failure = cross_validation.settle(self.driver, run, choice)
                outcome = failure or self._drive(run, best, changes)
            return outcome
        except (TooLarge, *libraries.memory_errors()) as error:  # type: ignore[misc]
            if self._ranks.count > 1 and not isinstance(error, TooLarge):
                raise
        # Outside the handler, so that the traceback no longer holds the vectors.
        outcome = best = None  # type: ignore[assignment]
        run.leave_problem()
        _close(self._drivers)
        run.enter_problem(self.problem, self.problem.operator.products)
        self.pose = None
        result = self._drive(run, None, 0)
        assert isinstance(result, Result)
        return result

    def _pose_anew(self, run: Run, change: PoseAnew) -> Candidate | None:
        """Gives the best point so far, if it carries over."""
        assert self.pose is not None
        best, rtol = change.best, self.problem.rtol
        units = self.problem.settings.units if change.units is None else change.units
        # Another eigensolver's storage was sized, and a user's was written, for the first problem.
        settings = replace(self._settings, rtol=rtol, eigensolver="auto", units=units)
        precision = np.float64 if run.can_promote() else self.problem.space.precision
        run.leave_problem()
        _close(self._drivers)
        problem = self.pose(settings, self._ranks, self._first, precision)
        self._adopt(problem, builder=promotion.narrowed_preconditioner(problem))
        run.enter_problem(problem, problem.operator.products)
        if best is None or best.direction is None or change.units is not None:
            return None
        direction = problem.space.adopt(best.direction)
        direction = problem.space.divide(direction, problem.space.norm(direction))
        return Candidate(direction, best.length, best.multiplier, best.status)


def _close(drivers: list[Driver]) -> None:
    while drivers:
        drivers.pop().close()
