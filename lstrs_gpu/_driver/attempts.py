"""The methods that least squares takes, in the order of the general plan."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from .._methods.davidson.fit import GeneralFormMethod
from .._methods.davidson.quadratic import SearchMethod, Start
from .._methods.golub_kahan import DiscrepancyMethod, FittingMethod
from .._methods.method import Method
from .._methods.unconstrained import UnconstrainedMethod
from .._operators.precision import is_coarse, product_precision
from .._preconditioners.inverse import Builder
from .._result import Result
from .._trs.fit.conditions import FittingPromise
from .._trs.fit.problem import FitProblem
from .._trs.fit.result import LCurve, LeastSquaresResult
from .._trs.fit.side_run import SideRun
from .._trs.run import Run
from . import old_two_forms as two_forms
from .driver import Plan
from .l_curve import traced_curve
from .old_search import FittingSearch, OuterSphereSearch


class FittingPlan(Plan):
    problem: FitProblem
    promise: FittingPromise
    _run: Run

    def __init__(self, problem: FitProblem) -> None:
        super().__init__(problem, reused=False)
        self.promise = FittingPromise(problem)

    def solve(self, run: Run) -> Result:
        self._run = run
        return self.promise.zero_fits(run) or self._with_curve(super().solve(run))

    def order(self) -> Iterator[Callable[[], Method]]:
        for make in self._all_methods():
            yield make
            # No other method does better with products that are coarser than their type.
            if self._has_coarse_products():
                return

    def _all_methods(self) -> Iterator[Callable[[], Method]]:
        problem = self.problem
        if problem.metric:
            yield from self._methods_with_metric()
            return
        if self.first_builder is None and two_forms.suits(problem):
            yield lambda: two_forms.TwoFormsMethod(problem, self.lanczos())
        yield from super().order()

    def _methods_with_metric(self) -> Iterator[Callable[[], Method]]:
        problem, builder = self.problem, self.first_builder
        if builder is not None:
            yield partial(GeneralFormMethod, problem, builder, Start([]))
        yield partial(GeneralFormMethod, problem, None, Start([]), is_patient=False)
        if problem.settings.equality:
            # On the sphere μ may be negative, and then the problem is not convex.
            if builder is not None:
                yield partial(self._on_sphere, builder)
            yield partial(self._on_sphere, None)
            return
        yield self._unconstrained
        yield self._from_last_point

    def _on_sphere(self, builder: Builder | None) -> Method:
        is_outer = self._left is None or self._left.multiplier <= 0
        search = OuterSphereSearch if is_outer else SearchMethod
        return search(self.problem, builder, self._start_from_last_point())

    def _unconstrained(self) -> Method:
        is_free = self._left is not None and not self._left.multiplier
        if is_free and self.problem.operator.repeatable and self._run.spare_products > 0:
            return UnconstrainedMethod(self.problem, self._run)
        return self._from_last_point()

    def _from_last_point(self) -> Method:
        return GeneralFormMethod(self.problem, None, self._start_from_last_point())

    def _has_coarse_products(self) -> bool:
        operator, space = self.problem.operator, self.problem.space
        affordable = self._run.spare_products >= 8 * operator.check_cost
        # Solves with C would add rounding of their own to the measurement.
        if operator.lends and affordable and not self.problem.scaling:
            product_precision(operator, self.problem.settings.seed)
        return is_coarse(operator.relative_precision or 0.0, space) and not space.saw_float32

    def lanczos(self) -> Method:
        if self.problem.noise is None:
            return FittingMethod(self.problem, reused=False)
        return DiscrepancyMethod(self.problem)

    def search(self, builder: Builder | None, start: Start) -> SearchMethod:
        return FittingSearch(self.problem, builder, start)

    def _with_curve(self, result: Result) -> Result:
        """A fit that has left no basis traces its L-curve when it is asked for one."""
        assert isinstance(result, LeastSquaresResult)
        problem = self.problem if self.problem.metric else self.problem.as_metric
        if problem is None and result.preconditioner and self.preconditioning.is_automatic:
            fit, radius = self.problem, self._run.radius
            return replace(result, _trace=lambda n: _curve_from_a_basis(fit, radius, n))
        if problem is None or not problem.first_entry:
            return result
        builder, multiplier = self.first_builder, result.multiplier
        return replace(result, _trace=lambda n: traced_curve(problem, builder, multiplier, n))


def _curve_from_a_basis(problem: FitProblem, radius: float, points: int) -> LCurve:
    """Solve again, by Golub-Kahan."""
    with problem.space.ranks.together(), problem.space.activated():
        plan = FittingPlan(problem)
        plan.preconditioning.is_automatic = False
        result = plan.solve(SideRun(problem, radius))
    assert isinstance(result, LeastSquaresResult)
    return result.l_curve(points)
