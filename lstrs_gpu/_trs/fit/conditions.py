"""What the promise adds for least squares: point 4, and the band below ``noise``."""

from __future__ import annotations

import math
from dataclasses import replace

from ..._methods.method import Method
from ..._result import Result, Status
from .. import results
from ..candidate import Candidate, Measurement
from ..region import Metric
from ..run import Run
from ..steps import Steps
from ..verify import Promise, Verdict
from .problem import BoundedCandidate, Fit, FitProblem, misfit_of

# The promise allows 100. Half is kept back for the check's own rounding.
_ROUNDINGS_OF_MISFIT = 50
#: ‖Lx‖ counts as zero below this many ε‖L‖‖x‖, and xᵀMx below this many ε‖M‖‖x‖².
NULL_ROUNDINGS = 64


class FittingPromise(Promise):
    def __init__(self, problem: FitProblem) -> None:
        self.problem = problem

    def zero_fits(self, run: Run) -> Result | None:
        """With noise ≥ ‖b‖, x = 0 is the exact answer: the limit of the solutions as μ grows."""
        b_norm, noise = self.problem.b_norm, self.problem.noise
        if noise is None or noise < b_norm:
            return None
        zero = Candidate(
            None, 0.0, math.inf, Status.INTERIOR, Fit(b_norm * b_norm / 2, 0, 0, b_norm)
        )
        message = "x = 0 fits to within the noise."
        return results.result(run, zero, True, zero.status, message, "bound")

    def judge(self, run: Run, point: Candidate, method: Method) -> Steps[Verdict]:
        if point.multiplier < math.inf:
            verdict = yield from super().judge(run, point, method)
            if isinstance(verdict, Result):
                return with_metric_warning(self.problem, verdict, point.length)
            return verdict
        # Nothing is smaller than an x in the metric's null space, so it has only to fit.
        measured, metric, noise = run.measure(point), self.problem.metric, self.problem.noise
        assert metric is not None
        assert noise is not None
        size = measured.region_norm if metric.factor else measured.region_norm**2
        if not (misfit_of(point) <= noise and size <= region_rounding(metric, point.length)):
            return None
        message = "An x in the null space of the metric fits to within the noise."
        return results.result(run, point, True, point.status, message, "bound")

    def require_bounded(self, run: Run, point: Candidate, measured: Measurement) -> None:
        """No misfit is below zero, whatever the metric's null space."""

    def is_worse_than_zero(self, run: Run, point: Candidate, measured: Measurement) -> bool:
        """The misfit is measured only to ε(‖K‖‖x‖ + ‖b‖)."""
        b_norm, K_norm = self.problem.b_norm, math.sqrt(run.operator.norm_proved)
        rounding = 4 * run.space.eps * (K_norm * run.radius * point.length + b_norm)
        return not self.problem.settings.equality and misfit_of(point) > b_norm + rounding

    def size_of_g(self, run: Run, point: Candidate) -> float:
        """‖K‖‖b‖."""
        size = math.sqrt(run.operator.norm_proved) * (self.problem.b_norm / run.radius)
        return max(size, run.gamma)

    def is_accurate(self, run: Run, point: Candidate, measured: Measurement) -> bool:
        if (metric := self.problem.metric) is not None:
            size = measured.region_norm if metric.factor else measured.region_norm**2
            rounding = region_rounding(metric, point.length)
            is_on_boundary = point.multiplier or self.problem.settings.equality
            if size > 1 + rounding or (is_on_boundary and size < 1 - run.rtol - rounding):
                return False
        return super().is_accurate(run, point, measured) and self._fits(run, point, measured)

    def _fits(self, run: Run, point: Candidate, measured: Measurement) -> bool:
        """misfit ≤ (1 + √rtol)·least + rtol·‖b‖ + rounding."""
        problem, eps, misfit = self.problem, run.space.eps, misfit_of(point)
        if problem.settings.equality and point.multiplier <= 0:
            return True
        K_norm = math.sqrt(run.operator.norm_proved)
        size = K_norm * run.radius * point.length + problem.b_norm
        rounding, noise = _ROUNDINGS_OF_MISFIT * eps * size, problem.noise
        if noise is not None and not noise * (1 - run.rtol) - rounding <= misfit <= noise:
            return False
        if isinstance(point, BoundedCandidate):
            least = point.least_misfit
        else:
            # With no bidiagonal to ask, the measured residual serves, plus what rounding may hide.
            residual = measured.residual + eps * K_norm * size / run.radius
            least = least_misfit(misfit, residual, point.multiplier, run.radius)
            least = 0.0 if problem.metric else least
        return misfit <= (1 + math.sqrt(run.rtol)) * least + run.rtol * problem.b_norm + rounding


def with_metric_warning(problem: FitProblem, result: Result, length: float) -> Result:
    """Point 7 for an M with no factor, whose rounding goes by all of x. ``length`` is in radii.

    Near M's null space that excuses a large residual, and hides the size of x.
    """
    metric, share = problem.metric, math.sqrt(problem.rtol)
    if metric is None or metric.factor or not problem.g_norm:
        return result
    blur = problem.space.eps * metric.norm_proved * length * length
    # Where K outweighs μM, the residual is not the metric's doing, and has its own warning.
    is_heavier = result.multiplier * problem.metric_unit > problem.operator.norm_proved
    if not (blur > share or (is_heavier and result.residual > share)):
        return result
    problem.warning = (
        f"Rounding in {problem.space.precision.__name__} blurs xᵀM x by about {blur:.0e} of the "
        f"radius squared and leaves a relative residual of {result.residual:.0e}, so x may be "
        "inaccurate. Pass an L with LᵀL = M as scaling, which keeps twice the digits."
    )
    return replace(result, message=f"{result.message} {problem.warning}")


def region_rounding(metric: Metric, length: float) -> float:
    """What rounding may add to ‖Lx‖, or without a factor to xᵀMx, for ‖x‖ = length."""
    size = math.sqrt(metric.norm_proved) * length
    return NULL_ROUNDINGS * metric.space.eps * (size if metric.factor else size * size)


def least_misfit(misfit: float, residual: float, multiplier: float, radius: float) -> float:
    """A lower bound on the misfit in the ball, from a point's normal residual, in radii.

    ½·misfit² is within min(2Δ‖r‖, ‖r‖²/2μ) of its minimum.
    """
    excess = min(2 * math.sqrt(residual), residual / math.sqrt(multiplier or 5e-324)) * radius
    return misfit * math.sqrt(1 - (excess / misfit) ** 2) if excess < misfit else 0.0
