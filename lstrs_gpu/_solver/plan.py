"""Which route goes first, and which takes over when one cannot finish."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from .._backends.vectors.space import Array
from .._eigen.eigensolvers import is_ours
from .._preconditioners.inverse import Builder
from .._preconditioners.pencil import TooLarge
from .._result import Halt, Result, Status, Unrepeatable
from . import dense_route, results
from .bordered_route import BorderedRoute
from .lanczos_route import LanczosRoute
from .preconditioning import Outpaced, Preconditioning
from .problem import Problem
from .route import Route
from .run import Point, Run
from .search_route import SearchRoute

T = TypeVar("T")

_DEAD_ENDS = (Status.STALLED, Status.MAX_ITERATIONS)
# After these the work so far is sound, and worth keeping for the next radius.
_INTERRUPTIONS = (Status.MAX_MATVECS, Status.STOPPED)


class Plan:
    search_route: type[SearchRoute] = SearchRoute

    def __init__(self, problem: Problem, eigensolver: Any, reused: bool) -> None:
        self.problem, self.eigensolver, self.reused = problem, eigensolver, reused
        self.preconditioning = Preconditioning(problem, eigensolver is not None)
        #: The route to go on with, and the one on which the last solve ended.
        self.route: Route | None = None
        self.last: Route | None = None
        #: The last point of a route that gave up.
        self._earlier: Point | None = None
        self._builder = self.preconditioning.named() if self.preconditioning.is_named else None

    def inherit(self, other: Plan) -> None:
        """Start with the preconditioner that served a nearby matrix."""
        if isinstance(other.route, SearchRoute):
            self._builder = self.preconditioning.inherited(other.route) or self._builder

    def solve(self, run: Run) -> Result:
        outcome = self.follow(run, lambda route: route.solve(run))
        self.last = self.route
        return self.failure(run, outcome) if isinstance(outcome, Halt) else outcome

    def failure(self, run: Run, outcome: Halt) -> Result:
        route, earlier, self.route, self._earlier = self.route, self._earlier, None, None
        assert route is not None
        point, route.point = route.point or _salvage(route, run) or earlier, None
        if outcome.status in _INTERRUPTIONS:
            self.route = route
        return results.failure(run, point, outcome)

    def follow(self, run: Run, task: Callable[[Route], T]) -> T | Halt:
        """Do a task on the present route, and on its successors while it reaches dead ends."""
        # A route that an exception has cut short is never used again.
        routes, self.route, self.last = [self.route or self._first()], None, None
        searched, self._earlier = False, None
        while True:
            plain = type(routes[0]) is LanczosRoute and self.preconditioning.is_automatic
            run.referee = self.preconditioning.referee if plain else None
            try:
                outcome: T | Halt = task(routes[0])
            except TooLarge:
                if self.preconditioning.is_named:
                    raise
                outcome = Halt(Status.STALLED)
            except Halt as halt:
                outcome = halt.with_traceback(None)
            dead_end = isinstance(outcome, Halt) and outcome.status in _DEAD_ENDS
            searched |= isinstance(routes[0], SearchRoute) and routes[0].builder is None
            # A user's eigensolver that fails is theirs to hear about.
            theirs = isinstance(routes[0], BorderedRoute) and not is_ours(self.eigensolver)
            if not dead_end or searched or theirs:
                self.route = routes[0]
                return outcome
            # In a list, so that the old route's vectors are gone before the new one makes its own.
            make = self._successor(run, routes.pop(), outcome)
            self.problem.workspace.reset()
            routes.append(make())

    def _first(self) -> Route:
        self.problem.workspace.reset()
        self.problem.operator.norm_seen = self.problem.operator.norm_proved
        if self._builder is not None:
            return self._search(self._builder)
        if dense_route.suits(self.problem):
            return dense_route.DenseRoute(self.problem)
        # With g = 0 there is no bordered matrix: the probe alone finds the lowest eigenvector.
        if self.eigensolver is not None and self.problem.g_norm:
            return BorderedRoute(self.problem, self.eigensolver)
        return self._lanczos()

    def _successor(self, run: Run, route: Route, halt: Any) -> Callable[[], Route]:
        """Lanczos follows any other route, and the plain search follows Lanczos."""
        if isinstance(halt, Outpaced):
            assert isinstance(route, LanczosRoute)
            seeds = route.stored_vectors(run)
            return partial(self._search, halt.builder, seeds, halt.iterations, halt.multiplier)
        if isinstance(route, SearchRoute):
            self._earlier = route.point or _salvage(route, run)
            return self._lanczos
        self._earlier = route.point
        if not isinstance(route, LanczosRoute) and not isinstance(halt, Unrepeatable):
            return self._lanczos
        seeds = [] if route.point is None else [route.point.direction]
        self._earlier = None
        return partial(self._search, None, [seed for seed in seeds if seed is not None])

    def _lanczos(self) -> Route:
        return LanczosRoute(self.problem, self.reused)

    def _search(
        self,
        builder: Builder | None,
        seeds: list[Array] | None = None,
        iterations: float = math.inf,
        multiplier: float = -math.inf,
    ) -> Route:
        route = self.search_route(self.problem, builder, seeds or [])
        route.most_iterations, route.known_multiplier = iterations, multiplier
        return route


def _salvage(route: Route, run: Run) -> Point | None:
    try:
        return route.salvage(run)
    except Halt:
        return None
