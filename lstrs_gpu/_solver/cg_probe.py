"""The certificate by preconditioned conjugate gradients. docs/method.md derives it."""

from __future__ import annotations

import math

from .._backends.vectors.space import Array, Product
from .._result import Halt, Status
from .certificate import RISK
from .run import Run

# The Lanczos probe is wrong with a chance below 0.8·RISK. All tries here share the rest.
_SHARE = 0.25
_FIRST_STREAM = 1 << 20
_STEPS_PER_NOTE = 16


class Unfit(Exception):
    """The preconditioner is not positive definite, or so poor that it had better be left out."""


def probe(
    run: Run, multiplier: float, shift: float, precondition: Product | None, most_steps: float
) -> Array | None:
    """None if A + shift·I is certified; otherwise a direction whose curvature is not positive."""
    space, problem, unit = run.space, run.problem, run.unit
    problem.tries += 1
    # The vector that a wrong certificate misses depends on the shift, so b must be new.
    residual = space.random_direction(problem.settings.seed, _FIRST_STREAM + problem.tries)
    goal = math.log(_SHARE * RISK / (problem.tries * (problem.tries + 1)) / math.sqrt(space.size))
    direction, last, size, log_size, steps = None, 1.0, 1.0, 0.0, 0
    while log_size > goal:
        if run.spare_products < 0:
            raise Halt(Status.MAX_MATVECS)
        solved = precondition(residual) if precondition else residual
        energy = space.dot(residual, solved)
        if precondition and not (0 < energy < math.inf and steps < most_steps):
            raise Unfit
        if direction is None:
            direction = space.copy(solved)
        else:
            direction = space.combine_dots(
                [1.0, energy / last], [solved, direction], out=direction
            )[0]
        del solved
        image = run.operator.apply(direction)
        along, square = space.fetch(space.dots(direction, image, direction)).tolist()
        if not math.isfinite(along):
            raise Halt(Status.NOT_FINITE)
        if not (curvature := along / unit + shift / unit * square) > 0:
            return direction
        step, last, steps = energy / curvature, energy, steps + 1
        weights = [1.0, -step / unit, -step * shift / unit]
        residual, found = space.combine_dots(weights, [residual, image, direction], out=residual)
        del image
        if not (size := float(found[0])) < space.huge**0.25:
            if precondition:
                raise Unfit
            raise Halt(Status.STALLED)
        log_size = math.log(size or 5e-324)
        if precondition or steps % _STEPS_PER_NOTE == 0:
            run.note("probe", multiplier, residual=min(size * math.sqrt(space.size), 1.0))
    return None
