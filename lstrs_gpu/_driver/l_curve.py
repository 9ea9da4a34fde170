"""The L-curve of a fit that has left no basis to draw it from. It takes products."""

from __future__ import annotations

import copy
import math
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
# The search for the corner goes on by half decades: at most so many on either side, and for at most
# so many times the products that the span took.
_MOST_FURTHER, _FURTHER_COST = 16, 10


def traced_curve(
    problem: FitProblem, builder: Builder | None, multiplier: float, count: int | None
) -> LCurve:
    """``multiplier`` is the solution's, as the user sees it. Each μ starts from the last basis."""
    space, operator, points = problem.space, problem.operator, list[CurvePoint]()
    if not 0 < multiplier < math.inf:
        # The curve is then drawn where K and the metric are of one size.
        multiplier = operator.norm_seen / _SPAN / problem.metric_unit
    rough, first, last = copy.copy(problem), operator.products, math.inf
    rough.rtol, rough.has_callback = CURVE_ACCURACY**2, False
    # A drawing needs no proof of the least misfit, which is most of a rough solve with a metric.
    rough.settings = replace(problem.settings, inexact=problem.metric is not None)

    def add(multiplier: float) -> bool:
        run = Run(rough, Multiplier(multiplier))
        run.limit = int(min(run.limit, last - operator.products))

        def measure(method: Method) -> Steps[Measurement]:
            return run.measure((yield from method.propose(run, 0, 1.0)))

        if isinstance(found := driver.follow(run, measure), Halt):
            return False
        norm = found.region_norm * run.radius * math.sqrt(problem.metric_unit)
        points.append(CurvePoint(multiplier, norm, found.misfit))
        points.sort(reverse=True)
        return True

    with space.ranks.together(), space.activated():
        driver = Driver(rough, reused=True, builder=builder)
        span = np.geomspace(_SPAN, 1 / _SPAN, min(count or _MOST_POINTS, _MOST_POINTS))
        if all(map(add, (multiplier * span).tolist())) and not count:
            last = operator.products + _FURTHER_COST * (operator.products - first)
            for _ in range(_MOST_FURTHER):
                is_flat = min(point.steepness for point in points) < 1 / _SPAN**0.5
                if is_flat or not add(points[0].multiplier * 10**0.5):
                    break
            for _ in range(_MOST_FURTHER):
                if is_past_corner(points) or not add(points[-1].multiplier / 10**0.5):
                    break
        driver.close()
    return as_curve(points)
