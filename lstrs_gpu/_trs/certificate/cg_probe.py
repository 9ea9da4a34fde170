"""Preconditioned CG from a random vector, which must converge with no negative curvature."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

from ..._backends.matrices.operator import Operator
from ..._backends.vectors.space import Array, Product
from ..._krylov.cg import STEPS_PER_LOOK, ConjugateGradients, Image, NotDefinite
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
        weights, terms = [1 / unit], [self.operator.apply(v)]
        if self.shift:
            weights.append(self.shift / unit)
            terms.append(v)
        if self.metric is not None and self.metric_shift:
            weights.append(self.metric_shift / unit)
            terms.append(self.metric.apply(v))
        total, (curvature,) = self.operator.space.combine_dots(weights, terms, [v], out=terms[0])
        return Image([1.0], [total], curvature)


def probe(
    run: Run, claim: Claim, shifted: Shifted, precondition: Product | None, most_steps: float
) -> Steps[Array | None]:
    """None if ``shifted`` is semidefinite; otherwise a direction without positive curvature."""
    space, unit = run.space, run.unit
    # The vector that a wrong certificate misses depends on the shift, so the start must be new.
    stream, level = run.problem.risk.draw()
    start = space.random_direction(run.problem.settings.seed, stream)
    goal, noted = level / math.sqrt(space.size), 0
    cg = ConjugateGradients(space, partial(shifted.image, unit), start, precondition, goal)
    del start
    while cg.size > goal:
        gap = math.log(cg.size / goal)
        yield Convergence("probe", cg.steps, gap, claim.multiplier, claim.length)
        if run.spare_products < 0:
            raise Halt(Status.MAX_MATVECS)
        if precondition and cg.steps >= most_steps:
            raise NotDefinite
        # Steps beyond the end are wasted, so a batch is a small share of those before it.
        count = min(cg.steps // 4, STEPS_PER_LOOK, run.spare_products // run.operator.check_cost)
        cg.queue(max(count, 1), run.operator.runs_user_code)
        cg.look()
        if not cg.is_curved:
            return cg.direction
        if not cg.size < space.huge**0.25:
            raise NotDefinite if precondition else Halt(Status.STALLED)
        if precondition or cg.steps >= noted + _STEPS_PER_NOTE:
            noted = cg.steps
            run.note("probe", claim.multiplier, residual=min(cg.size * math.sqrt(space.size), 1.0))
    return None
