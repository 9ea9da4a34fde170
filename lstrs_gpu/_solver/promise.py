"""The promise of docs/interface.md, and the only door to ``success``.

A route proposes a point. Nothing that it says about the residual is believed: a real product
measures it. Lengths are in radii, so that residuals, μ and γ = ‖g‖/Δ all have the units of A.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from .._result import SUCCESS_MESSAGES, Certificate, Halt, Result, Status
from .results import result
from .run import Point, Run

# The promise allows a floor of 1000·ε·‖A‖. Half is kept back for the rounding of the check.
_FLOOR = 500

_EVIDENCE: dict[Certificate, str] = {
    "bound": "A bound on the eigenvalues proves it global.",
    "probe": "A random probe certifies it global, with a chance of error below 1e-4.",
    "exact": "The whole spectrum was computed, and proves it global.",
    "none": "It was not certified to be global.",
}


def judge(run: Run, point: Point, certify: Callable[[], Certificate | None]) -> Result | None:
    """A success, or None. ``certify`` must show A + ``certified_shift``·I to be semidefinite."""
    if not (_is_stationary(run, point) and _is_complementary(run, point)):
        return None
    certificate = certify() if run.problem.settings.certify else "none"
    if certificate is None:
        return None
    message = f"{SUCCESS_MESSAGES[point.status]} {_EVIDENCE[certificate]}"
    return result(run, point, True, point.status, message, certificate)


def _is_stationary(run: Run, point: Point) -> bool:
    """Point 1."""
    run.measure(point)
    if not math.isfinite(point.residual):
        raise Halt(Status.NOT_FINITE)
    residual = run.relative(point.residual, point.multiplier)
    run.note("check", point.multiplier, residual=residual, norm=run.radius * point.length)
    excess = point.residual - 0.98 * run.rtol * run.reference(point.multiplier)
    if excess > run.rounding(_FLOOR) * point.length:
        # g may see only a quiet corner of A, while rounding goes by all of ‖A‖.
        run.look_at_norm()
    return excess <= run.rounding(_FLOOR) * point.length


def _is_complementary(run: Run, point: Point) -> bool:
    """Point 2."""
    if point.multiplier == 0 and not run.problem.settings.equality:
        return point.length <= 1
    return point.length == 1 and point.multiplier >= run.problem.least_multiplier


def certified_shift(run: Run, multiplier: float) -> float:
    """Point 3 holds if A plus this multiple of I has no negative eigenvalue."""
    return multiplier + 0.95 * run.rtol * max(abs(multiplier), run.gamma) + run.rounding(_FLOOR)
