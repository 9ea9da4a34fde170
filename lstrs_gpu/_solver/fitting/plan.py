"""The routes that least squares takes, in the order of the general plan."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import cast

from ..._preconditioners.inverse import Builder
from ..._result import Result
from ..plan import Plan
from ..routes.route import Route
from ..routes.search import SearchRoute, Start
from ..state.run import Run
from .general_form import GeneralFormRoute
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

    def order(self) -> Iterator[Callable[[], Route]]:
        yield from super().order()
        if self.problem.metric and self.problem.settings.equality:
            # On the sphere μ may be negative, and then the problem is not convex.
            yield partial(SearchRoute, self.problem, self._first_builder, Start([]))
            yield partial(SearchRoute, self.problem, None, Start([]))

    def search(self, builder: Builder | None, start: Start) -> SearchRoute:
        if self.problem.metric:
            return cast(SearchRoute, GeneralFormRoute(self.problem, builder, start))
        return FittingSearch(self.problem, builder, start)
