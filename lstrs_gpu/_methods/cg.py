"""Conjugate gradients, for the interior solutions of §4.5."""

from __future__ import annotations

from .._backends.vectors.space import Array
from .._krylov.cg import ConjugateGradients, Image
from .._result import Status
from .._trs.candidate import Candidate
from .._trs.run import Run


def interior_point(run: Run, tolerance_factor: float = 1.0) -> tuple[Candidate, bool]:
    """Solve A x = −g, and say if it worked: the path may leave the region after all."""
    space, unit = run.space, run.unit

    def multiply(v: Array) -> Image:
        product = space.scale(run.operator.apply(v), 1 / unit)
        return Image([1.0], [product], space.dot(v, product))

    # w solves (A/unit) w = −g/‖g‖, and x = w·γ/unit in radii.
    cg = ConjugateGradients(space, multiply, space.scale(space.copy(run.problem.g_direction), -1.0))
    w, length, converged = space.zeros(), 0.0, False
    while not converged and length <= 1 + run.rtol and run.spare_products > 0 and cg.step():
        w = space.axpy(cg.weights[-1], cg.direction, w)
        length = run.gamma / unit * space.norm(w)
        converged = cg.size * run.gamma <= tolerance_factor * run.aim(0.0, length)
        if run.matvecs % 16 == 0:
            run.note("cg", 0.0, residual=cg.size, norm=run.radius * length)
    candidate = run.candidate(w, min(length, 1.0), 0.0, Status.INTERIOR)
    return candidate, converged and length <= 1 + run.rtol
