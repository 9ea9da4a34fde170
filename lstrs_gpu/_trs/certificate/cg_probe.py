"""Preconditioned CG from a random vector, which must converge with no negative curvature."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

from ..._backends.matrices.operator import Operator
from ..._backends.vectors.space import Array, Product
from ..._krylov.cg import ConjugateGradients, Image, NotDefinite
from ..._result import Halt, Status
from ..run import Run
from ..steps import Convergence, Steps
from .proof import Claim

_STEPS_PER_NOTE = 16


class Shifted(NamedTuple):
    """A + shift·I + metric_shift·M."""

    operator: Operator
    shift: float
    metric: Operator | None = None
    metric_shift: float = 0.0

    def image(self, unit: float, v: Array) -> Image:
        """Its product with v, divided by ``unit``."""
        weights, terms = [1 / unit, self.shift / unit], [self.operator.apply(v), v]
        if self.metric is not None:
            weights.append(self.metric_shift / unit)
            terms.append(self.metric.apply(v))
        space = self.operator.space
        parts = space.fetch(space.dots(v, *terms)).tolist()
        return Image(weights, terms, sum(w * part for w, part in zip(weights, parts, strict=True)))


def probe(
    run: Run, claim: Claim, shifted: Shifted, precondition: Product | None, most_steps: float
) -> Steps[Array | None]:
    """None if ``shifted`` is semidefinite; otherwise a direction without positive curvature."""
    space, unit = run.space, run.unit
    # The vector that a wrong certificate misses depends on the shift, so the start must be new.
    stream, level = run.problem.risk.draw()
    start = space.random_direction(run.problem.settings.seed, stream)
    cg = ConjugateGradients(space, partial(shifted.image, unit), start, precondition)
    goal, steps = level / math.sqrt(space.size), 0
    del start
    while cg.size > goal:
        yield Convergence("probe", steps, math.log(cg.size / goal), claim.multiplier, claim.length)
        if run.spare_products < 0:
            raise Halt(Status.MAX_MATVECS)
        if precondition and steps >= most_steps:
            raise NotDefinite
        if not cg.step():
            return cg.direction
        if not cg.size < space.huge**0.25:
            raise NotDefinite if precondition else Halt(Status.STALLED)
        steps += 1
        if precondition or steps % _STEPS_PER_NOTE == 0:
            run.note("probe", claim.multiplier, residual=min(cg.size * math.sqrt(space.size), 1.0))
    return None
