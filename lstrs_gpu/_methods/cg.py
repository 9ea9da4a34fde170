"""Conjugate gradients, for the interior solutions of §4.5."""

from __future__ import annotations

import math

from .._result import Halt, Status
from .._trs.candidate import Candidate
from .._trs.run import Run


def interior_point(run: Run, tolerance_factor: float = 1.0) -> tuple[Candidate, bool]:
    """Solve A x = −g, and say if it worked: the path may leave the region after all."""
    space, unit = run.space, run.unit
    # w solves (A/unit) w = −g/‖g‖, and x = reach·w in radii.
    reach = run.gamma / unit
    w, residual = space.zeros(), space.scale(space.copy(run.problem.g_direction), -1.0)
    direction, square, length = space.copy(residual), 1.0, 0.0
    converged = False
    while not converged and length <= 1 + run.rtol and run.spare_products > 0:
        product = space.scale(run.operator.apply(direction), 1 / unit)
        curvature = space.dot(direction, product)
        if not math.isfinite(curvature):
            raise Halt(Status.NOT_FINITE)
        if curvature <= 0:
            break
        w = space.axpy(square / curvature, direction, w)
        residual = space.axpy(-square / curvature, product, residual)
        last, square = square, space.dot(residual, residual)
        direction = space.axpy(1.0, residual, space.scale(direction, square / last))
        length = reach * space.norm(w)
        converged = math.sqrt(square) * run.gamma <= tolerance_factor * run.aim(0.0, length)
        if run.matvecs % 16 == 0:
            run.note("cg", 0.0, residual=math.sqrt(square), norm=run.radius * length)
    return run.candidate(
        w, min(length, 1.0), 0.0, Status.INTERIOR
    ), converged and length <= 1 + run.rtol
