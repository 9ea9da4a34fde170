"""Lower bounds on the misfit in a Euclidean ball: from a gradient, and from a bidiagonalisation."""

from __future__ import annotations

import math

from ..._krylov.golub_kahan import GolubKahan
from ..._projected.hot_start import hot_start
from ..._projected.tridiagonal import EPS
from ..candidate import Candidate
from ..run import Run
from .problem import FitProblem

#: Singular values of K below this many ε‖K‖ count as zero. The guarantee allows ten.
CUTOFF = 6
#: In ε(‖K‖‖x‖ + ‖b‖). The guarantee allows 100, and half is kept back for the check's rounding.
ROUNDINGS_OF_MISFIT = 50
#: The share of the misfit's allowance that a method's own estimate may use up.
SHARE = 0.5


def null_level(run: Run) -> float:
    """Eigenvalues of KᵀK below this count as zero."""
    assert isinstance(run.problem, FitProblem)
    return (CUTOFF * run.problem.resolution) ** 2 * run.operator.norm_seen


def from_gradient(misfit: float, residual: float, multiplier: float, radius: float) -> float:
    """From a point that is complementary to μ, and its gradient's length ‖r‖ in radii.

    ½·misfit² is within min(2Δ‖r‖, ‖r‖²/2μ) of its minimum.
    """
    excess = min(2 * math.sqrt(residual), residual / math.sqrt(multiplier or 5e-324)) * radius
    return misfit * math.sqrt(1 - (excess / misfit) ** 2) if excess < misfit else 0.0


def from_recurrence(
    run: Run, problem: FitProblem, recurrence: GolubKahan, ball: float, candidate: Candidate
) -> float:
    """A real product would drown the gradient in ε‖K‖²‖x‖, but the recurrence does not.

    The small problem is solved anew here, so the candidate supplies only a guess at μ.
    """
    if not recurrence.belongs_to(problem.operator, problem.left):
        return 0.0
    unit, b_norm = run.unit, problem.b_norm
    matrix = recurrence.matrix(unit)
    # A bound for all x is one for those in the ball of any norm.
    least = b_norm * matrix.least_misfit(math.sqrt(null_level(run) / unit))
    if problem.metric is not None or not ball:
        return least
    tolerance = max(1e-3 * run.rtol, 4 * EPS)
    y = hot_start(matrix, problem.g_norm / ball / unit, 0.0, candidate.multiplier / unit, tolerance)
    misfit = b_norm * matrix.misfit(y.direction * (y.length * math.sqrt(unit) * (ball / b_norm)))
    residual = float(matrix.betas[-1] * abs(y.direction[-1])) * y.length * unit
    bound = from_gradient(misfit, residual, max(y.multiplier * unit, null_level(run)), ball)
    # The multiplier pays for any room that is left in the ball.
    slack = math.sqrt(y.multiplier * unit * max(1 - y.length * y.length, 0.0)) * ball
    return max(least, math.sqrt(max(bound - slack, 0.0)) * math.sqrt(bound + slack))
