"""The promise of docs/interface.md, and the only door to ``success``.

A route proposes a point. Nothing that it says about the residual is believed: a real product
measures it. Lengths are in radii, so that residuals, μ and γ = ‖g‖/Δ all have the units of A.
The only size of A that enters a tolerance is ``norm_proved``, which never exceeds ‖A‖.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from .._result import SUCCESS_MESSAGES, Certificate, Halt, Result, Status
from .results import result
from .run import Point, Run

# The promise allows 1000·ε·‖A‖ and 10·ε·‖g‖. Half is kept back for the check's own rounding.
FLOOR, _ROUNDINGS_OF_G = 500, 5
_ROUNDINGS_OF_MISFIT = 50

_EVIDENCE: dict[Certificate, str] = {
    "bound": "A bound on the eigenvalues proves it global.",
    "probe": "A random probe certifies it global, with a chance of error below 1e-4.",
    "exact": "A factorisation of the whole matrix proves it global.",
    "none": "It was not certified to be global.",
}


def judge(run: Run, point: Point, certify: Callable[[], Certificate | None]) -> Result | None:
    """A success, or None. ``certify`` must show A + ``certified_shift``·I to be semidefinite."""
    run.measure(point)
    if not math.isfinite(point.residual):
        raise Halt(Status.NOT_FINITE)
    residual = run.relative(point.residual, point.multiplier)
    run.note("check", point.multiplier, residual=residual, norm=run.radius * point.length)
    if not (_is_stationary(run, point) and _fits(run, point)):
        # Rounding goes by all of ‖A‖, of which little may have been proved so far.
        run.prove_norm()
    if not (_is_stationary(run, point) and _is_complementary(run, point) and _fits(run, point)):
        return None
    certificate = certify() if run.problem.settings.certify else "none"
    if certificate is None:
        return None
    message = f"{SUCCESS_MESSAGES[point.status]} {_EVIDENCE[certificate]}"
    return result(run, point, True, point.status, message, certificate)


def zero_fits(run: Run) -> Result | None:
    """With noise ≥ ‖b‖, x = 0 is the exact answer: the limit of the solutions as μ grows."""
    problem = run.problem
    if problem.noise is None or problem.b_norm is None or problem.noise < problem.b_norm:
        return None
    zero = Point(None, 0.0, math.inf, Status.INTERIOR, problem.objective_at_zero(), 0.0)
    zero.misfit = problem.b_norm
    return result(run, zero, True, zero.status, "x = 0 fits to within the noise.", "bound")


def _floor(run: Run) -> float:
    return FLOOR * run.space.eps * run.operator.norm_proved


def _is_stationary(run: Run, point: Point) -> bool:
    """Point 1."""
    size = reference = run.reference(point.multiplier)
    if (b_norm := run.problem.b_norm) is not None:
        size = max(math.sqrt(run.operator.norm_proved) * (b_norm / run.radius), run.gamma)
    allowed = 0.98 * run.rtol * reference + _ROUNDINGS_OF_G * run.space.eps * size
    return point.residual <= allowed + _floor(run) * point.length


def _is_complementary(run: Run, point: Point) -> bool:
    """Point 2."""
    if point.multiplier == 0 and not run.problem.settings.equality:
        return point.length <= 1
    return point.length == 1 and point.multiplier >= run.problem.least_multiplier


def certified_shift(run: Run, multiplier: float) -> float:
    """Point 3 holds if A plus this multiple of I has no negative eigenvalue."""
    return multiplier + 0.95 * run.rtol * max(abs(multiplier), run.gamma) + _floor(run)


def _fits(run: Run, point: Point) -> bool:
    """Point 4, and the band below ``noise``."""
    problem, eps = run.problem, run.space.eps
    if problem.b_norm is None or (problem.settings.equality and point.multiplier <= 0):
        return True
    size = math.sqrt(run.operator.norm_proved) * run.radius * point.length + problem.b_norm
    rounding = _ROUNDINGS_OF_MISFIT * eps * size
    noise = problem.noise
    if noise is not None and not noise * (1 - run.rtol) - rounding <= point.misfit <= noise:
        return False
    least = point.least_misfit
    if math.isnan(least):
        # With no bidiagonal to ask, the measured residual serves, plus what rounding may hide.
        hidden = eps * math.sqrt(run.operator.norm_proved) * size / run.radius
        least = least_misfit(point.misfit, point.residual + hidden, point.multiplier, run.radius)
    return point.misfit <= (1 + math.sqrt(run.rtol)) * least + run.rtol * problem.b_norm + rounding


def least_misfit(misfit: float, residual: float, multiplier: float, radius: float) -> float:
    """A lower bound on the misfit in the ball, from a point's normal residual, in radii.

    ½·misfit² is within min(2Δ‖r‖, ‖r‖²/2μ) of its minimum.
    """
    excess = min(2 * math.sqrt(residual), residual / math.sqrt(multiplier or 5e-324)) * radius
    return misfit * math.sqrt(1 - (excess / misfit) ** 2) if excess < misfit else 0.0
