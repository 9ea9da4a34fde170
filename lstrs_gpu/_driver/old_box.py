"""The methods of a fit within bounds, and what is reported when none succeeds."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

from .._methods.bounded.active_set import ActiveSet, is_affordable
from .._methods.bounded.search import FaceSearch
from .._methods.method import Method
from .._result import Halt, Result, Status
from .._trs.box.box import Box
from .._trs.fit.bounded import BoundedPromise
from .._trs.fit.problem import FitProblem
from .._trs.fit.scaled import BoundedFit, Iterate, PrimalDual
from .._trs.run import Run
from .driver import Plan

# Up to this many unknowns on the host, the direct method is the faster one.
_LARGEST_DIRECT = 40


class BoundedPlan(Plan):
    promise: BoundedPromise

    def __init__(self, problem: FitProblem, run: Run, box: Box) -> None:
        super().__init__(problem, reused=False)
        self.fit = BoundedFit(problem, run, box)
        self.promise = BoundedPromise(self.fit)

    def order(self) -> Iterator[Callable[[], Method]]:
        """The search, until it has cost about as much as the direct method would."""
        space, builder = self.problem.space, self.preconditioning.first(None)
        has_direct = is_affordable(self.fit)
        is_small = space.on_host and space.size <= _LARGEST_DIRECT and builder is None
        if has_direct and is_small:
            yield partial(ActiveSet, self.promise)
        most_steps = 200 + 4 * space.size if has_direct else math.inf
        yield partial(FaceSearch, self.promise, builder, most_steps)
        if has_direct:
            yield partial(ActiveSet, self.promise)

    def failure(self, run: Run, halt: Halt) -> Result:
        """The best point in the box: a feasible one if there was any."""
        fit, best = self.fit, self.fit.best
        if best is None:
            y = fit.box.project(fit.space.zeros())
            unknown = y * math.nan
            best = PrimalDual(Iterate(y, None, None, unknown, unknown, *[math.nan] * 3), 0.0)
        has_half_the_digits = halt.status is Status.STALLED and fit.metric and not fit.factor
        remedy = " An L with LᵀL = M, passed as scaling, keeps twice the digits of the metric."
        return self.promise.result(
            best, halt.status, halt.message + remedy * bool(has_half_the_digits)
        )
