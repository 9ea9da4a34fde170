"""The routes that least squares takes, in the order of the general plan."""

from __future__ import annotations

from ..._preconditioners.inverse import Builder
from ..._result import Result
from ..plan import Plan
from ..routes.route import Route
from ..routes.search import SearchRoute, Start
from ..state.run import Run
from .golub_kahan import DiscrepancyRoute, FittingRoute
from .problem import FittingProblem
from .promise import FittingPromise
from .search import FittingSearch


class FittingPlan(Plan):
    problem: FittingProblem
    promise: FittingPromise

    def __init__(self, problem: FittingProblem) -> None:
        super().__init__(problem, reused=False)
        self.promise = FittingPromise(problem)

    def solve(self, run: Run) -> Result:
        return self.promise.zero_fits(run) or super().solve(run)

    def lanczos(self) -> Route:
        if self.problem.noise is None:
            return FittingRoute(self.problem, reused=False)
        return DiscrepancyRoute(self.problem)

    def search(self, builder: Builder | None, start: Start) -> SearchRoute:
        return FittingSearch(self.problem, builder, start)
