"""The L-curve of a fit with a metric. Its basis is too small to hold one, so it takes products."""

from __future__ import annotations

import math

import numpy as np

from .._methods.davidson.fit import GeneralFormMethod
from .._methods.davidson.fit_aims import Targets
from .._methods.davidson.quadratic import Start
from .._preconditioners.inverse import Builder
from .._projected.stacked import StackedFit, StackedSolution
from .._projected.tridiagonal import norm
from .._result import Halt
from .._trs.fit.excess import LIKELY_CURVATURE
from .._trs.fit.problem import FitProblem
from .._trs.fit.result import CURVE_ACCURACY, LCurve
from .._trs.fit.side_run import SideRun
from .._trs.run import Run
from .._trs.steps import Task

# The curve spans this factor on either side of the solution's μ, with at most so many points.
_SPAN, _MOST_POINTS = 100.0, 17


class _Drawing(Targets):
    """A misfit and a norm that are good enough to draw."""

    needs_proof = False

    def stationary(self, found: StackedSolution, unit: float) -> float:
        return CURVE_ACCURACY * found.multiplier * norm(found.roughness)

    def allowed_excess(self, found: StackedSolution) -> float:
        """The excess bounds the errors of both K x and √μ L x."""
        penalty = math.sqrt(found.multiplier) * norm(found.roughness)
        # A drawing needs no margin for eigenvalues that the search has not met.
        return CURVE_ACCURACY * min(norm(found.misfit), penalty) / math.sqrt(LIKELY_CURVATURE)


class _TikhonovMethod(GeneralFormMethod):
    """The solution for a given μ."""

    _given = 1.0

    def solve_at(self, run: Run, multiplier: float) -> tuple[float, float]:
        """x's norm in the metric, and its misfit. The basis goes on from the last μ."""
        self._given = multiplier
        Task(run, self.propose(run, 0, 1.0)).finish()
        found = self._project(run)
        return norm(found.roughness) * self._x_unit, norm(found.misfit) * self.problem.b_norm

    def _solve_small(self, run: Run, fit: StackedFit) -> StackedSolution:
        return fit.at(self._given / self._unit)


def traced_curve(
    problem: FitProblem, builder: Builder | None, multiplier: float, points: int
) -> LCurve:
    """``multiplier`` is the solution's, as the user sees it."""
    unit, space, rows = problem.metric_unit, problem.space, []
    # Where μ is 0 or ∞, the curve is drawn where K and the metric are of one size.
    middle = multiplier * unit if 0 < multiplier < math.inf else problem.operator.norm_seen / _SPAN
    with space.ranks.together(), space.activated():
        problem.workspace.reset()
        method = _TikhonovMethod(problem, builder, Start([]), targets=_Drawing(problem))
        run = SideRun(problem, 1.0)
        for factor in np.geomspace(_SPAN, 1 / _SPAN, min(points, _MOST_POINTS)).tolist():
            try:
                size, misfit = method.solve_at(run, middle * factor)
            except Halt:
                break
            rows.append((middle * factor / unit, size * math.sqrt(unit), misfit))
    return LCurve(*np.array(rows).reshape(-1, 3).T)
