"""A sparse, invertible C, raced as a change of variables y = Cx and as the metric CᵀC.

K C⁻¹ is the better conditioned where K has few large singular values, and KᵀK + μCᵀC where K
damps only what C magnifies, as a blur does. Both forms get the same counted work. The answer is
judged in y either way.
"""

from __future__ import annotations

import math

from .._methods.davidson.fit import GeneralFormMethod
from .._methods.davidson.fit_aims import Targets
from .._methods.davidson.old_factoring import STEP, STEP_PER_UNKNOWN
from .._methods.davidson.quadratic import Start
from .._methods.method import Method
from .._operators.sparse import is_sparse
from .._result import Halt, Status
from .._trs.candidate import Candidate
from .._trs.fit.problem import FitProblem
from .._trs.fit.side_run import SideRun, in_region
from .._trs.region import region_by_products
from .._trs.run import Run
from .._trs.steps import Steps, Task

# The products that the change of variables takes alone. It often needs no more.
_HEAD_START = 64
# Counted work, in nanoseconds of a nominal CPU: the host's share of a step, and for each unknown a
# solve's overhead and a product with K, which is a guess.
_LANCZOS_STEP, _SOLVE, _PRODUCT = 5e4, 40.0, 20.0


def suits(problem: FitProblem) -> bool:
    scaling, settings = problem.scaling, problem.settings
    is_free = settings.memory is None and settings.eigensolver == "auto" and not settings.equality
    return is_free and scaling is not None and is_sparse(scaling.entries)


class _JudgedInY(Targets):
    """In y, μ itself bounds the eigenvalues, and the promise proves point 4 from that."""

    needs_proof = False


class TwoFormsMethod(Method):
    problem: FitProblem

    def __init__(self, problem: FitProblem, in_y: Method) -> None:
        super().__init__(problem)
        self._in_y: Method | None = in_y
        self._in_x: tuple[GeneralFormMethod, SideRun] | None = None

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        if self._in_y is None:
            assert self._in_x is not None
            method, side = self._in_x
            return self._to_y(run, (yield from method.propose(side, attempt, tolerance_factor)))
        if attempt:
            return (yield from self._in_y.propose(run, attempt, tolerance_factor))
        first, second = Task(run, self._in_y.propose(run, 0, tolerance_factor)), None
        start, spent_in_x, rate = run.matvecs, 0, self._exchange_rate()
        while report := first.advance():
            yield report
            due = rate * (run.matvecs - start - spent_in_x) - spent_in_x
            if run.matvecs - start < _HEAD_START or due < 2:
                continue
            before = run.matvecs
            if second is None:
                method, side = self._in_x = self._as_metric(run)
                second = Task(run, method.propose(side, 0, tolerance_factor))
            try:
                is_done = second.advance(due) is None
            except Halt as halt:
                if halt.status is not Status.STALLED:
                    raise
                rate, is_done = 0.0, False
            spent_in_x += run.matvecs - before
            # With μ = 0 only Golub-Kahan finds the shortest y, and proves point 4.
            if is_done and 0 < second.value.multiplier < math.inf:
                self._in_y = None
                return self._to_y(run, second.value)
            rate *= not is_done
        self._in_x = None
        return first.value

    def reconsider(self, run: Run, point: Candidate, last: bool) -> None:
        if self._in_y is not None:
            self._in_y.reconsider(run, point, last)

    def salvage(self, run: Run) -> Candidate | None:
        if self._in_y is not None:
            return self._in_y.salvage(run)
        assert self._in_x is not None
        point = self._in_x[0].salvage(self._in_x[1])
        return point and self._to_y(run, point)

    def _exchange_rate(self) -> float:
        """The steps in x that cost as much as one in y."""
        scaling, n = self.problem.scaling, self.space.size
        assert scaling is not None
        entries = scaling.entries.nnz
        # The factors of a grid's matrix have about log₂ n times its entries.
        in_y = _LANCZOS_STEP + 2 * (_PRODUCT * n + _SOLVE * n + entries * math.log2(2 * n))
        return in_y / (STEP + STEP_PER_UNKNOWN * n + 2 * entries)

    def _as_metric(self, run: Run) -> tuple[GeneralFormMethod, SideRun]:
        problem = self.problem
        region = region_by_products(problem.settings, self.space, problem.shape, math.inf)
        problem.as_metric = other = in_region(problem, region)
        method = GeneralFormMethod(other, None, Start([]), targets=_JudgedInY(other))
        return method, SideRun(other, run.radius, run)

    def _to_y(self, run: Run, point: Candidate) -> Candidate:
        assert self._in_x is not None
        side, scaling = self._in_x[1], self.problem.scaling
        assert scaling is not None
        if point.direction is None:
            return Candidate(None, 0.0, 0.0, point.status)
        y = scaling.multiply(point.direction)
        size = self.space.norm(y) * point.length * side.radius
        if self.problem.noise is not None:
            run.set_radius(size)
        length = 1.0 if point.multiplier else min(size / run.radius, 1.0)
        return run.candidate(y, length, point.multiplier / side.problem.metric_unit, point.status)
