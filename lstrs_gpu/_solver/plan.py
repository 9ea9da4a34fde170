"""Which route goes first, and which takes over when one cannot finish."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from .._result import Halt, Result, Status, Unrepeatable
from . import results
from .bordered_route import BorderedRoute
from .lanczos_route import LanczosRoute
from .problem import Problem
from .route import Route
from .run import Point, Run
from .search_route import SearchRoute

T = TypeVar("T")

_DEAD_ENDS = (Status.STALLED, Status.MAX_ITERATIONS)
# After these the work so far is sound, and worth keeping for the next radius.
_INTERRUPTIONS = (Status.MAX_MATVECS, Status.STOPPED)


class Plan:
    def __init__(self, problem: Problem, eigensolver: Any, reused: bool) -> None:
        self.problem, self.eigensolver, self.reused = problem, eigensolver, reused
        #: The route to go on with, and the one on which the last solve ended.
        self.route: Route | None = None
        self.last: Route | None = None

    def solve(self, run: Run) -> Result:
        outcome = self.follow(run, lambda route: route.solve(run))
        self.last = self.route
        if not isinstance(outcome, Halt):
            return outcome
        route, self.route = self.route, None
        assert route is not None
        point, route.point = route.point or self._salvage(route, run), None
        if outcome.status in _INTERRUPTIONS:
            self.route = route
        return results.failure(run, point or self._earlier, outcome)

    def follow(self, run: Run, task: Callable[[Route], T]) -> T | Halt:
        """Do a task on the present route, and on its successors while it halts."""
        self._earlier: Point | None = None
        self.last = None
        self._tried: set[str] = set()
        # A route that an exception has cut short is never used again.
        route, self.route = self.route or self._first(), None
        while True:
            try:
                outcome: T | Halt = task(route)
            except Halt as halt:
                outcome = halt.with_traceback(None)
                if halt.status in _DEAD_ENDS and (make := self._successor(run, route, halt)):
                    self._earlier, route = route.point or self._earlier, None  # type: ignore
                    self.problem.workspace.reset()
                    route = make()
                    continue
            self.route = route
            return outcome

    def _first(self) -> Route:
        self.problem.workspace.reset()
        self.problem.operator.norm_seen = self.problem.operator.norm_proved
        # With g = 0 there is no bordered matrix: the probe alone finds the lowest eigenvector.
        if self.eigensolver is not None and self.problem.g_norm:
            return BorderedRoute(self.problem, self.eigensolver)
        return self._lanczos()

    def _successor(self, run: Run, route: Route, halt: Halt) -> Callable[[], Route] | None:
        """The two plain routes fail in different ways, so each gets one turn."""
        self._tried.add("search" if isinstance(route, SearchRoute) else type(route).__name__)
        if isinstance(route, BorderedRoute) and not isinstance(halt, Unrepeatable):
            return self._lanczos
        return None if "search" in self._tried else self._search

    def _lanczos(self) -> Route:
        return LanczosRoute(self.problem, self.reused)

    def _search(self) -> Route:
        return SearchRoute(self.problem, None, self._seeds())

    def _seeds(self) -> list[Any]:
        point, self._earlier = self._earlier, None
        return [point.direction] if point and point.direction is not None else []

    @staticmethod
    def _salvage(route: Route, run: Run) -> Point | None:
        try:
            return route.salvage(run)
        except Halt:
            return None
