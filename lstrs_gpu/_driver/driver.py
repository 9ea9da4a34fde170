"""The order in which the methods are tried, and the loop that tries them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from .._backends.libraries import memory_errors
from .._krylov.eigensolvers import choose_eigensolver, is_ours
from .._methods import dense
from .._methods.bordered import BorderedMethod
from .._methods.davidson.quadratic import SearchMethod, Start
from .._methods.davidson.scaled_rows import RowScaledSearch
from .._methods.lanczos import LanczosMethod
from .._methods.method import Method, SetUp
from .._preconditioners.inverse import Builder
from .._preconditioners.pencil import TooLarge
from .._result import Halt, Result, Status
from .._trs import diagnosis, results
from .._trs.candidate import Candidate
from .._trs.certificate.rows import fitted_to_zero_rows
from .._trs.problem import Problem
from .._trs.run import Run
from .._trs.steps import Steps, Task
from .._trs.verify import Promise, Refusal
from .auto import AutomaticMethod
from .preconditioning import Preconditioning

T = TypeVar("T")

_ATTEMPTS = 5
# Each attempt aims this much lower than the last.
_TIGHTENING = 8.0
_DEAD_ENDS = (Status.STALLED, Status.MAX_ITERATIONS)
# After these the work so far is sound, and worth keeping for the next radius.
_INTERRUPTIONS = (Status.MAX_MATVECS, Status.STOPPED)


class Plan:
    promise = Promise()

    def __init__(
        self,
        problem: Problem,
        reused: bool,
        inherited: SetUp | None = None,
        builder: Builder | None = None,
    ) -> None:
        """A plan that is ``reused`` serves many radii.

        ``inherited`` served a nearby matrix, and ``builder`` replaces the one that is named.
        """
        self.problem, self.reused = problem, reused
        self.eigensolver = choose_eigensolver(problem.settings.eigensolver)
        if problem.metric and self.eigensolver is not None:
            raise ValueError(
                "a metric, or a scaling that is used by its products, goes only with eigensolver "
                "'auto' or 'lanczos'"
            )
        self.preconditioning = Preconditioning(problem, self.eigensolver is not None)
        self._first_builder = builder or self.preconditioning.first(inherited)
        #: The method to go on with, and those that would follow it.
        self._method: Method | None = None
        self._successors: Iterator[Callable[[], Method]] = iter(())
        #: The last point that was turned down, and the best that an earlier method left.
        self._refused: Candidate | None = None
        self._left: Candidate | None = None
        self._left_preconditioned = False
        #: Whether a row has proved a solution wrong, and that solution.
        self._is_row_scaled = False
        self._row_start: Candidate | None = None

    def order(self) -> Iterator[Callable[[], Method]]:
        """Each method takes over once the one before it has stalled."""
        problem, preconditioning = self.problem, self.preconditioning
        if self._first_builder is not None:
            yield partial(self.search, self._first_builder, Start([]))
        elif dense.suits(problem):
            yield partial(dense.DenseMethod, problem)
        # With g = 0 there is no bordered matrix: the probe alone finds the lowest eigenvector.
        elif self.eigensolver is not None and problem.g_norm:
            yield partial(BorderedMethod, problem, self.eigensolver)
            if not is_ours(self.eigensolver):
                return  # A user's eigensolver that fails is theirs to hear about.
        if preconditioning.is_automatic:
            yield partial(AutomaticMethod, problem, self.plain, self.search, preconditioning.pencil)
        tried_plain = preconditioning.is_automatic and not self._left_preconditioned
        if problem.operator.repeatable and not tried_plain:
            yield self.plain
        # The search computes nothing twice, so it needs neither exact arithmetic nor repeatability.
        yield lambda: self.search(None, self._start_from_last_point())

    def _row_scaled_order(self) -> Iterator[Callable[[], Method]]:
        """What replaces ``order`` once a row has shown that norms do not suffice."""
        problem, preconditioning = self.problem, self.preconditioning
        search = partial(RowScaledSearch, problem)

        def from_first_point(builder: Builder | None) -> Method:
            point = self._row_start
            if point is None or point.direction is None:
                return search(builder, Start([]))
            return search(builder, Start([problem.space.copy(point.direction)], point.multiplier))

        plain = partial(from_first_point, None)
        if self._first_builder is not None:
            yield partial(from_first_point, self._first_builder)
        elif preconditioning.is_automatic:
            yield partial(AutomaticMethod, problem, plain, search, preconditioning.pencil)
        yield plain

    def plain(self) -> Method:
        """The method without a preconditioner. Lanczos would need the inverse of a metric."""
        return self.search(None, Start([])) if self.problem.metric else self.lanczos()

    def lanczos(self) -> Method:
        return LanczosMethod(self.problem, self.reused)

    def search(self, builder: Builder | None, start: Start) -> SearchMethod:
        return SearchMethod(self.problem, builder, start)

    @property
    def first_builder(self) -> Builder | None:
        return self._first_builder

    @property
    def preconditioner(self) -> SetUp | None:
        return self._method.preconditioner if self._method else None

    def solve(self, run: Run) -> Result:
        return self.solve_from(run, None)

    def solve_from(self, run: Run, best: Candidate | None) -> Result:
        """``best`` is a feasible point to fall back on."""
        result = self.solve_or_give_up(run, lambda: False, best)
        assert isinstance(result, Result)
        return result

    def solve_or_give_up(
        self, run: Run, can_widen: Callable[[], bool], best: Candidate | None = None
    ) -> Result | Candidate | None:
        """A result; or, where float64 is needed and can be had, only the best point so far."""
        try:
            attempts = partial(self._attempts, run, can_widen)
            outcome = self.follow(run, attempts)
            stalled = isinstance(outcome, Halt) and outcome.status in _DEAD_ENDS
            if (stalled or isinstance(outcome, Refusal)) and can_widen():
                return self._refused
            if not self._is_row_scaled and (
                outcome is Refusal.UNEVEN_ROWS or (stalled and diagnosis.has_uneven_rows(run))
            ):
                best = self._refused or best
                self.close()
                self._is_row_scaled, self._row_start = True, best
                outcome = self.follow(run, attempts)
            if isinstance(outcome, Result):
                return outcome
            assert isinstance(outcome, Halt)
            self._left = self._left or best
            return self.failure(run, diagnosis.explained(run, outcome))
        finally:
            self._row_start = None
            if not self.reused:
                self.close()

    def _attempts(
        self, run: Run, can_widen: Callable[[], bool], method: Method
    ) -> Steps[Result | Refusal]:
        needs_float64 = partial(self.promise.needs_float64, run)
        for attempt in range(_ATTEMPTS):
            self._refused = None  # Its vector is work space.
            task = Task(run, method.propose(run, attempt, _TIGHTENING**-attempt))
            while report := task.advance():
                # ‖x‖ only grows as an iteration goes on, so its first steps can show the need.
                telling = run.gamma and report.phase != "probe"
                if telling and needs_float64(report.multiplier, report.length) and can_widen():
                    return Refusal.NEEDS_FLOAT64
                yield report
            self._refused = point = task.value
            del task
            is_beyond_float32 = needs_float64(point.multiplier, point.length)
            if is_beyond_float32 and can_widen():
                return Refusal.NEEDS_FLOAT64
            verdict = yield from self.promise.judge(run, point, method)
            if verdict is Refusal.UNEVEN_ROWS and (fitted := fitted_to_zero_rows(run, point)):
                second = yield from self.promise.judge(run, fitted, method)
                verdict = second if isinstance(second, Result) else verdict
                del fitted
            if isinstance(verdict, Result):
                self._refused = None
                return verdict
            # Where float32 must serve, its floor may have ended the attempt before the rows held.
            tries_again = self._is_row_scaled or (is_beyond_float32 and attempt < 2)
            if verdict is not None and not tries_again:
                return verdict
            method.reconsider(run, point, attempt == _ATTEMPTS - 1)
            del point
        raise Halt(Status.STALLED if run.spare_products > 0 else Status.MAX_MATVECS)

    def follow(self, run: Run, job: Callable[[Method], Steps[T]]) -> T | Halt:
        """Do a job on the present method, and on its successors while it reaches dead ends."""
        try:
            return self._follow(run, job)
        except memory_errors():
            if not self.problem.workspace.can_shrink:
                raise
        # Outside the handler, so that the traceback no longer holds the vectors.
        self.close()
        self.problem.workspace.shrink()
        return self._follow(run, job)

    def _follow(self, run: Run, job: Callable[[Method], Steps[T]]) -> T | Halt:
        # A method that an exception has cut short is never used again.
        method, self._method, self._refused, self._left = self._method, None, None, None
        if method is None:
            self.problem.operator.forget_estimates()
            self._successors = self._row_scaled_order() if self._is_row_scaled else self.order()
            method = self._started(next(self._successors))
        while True:
            outcome = self._outcome(Task(run, job(method)))
            if not (isinstance(outcome, Halt) and outcome.status in _DEAD_ENDS):
                break
            self._left_preconditioned = method.preconditioner is not None
            if (successor := next(self._successors, None)) is None:
                break
            self._left = self._refused or _unless_halted(method.hand_over, run) or self._left
            # The old method's vectors go before the new one makes its own.
            self._refused = method = None
            method = self._started(successor)
        self._method = method
        return outcome

    def close(self) -> None:
        """Free the methods' vectors now. The next job starts from the first method again."""
        self._method, self._successors = None, iter(())
        self._refused = self._left = None

    def failure(self, run: Run, halt: Halt) -> Result:
        """The result of a job that ``follow`` has ended with a halt."""
        method, self._method = self._method, None
        assert method is not None
        point = self._refused or _unless_halted(method.salvage, run) or self._left
        self._refused = self._left = None
        if halt.status in _INTERRUPTIONS:
            self._method = method
        return results.failure(run, point, halt)

    def _outcome(self, task: Task[T]) -> T | Halt:
        try:
            return task.finish()
        except TooLarge:
            if self.preconditioning.is_named:
                raise
            return Halt(Status.STALLED)
        except Halt as halt:
            return halt.with_traceback(None)

    def _started(self, make: Callable[[], Method]) -> Method:
        self.problem.workspace.reset()
        return make()

    def _start_from_last_point(self) -> Start:
        point, self._left = self._left, None
        return Start([] if point is None or point.direction is None else [point.direction])


def _unless_halted(find: Callable[[Run], Candidate | None], run: Run) -> Candidate | None:
    try:
        return find(run)
    except Halt:
        return None
