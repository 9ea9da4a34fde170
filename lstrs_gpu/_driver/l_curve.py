"""The L-curve of a fit that has left no basis to draw it from. It takes products."""

from __future__ import annotations

import copy
import math

import numpy as np

from .._methods.method import Method
from .._preconditioners.inverse import Builder
from .._result import Halt
from .._trs.candidate import Measurement
from .._trs.fit.problem import FitProblem
from .._trs.fit.result import CURVE_ACCURACY, LCurve
from .._trs.run import Run
from .._trs.steps import Steps
from .._trs.targets import Multiplier
from .driver import Driver

# The curve spans this factor on either side of the solution's μ, with at most so many points.
_SPAN, _MOST_POINTS = 100.0, 17


def traced_curve(
    problem: FitProblem, builder: Builder | None, multiplier: float, points: int
) -> LCurve:
    """``multiplier`` is the solution's, as the user sees it. Each μ starts from the last basis."""
    unit, space, rows = problem.metric_unit, problem.space, []
    if not 0 < multiplier < math.inf:
        # The curve is then drawn where K and the metric are of one size.
        multiplier = problem.operator.norm_seen / _SPAN / unit
    rough = copy.copy(problem)
    rough.rtol, rough.has_callback = CURVE_ACCURACY**2, False
    with space.ranks.together(), space.activated():
        driver = Driver(rough, reused=True, builder=builder)
        for factor in np.geomspace(_SPAN, 1 / _SPAN, min(points, _MOST_POINTS)).tolist():
            run = Run(rough, Multiplier(multiplier * factor))

            def measure(method: Method, run: Run = run) -> Steps[Measurement]:
                return run.measure((yield from method.propose(run, 0, 1.0)))

            if isinstance(found := driver.follow(run, measure), Halt):
                break
            norm = found.region_norm * run.radius * math.sqrt(unit)
            rows.append((multiplier * factor, norm, found.misfit))
        driver.close()
    return LCurve(*np.array(rows).reshape(-1, 3).T)
