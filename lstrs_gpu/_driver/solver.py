"""A problem with its plan: what ``solve`` uses once, and ``Subproblem`` keeps."""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from .._backends import libraries
from .._operators import arrays, distributed
from .._preconditioners.own import Preconditioner
from .._preconditioners.pencil import TooLarge
from .._result import Result
from .._trs.candidate import Candidate
from .._trs.prepare import prepare, snapshot
from .._trs.problem import Predecessor, Problem
from .._trs.run import Run, reporting
from .._trs.settings import Settings
from . import promotion as widening
from .driver import Plan


class _Given(NamedTuple):
    """The user's own arguments, from which a float32 problem can be posed anew."""

    A: Any
    g: Any
    settings: Settings
    first: Predecessor


class Solver:
    def __init__(self, A: Any, g: Any, options: Mapping[str, Any], reused: bool) -> None:
        self._ranks, self._reused = distributed.ranks_of(options.get("comm"), g), reused
        self._plans: list[Plan] = []
        # A plan refers to itself, so only closing it frees its vectors at once.
        weakref.finalize(self, _close, self._plans)
        with self._ranks.together():
            settings = Settings.from_options(options)
            self._adopt(problem := prepare(A, g, settings, self._ranks))
            self._may_widen = problem.is_promotable
            if self._may_widen:
                first = Predecessor(problem.space, problem.risk)
                self._given = _Given(A, snapshot(g) if reused else g, settings, first)

    @property
    def problem(self) -> Problem:
        return self._plans[0].problem

    def _adopt(self, problem: Problem, **options: Any) -> None:
        with problem.space.activated():
            self._plans[:] = [Plan(problem, self._reused, **options)]

    def _pose_in_float32(self) -> None:
        A, g, settings, first = self._given
        with first.space.activated():
            self._adopt(prepare(A, g, settings, self._ranks, first))

    def solve(self, radius: Any) -> Result:
        ranks = self._ranks
        if not self._plans:  # An exception has cut the change of float type short.
            with ranks.together():
                self._pose_in_float32()
        with ranks.together(), self.problem.space.activated():
            radius = arrays.positive_number("radius", radius)
            distributed.require_agreement(ranks, "radius", radius)
            with reporting(self.problem.settings, ranks) as display:
                run = Run(self.problem, radius, display)
                if not self._may_widen:
                    return self._plans[0].solve(run)
                can_widen = cache(partial(widening.can_widen, self.problem))
                outcome = self._plans[0].solve_or_give_up(run, can_widen)
                del can_widen
                return outcome if isinstance(outcome, Result) else self._go_on(run, outcome)

    def _go_on(self, run: Run, best: Candidate | None) -> Result:
        """Finish in float64, or in float32 after all if memory runs out."""
        A, g, settings, first = self._given
        is_own = isinstance(settings.preconditioner, Preconditioner)
        own = self._plans[0].first_builder if is_own else None
        settings = widening.wide_settings(settings, self.problem.rtol)
        run.leave_problem()
        _close(self._plans)
        try:
            wide: Problem | None = prepare(A, g, settings, self._ranks, first, np.float64)
            assert wide is not None
            self._adopt(wide, builder=own and widening.NarrowBuilder(own, first.space, wide.space))
            self._may_widen = False
            run.enter_problem(wide)
            if best is not None and best.direction is not None:
                best = Candidate(
                    wide.space.adopt(best.direction), best.length, best.multiplier, best.status
                )
            return self._plans[0].solve_from(run, best)
        except (TooLarge, *libraries.memory_errors()) as error:  # type: ignore[misc]
            if self._ranks.count > 1 and not isinstance(error, TooLarge):
                raise
        # Outside the handler, so that the traceback no longer holds the vectors.
        run.leave_problem()
        _close(self._plans)
        wide = best = None
        self._may_widen = False
        self._pose_in_float32()
        run.enter_problem(self.problem)
        return self._plans[0].solve(run)


def _close(plans: list[Plan]) -> None:
    while plans:
        plans.pop().close()
