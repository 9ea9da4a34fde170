"""The L-curve where a fit has left no basis to draw it from. It takes products."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._methods.method import Method
from .._preconditioners.inverse import Builder
from .._result import Halt
from .._trs.candidate import Measurement
from .._trs.fit.problem import FitProblem
from .._trs.fit.result import CURVE_ACCURACY, CurvePoint, LCurve, as_curve, is_past_corner
from .._trs.run import Run
from .._trs.steps import Steps
from .._trs.targets import Multiplier
from .driver import Driver

# The curve spans this factor on either side of the solution's μ, with at most so many points.
_SPAN, _MOST_POINTS = 100.0, 17
# The way to the corner goes on by half decades, at most so many on either side. It may take so many
# times the products so far, and a fixed number more.
_MOST_FURTHER, _FURTHER_SHARE, _FURTHER_PRODUCTS = 16, 3, 1000


class _Tracer:
    """Each μ starts from the basis of the last."""

    def __init__(self, problem: FitProblem, builder: Builder | None) -> None:
        self._problem = rough = copy.copy(problem)
        rough.rtol, rough.has_callback = CURVE_ACCURACY**2, False
        # A drawing needs no proof of the least misfit, which would take most of the products.
        rough.settings = replace(problem.settings, inexact=problem.metric is not None)
        self.driver, self._last_product = Driver(rough, reused=True, builder=builder), math.inf
        self.points: list[CurvePoint] = []

    def add(self, multiplier: float) -> bool:
        problem = self._problem
        run = Run(problem, Multiplier(multiplier))
        run.limit = int(min(run.limit, self._last_product - problem.operator.products))

        def measure(method: Method) -> Steps[Measurement]:
            return run.measure((yield from method.propose(run, 0, 1.0)))

        if isinstance(found := self.driver.follow(run, measure), Halt):
            return False
        norm = found.region_norm * run.radius * math.sqrt(problem.metric_unit)
        self.points = sorted([*self.points, CurvePoint(multiplier, norm, found.misfit)])[::-1]
        return True

    def reach_corner(self, spent: int) -> None:
        """Up to the flat leg of the L, and down to the steep one."""
        allowed = _FURTHER_SHARE * spent + _FURTHER_PRODUCTS
        self._last_product = self._problem.operator.products + allowed
        for _ in range(_MOST_FURTHER):
            is_flat = min(point.steepness for point in self.points) < 1 / _SPAN**0.5
            if is_flat or not self.add(self.points[0].multiplier * 10**0.5):
                break
        for _ in range(_MOST_FURTHER):
            if is_past_corner(self.points) or not self.add(self.points[-1].multiplier / 10**0.5):
                break


def traced_curve(
    problem: FitProblem, builder: Builder | None, multiplier: float, count: int | None
) -> LCurve:
    """``multiplier`` is the solution's, as the user sees it."""
    space, operator, first = problem.space, problem.operator, problem.operator.products
    if not 0 < multiplier < math.inf:
        # The curve is then drawn where K and the metric are of one size.
        multiplier = operator.norm_seen / _SPAN / problem.metric_unit
    span = np.geomspace(_SPAN, 1 / _SPAN, min(count or _MOST_POINTS, _MOST_POINTS))
    with space.ranks.together(), space.activated():
        tracer = _Tracer(problem, builder)
        if all(map(tracer.add, (multiplier * span).tolist())) and not count:
            tracer.reach_corner(operator.products - first)
        tracer.driver.close()
    return as_curve(tracer.points)


def extended_curve(
    pose: Callable[[], FitProblem | None], spent: int, points: list[CurvePoint]
) -> LCurve:
    """From the ``points`` that a fit's basis gave, after ``spent`` products."""
    if (problem := pose()) is None:
        return as_curve(points)
    with problem.space.activated():
        tracer, known = _Tracer(problem, None), points[len(points) // 2]
        # The user may have changed K or b in place since the fit.
        if tracer.add(known.multiplier) and np.allclose(tracer.points[0], known, 0.02, 0.0):
            tracer.points = points
            tracer.reach_corner(spent)
            points = tracer.points
        tracer.driver.close()
    return as_curve(points)
