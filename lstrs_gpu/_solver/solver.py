"""A problem with its plan: what ``solve`` uses once, and ``Subproblem`` keeps."""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from functools import partial
from typing import Any

from .._backends import libraries
from .._operators import arrays, distributed
from .._preconditioners.own import Preconditioner
from .._preconditioners.pencil import TooLarge
from .._result import Result
from . import widening
from .plan import Plan
from .state.point import Point
from .state.prepare import prepare, snapshot
from .state.problem import Problem
from .state.run import Run, reporting
from .state.settings import Settings


class Solver:
    def __init__(self, A: Any, g: Any, options: Mapping[str, Any], reused: bool) -> None:
        self._ranks, self._reused = distributed.ranks_of(options.get("comm"), g), reused
        self._plans: list[Plan] = []
        # A plan refers to itself, so only closing it frees its vectors at once.
        weakref.finalize(self, _close, self._plans)
        with self._ranks.together():
            self._adopt(prepare(A, g, Settings.from_options(options), self._ranks))
            #: While the problem is in float32 and may go on in float64: A and g as given.
            self._given = None
            if self.problem.limits_floor:
                self._given = (A, snapshot(g) if reused else g)

    @property
    def problem(self) -> Problem:
        return self._plans[0].problem

    def _adopt(self, problem: Problem, **options: Any) -> None:
        with problem.space.activated():
            self._plans[:] = [Plan(problem, self._reused, **options)]

    def solve(self, radius: Any) -> Result:
        ranks = self._ranks
        with ranks.together(), self.problem.space.activated():
            radius = arrays.positive_number("radius", radius)
            distributed.require_agreement(ranks, "radius", radius)
            with reporting(self.problem.settings, ranks) as display:
                run = Run(self.problem, radius, display)
                if self._given is None:
                    return self._plans[0].solve(run)
                can_widen = partial(widening.can_widen, self.problem)
                outcome = self._plans[0].solve_or_give_up(run, can_widen)
                del can_widen
                return outcome if isinstance(outcome, Result) else self._go_on(run, outcome)

    def _go_on(self, run: Run, best: Point | None) -> Result:
        """Finish in float64, or in float32 after all if memory runs out."""
        assert self._given is not None
        (A, g), self._given, settings = self._given, None, self.problem.settings
        narrow, wide_settings = self.problem.narrow_form, widening.wide_settings(self.problem)
        own = (
            self._plans[0].first_builder
            if isinstance(settings.preconditioner, Preconditioner)
            else None
        )
        too_large: tuple[type[BaseException], ...] = (TooLarge, *libraries.memory_errors())
        run.leave_problem()
        _close(self._plans)
        try:
            wide: Problem | None = prepare(A, g, wide_settings, self._ranks, narrow)
            assert wide is not None
            self._adopt(wide, builder=own and widening.NarrowBuilder(own, narrow.space, wide.space))
            run.enter_problem(wide)
            if best is not None and best.direction is not None:
                best = Point(
                    wide.space.adopt(best.direction), best.length, best.multiplier, best.status
                )
            return self._plans[0].solve_from(run, best)
        except too_large as error:
            if self._ranks.count > 1 and not isinstance(error, TooLarge):
                raise
        # Outside the handler, so that the traceback no longer holds the vectors.
        run.leave_problem()
        _close(self._plans)
        wide = best = None
        self._adopt(prepare(A, g, settings, self._ranks))
        run.enter_problem(self.problem)
        return self._plans[0].solve(run)


def _close(plans: list[Plan]) -> None:
    while plans:
        plans.pop().close()
