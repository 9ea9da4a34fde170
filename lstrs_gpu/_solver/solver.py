"""A problem with its plan: what ``solve`` uses once, and ``Subproblem`` keeps."""

from __future__ import annotations

from typing import Any

from .._operators import arrays, distributed
from .._result import Result
from .plan import Plan
from .state.prepare import prepare
from .state.run import Run, reporting
from .state.settings import Options, Settings


class Solver:
    def __init__(self, A: Any, g: Any, options: Options, reused: bool) -> None:
        self._ranks = distributed.ranks_of(options.get("comm"), g)
        with self._ranks.together():
            self.problem = prepare(A, g, Settings.from_options(options), self._ranks)
            with self.problem.space.activated():
                self._plan = Plan(self.problem, reused)

    def solve(self, radius: Any) -> Result:
        problem, ranks = self.problem, self._ranks
        with ranks.together(), problem.space.activated():
            radius = arrays.positive_number("radius", radius)
            distributed.require_agreement(ranks, "radius", radius)
            with reporting(problem.settings, ranks) as display:
                return self._plan.solve(Run(problem, radius, display))
