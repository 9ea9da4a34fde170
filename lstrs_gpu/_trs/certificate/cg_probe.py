"""Preconditioned CG from a random vector, which must converge with no negative curvature."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._backends.matrices.operator import Operator
from ..._backends.vectors.space import Array, Product
from ..._result import Halt, Status
from ..run import Run
from ..steps import Convergence, Steps
from .proof import Claim

_STEPS_PER_NOTE = 16


class NotDefinite(Exception):
    """The preconditioner is not positive definite, or so poor that it had better be left out."""


class Shifted(NamedTuple):
    """A + shift·I + metric_shift·M."""

    operator: Operator
    shift: float
    metric: Operator | None = None
    metric_shift: float = 0.0

    def terms(self, v: Array) -> tuple[list[float], list[Array]]:
        """Its product with v, as weights and vectors that a sweep can add up."""
        if self.metric is None:
            return [1.0, self.shift], [self.operator.apply(v), v]
        images = [self.operator.apply(v), v, self.metric.apply(v)]
        return [1.0, self.shift, self.metric_shift], images


def probe(
    run: Run, claim: Claim, shifted: Shifted, precondition: Product | None, most_steps: float
) -> Steps[Array | None]:
    """None if ``shifted`` is semidefinite; otherwise a direction without positive curvature."""
    space, unit = run.space, run.unit
    # The vector that a wrong certificate misses depends on the shift, so the start must be new.
    stream, level = run.problem.risk.draw()
    residual = space.random_direction(run.problem.settings.seed, stream)
    goal = math.log(level / math.sqrt(space.size))
    direction, last, log_size, steps = None, 1.0, 0.0, 0
    while log_size > goal:
        yield Convergence("probe", steps, log_size - goal, claim.multiplier, claim.length)
        if run.spare_products < 0:
            raise Halt(Status.MAX_MATVECS)
        # p = P r + (rᵀP r / the last rᵀP r) p
        solved = precondition(residual) if precondition else residual
        energy = space.dot(residual, solved)
        if precondition and not (0 < energy < math.inf and steps < most_steps):
            raise NotDefinite
        if direction is None:
            direction = space.copy(solved)
        else:
            terms = [solved, direction]
            direction = space.combine_dots([1.0, energy / last], terms, out=direction)[0]
        del solved
        # r −= (rᵀP r / pᵀB p) B p
        weights, terms = shifted.terms(direction)
        parts = space.fetch(space.dots(direction, *terms)).tolist()
        if not math.isfinite(parts[0]):
            raise Halt(Status.NOT_FINITE)
        curvature = sum(w / unit * part for w, part in zip(weights, parts, strict=True))
        if not curvature > 0:
            return direction
        step, last, steps = energy / curvature, energy, steps + 1
        weights = [1.0, *(-step * weight / unit for weight in weights)]
        residual, found = space.combine_dots(weights, [residual, *terms], out=residual)
        del terms
        if not (size := float(found[0])) < space.huge**0.25:
            raise NotDefinite if precondition else Halt(Status.STALLED)
        log_size = math.log(size or 5e-324)
        if precondition or steps % _STEPS_PER_NOTE == 0:
            run.note("probe", claim.multiplier, residual=min(size * math.sqrt(space.size), 1.0))
    return None
