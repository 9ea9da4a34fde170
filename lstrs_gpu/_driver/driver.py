"""The driver: one loop over a list of attempts, for every kind of problem.

It asks the first attempt's method for candidates at tighter and tighter tolerances, and gives each
to ``verify``. A method that stalls makes way for the next. The driver also holds every method to
``max_matvecs``, and starts again with less work space if memory runs out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

from .._backends.libraries import memory_errors
from .._backends.vectors.space import Array
from .._methods.method import Method, SetUp, Start
from .._preconditioners.inverse import Builder
from .._preconditioners.pencil import TooLarge
from .._result import Halt, Result, Status
from .._trs import diagnosis
from .._trs.candidate import Candidate
from .._trs.certificate.rows import fitted_to_zero_rows
from .._trs.fit.bounded_optimality import BoundedOptimality
from .._trs.fit.optimality import FitOptimality
from .._trs.fit.problem import FitProblem
from .._trs.optimality import Optimality, Remedy
from .._trs.problem import Problem
from .._trs.run import Run
from .._trs.steps import Convergence, Steps
from .._trs.verify import verify
from .attempts import Attempt, attempts_for
from .auto import Auto, Switch
from .preconditioning import Preconditioning

T = TypeVar("T")

#: What a method's aim is multiplied by, for its first candidate and after each that is turned down.
TOLERANCE_FACTORS = tuple(8.0**-k for k in range(5))
_DEAD_ENDS = (Status.STALLED, Status.MAX_ITERATIONS)
# After these the work so far is sound, and worth keeping for the next radius.
_INTERRUPTIONS = (Status.MAX_MATVECS, Status.STOPPED)


class PoseAnew(NamedTuple):
    """The problem must go on in float64 if it can, and in other units if there are any."""

    units: Array | None
    best: Candidate | None


def optimality_of(run: Run) -> Optimality:
    problem = run.problem
    if not isinstance(problem, FitProblem):
        return Optimality(problem)
    return FitOptimality(problem) if problem.bounds is None else BoundedOptimality(problem, run)


class Driver:
    def __init__(
        self,
        problem: Problem,
        reused: bool,
        inherited: SetUp | None = None,
        builder: Builder | None = None,
    ) -> None:
        """A driver that is ``reused`` serves many radii, and keeps its attempts between them.

        ``inherited`` served a nearby matrix, and ``builder`` replaces the one that is named.
        """
        self.problem, self.reused = problem, reused
        preconditioning = Preconditioning(problem)
        self.first_builder = builder or preconditioning.first(inherited)
        is_automatic = preconditioning.is_automatic
        self._new_auto = partial(Auto, problem, preconditioning.pencil) if is_automatic else None
        self._auto: Auto | None = None
        self._optimality: Optimality | None = None
        self._attempts: list[Attempt] = []
        self._has_scaled_rows = False
        #: The last candidate that was turned down, and the best that an earlier method has left.
        self._refused: Candidate | None = None
        self._left: Candidate | None = None

    @property
    def optimality(self) -> Optimality:
        assert self._optimality is not None
        return self._optimality

    @property
    def preconditioner(self) -> SetUp | None:
        method = self._attempts[0].method if self._attempts else None
        return method.preconditioner if method else None

    def solve(self, run: Run, best: Candidate | None = None) -> Result | PoseAnew:
        """``best`` is a feasible point to fall back on."""
        job = partial(self._refine, run)
        try:
            outcome = self.follow(run, job)
            if isinstance(outcome, Result):
                return outcome
            has_stalled = isinstance(outcome, Halt) and outcome.status in _DEAD_ENDS
            # A column that rounding has hidden may be the one that reaches the noise.
            may_fit = isinstance(outcome, Halt) and outcome.status is Status.INFEASIBLE
            if has_stalled or may_fit or isinstance(outcome, Remedy):
                units = None if outcome is Remedy.FLOAT64 else self.optimality.even_units(run)
                if units is not None or (not may_fit and run.can_promote()):
                    return PoseAnew(units, self._refused)
            if outcome is Remedy.SCALED_ROWS or (
                has_stalled and not self._has_scaled_rows and diagnosis.has_uneven_rows(run)
            ):
                best = self._refused or best
                self.close()
                self._has_scaled_rows = True
                outcome = self.follow(run, job, best)
            if isinstance(outcome, Remedy):
                return PoseAnew(self.optimality.even_units(run), self._refused)
            if isinstance(outcome, Halt):
                self._left = self._left or best
                return self.failure(run, diagnosis.explained(run, outcome))
            return outcome
        finally:
            if not self.reused:
                self.close()

    def _refine(self, run: Run, method: Method) -> Steps[Result | Remedy]:
        """Ask one method for better and better candidates, until ``verify`` accepts one."""

        def is_beyond_float32(point: Convergence | Candidate) -> bool:
            return self.optimality.outgrows_float32(run, point.multiplier, point.length)

        for attempt, tolerance_factor in enumerate(TOLERANCE_FACTORS):
            self._refused = None  # Its vector is work space.
            steps = method.propose(run, attempt, tolerance_factor)
            try:
                while True:
                    # ‖x‖ only grows as a method goes on, so its first steps can show the need.
                    report = next(steps)
                    is_telling = run.gamma and report.phase != "probe"
                    if is_telling and is_beyond_float32(report) and run.can_promote():
                        return Remedy.FLOAT64
                    yield report
            except StopIteration as end:
                self._refused = candidate = end.value
            needs_float64 = is_beyond_float32(candidate)
            if needs_float64 and run.can_promote():
                return Remedy.FLOAT64
            if self._auto is not None:
                yield from self._auto.require_shortest(run, self._attempts[0], candidate)
            verdict = yield from self._verify(run, candidate, method)
            if isinstance(verdict, Result):
                self._refused = None
                return verdict
            if verdict is Remedy.EVEN_UNITS:
                if self.optimality.can_pose_anew(run):
                    return verdict
            # Where float32 must serve, its rounding may have ended the steps before the rows held.
            elif verdict and not (self._has_scaled_rows or (needs_float64 and attempt < 2)):
                return verdict
            method.reconsider(run, candidate, tolerance_factor == TOLERANCE_FACTORS[-1])
            del candidate
        raise Halt(Status.STALLED if run.spare_products > 0 else Status.MAX_MATVECS)

    def _verify(
        self, run: Run, candidate: Candidate, method: Method
    ) -> Steps[Result | Remedy | None]:
        """A row of zeros fixes μ by itself, so an x that fails by rows is tried with that μ too."""
        verdict = yield from verify(run, candidate, self.optimality, method.help_to_prove)
        if verdict is Remedy.SCALED_ROWS and (fitted := fitted_to_zero_rows(run, candidate)):
            second = yield from verify(run, fitted, self.optimality, method.help_to_prove)
            return second if isinstance(second, Result) else verdict
        return verdict

    def follow(
        self, run: Run, job: Callable[[Method], Steps[T]], start: Candidate | None = None
    ) -> T | Halt:
        """Do a job with the first attempt's method, and with the next ones while they stall."""
        operator = self.problem.operator
        operator.most_products = operator.products + run.limit - run.matvecs
        try:
            try:
                return self._follow(run, job, start)
            except memory_errors():
                if not self.problem.workspace.can_shrink:
                    raise
            # Outside the handler, so that the traceback no longer holds the vectors.
            self.close()
            self.problem.workspace.shrink()
            return self._follow(run, job, start)
        except BaseException:
            self.close()  # A method that an exception has cut short is never used again.
            raise
        finally:
            operator.most_products = math.inf

    def _follow(
        self, run: Run, job: Callable[[Method], Steps[T]], start: Candidate | None
    ) -> T | Halt:
        self._refused, self._left = None, start
        if not self._attempts:
            self.problem.operator.forget_estimates()
            self._optimality = self._optimality or optimality_of(run)
            self._auto = self._new_auto() if self._new_auto else None
            self._attempts = attempts_for(
                run, self.optimality, self.first_builder, self.reused, self._has_scaled_rows
            )
            self._attempts = self._applicable(self._attempts) or self._attempts[-1:]
        if self._auto is not None:
            self._auto.begin()
        while True:
            attempt = self._attempts[0]
            try:
                method = attempt.method = attempt.method or self._started(attempt)
                return self._monitored(run, attempt, job(method))
            except Switch as switch:
                self._make_room(switch.vectors)
                self._attempts.insert(0, switch.attempt)
                continue
            except TooLarge:
                if self.first_builder is not None and not self._new_auto:
                    raise
                halt = Halt(Status.STALLED)
            except Halt as raised:
                halt = raised.with_traceback(None)
            method = None  # type: ignore[assignment]
            if halt.status not in _DEAD_ENDS or not self._give_way(run):
                return halt

    def _monitored(self, run: Run, attempt: Attempt, steps: Steps[T]) -> T:
        auto = self._auto
        try:
            while True:
                report = next(steps)
                if auto is not None:
                    auto.hear(run, attempt, report)
        except StopIteration as end:
            return end.value

    def _give_way(self, run: Run) -> bool:
        """Drop the first attempt for the next one that applies. False if there is none."""
        attempt = self._attempts[0]
        # No other method does better with products that are coarser than their type.
        is_shortcut = attempt.method is not None and attempt.method.is_shortcut
        if len(self._attempts) == 1 or (not is_shortcut and diagnosis.has_coarse_products(run)):
            return False
        left = self._refused or (attempt.method and _unless_halted(attempt.method.hand_over, run))
        # Evidence may hold a whole basis, which must go before the next method makes its own.
        self._left = replace(left, evidence=None) if left else self._left
        if not (rest := self._applicable(self._attempts[1:])):
            return False
        if attempt.method is not None:
            attempt.method.release()
        if self._new_auto:
            run.preconditioner = None  # The result names the one that found the solution.
        self._refused, attempt.method, self._attempts = None, None, rest
        return True

    def _applicable(self, attempts: list[Attempt]) -> list[Attempt]:
        while attempts and not (attempts[0].method or attempts[0].applies(self._left)):
            attempts = attempts[1:]
        return attempts

    def _started(self, attempt: Attempt) -> Method:
        if not any(other.method for other in self._attempts):
            self.optimality.certifier.drop_probe()
            self.problem.workspace.reset()
        left = self._left
        if left is None or left.direction is None:
            return attempt.start(Start([]))
        multiplier = left.multiplier if self._has_scaled_rows else -math.inf
        return attempt.start(Start([self.problem.space.copy(left.direction)], multiplier))

    def _make_room(self, vectors: int) -> None:
        """Give up the waiting methods' bases, if so many vectors do not fit beside them."""
        if self.problem.workspace.room_for(vectors) < vectors:
            for attempt in self._attempts:
                attempt.method = None

    def failure(self, run: Run, halt: Halt) -> Result:
        """The result of a job that ``follow`` has ended with a halt."""
        method, point = self._attempts[0].method, self._refused
        point = point or (method and _unless_halted(method.salvage, run)) or self._left
        self._refused = self._left = None
        if halt.status not in _INTERRUPTIONS:
            self.close()
        return self.optimality.failure(run, point, halt)

    def close(self) -> None:
        """Free the methods' vectors now. The next job starts from the first attempt again."""
        self._attempts, self._auto = [], None
        self._refused = self._left = None
        if self._optimality is not None:
            self._optimality.certifier.drop_probe()


def _unless_halted(find: Callable[[Run], Candidate | None], run: Run) -> Candidate | None:
    try:
        return find(run)
    except Halt:
        return None
