"""How small the gradient of a fit must be, and how small rounding lets it be.

All is in the units of the small problem, in which ‖b‖ is 1, and ‖K‖ and ‖M‖ are about 1.
"""

from __future__ import annotations

import math

from ..._operators.precision import is_coarse, product_precision
from ..._projected.stacked import StackedSolution
from ..._projected.tridiagonal import norm
from ..._trs.fit.excess import LIKELY_CURVATURE
from ..._trs.fit.least_misfit import CUTOFF, SHARE
from ..._trs.fit.problem import FitProblem
from ..._trs.run import Run
from .record import PATIENCE, Record

# In ε: the rounding of a gradient, and how much of it may pass once the iteration has stalled.
_ROUNDING, _MOST_ROUNDING = 2, 100
_PATIENCE_IN_ROUNDING = 6


class Aims:
    def __init__(self, problem: FitProblem) -> None:
        self.problem, self._eps, metric = problem, problem.space.eps, problem.metric
        #: Bounds on M's eigenvalues, and whether rounding in its product scales with all of x.
        self._lowest = max(metric.known_bound, 0.0) if metric else 1.0
        self._size = metric.norm_proved if metric else 1.0
        self._has_factor = metric is None or metric.factor is not None

    def stationary(self, found: StackedSolution, unit: float) -> float:
        """The guaranteed residual, or less if μ is small: the error in x is about residual/μ."""
        rtol, rounding = self.problem.rtol, self._eps * norm(found.y)
        target = 0.9 * rtol * self.problem.first_entry / math.sqrt(unit) + rounding
        if found.multiplier:
            pull = finite(found.multiplier) * norm(found.roughness)
            return min(target, math.sqrt(rtol) * pull + rounding)
        return target

    def allowed_excess(self, found: StackedSolution, noise: float | None) -> float:
        """The √(misfit² − least²) that is allowed, and that leaves ``noise`` out of reach."""
        misfit, rtol = norm(found.misfit), self.problem.rtol
        least = (misfit - SHARE * (rtol + 20 * self._eps)) / (1 + SHARE * math.sqrt(rtol))
        if noise is not None and not found.multiplier and misfit * self.problem.b_norm > noise:
            least = max(least, (misfit + noise / self.problem.b_norm) / 2)
        return math.sqrt((misfit - least) * (misfit + least)) if least > 0 else math.inf

    def known_curvature(self, found: StackedSolution) -> float:
        """λ in misfit² − least² ≤ ‖r‖²/λ: a lower bound on the eigenvalues of KᵀK + μM."""
        proved = finite(found.multiplier) * self._lowest
        return max(proved, (CUTOFF * self.problem.resolution) ** 2)

    def likely_curvature(self, found: StackedSolution, lowest_met: float) -> float:
        """A guess at λ, with a margin for eigenvalues that the iteration has not met."""
        smaller = min(lowest_met, finite(found.multiplier) * self._size)
        return max(LIKELY_CURVATURE * smaller, self.known_curvature(found))

    def negligible(self, found: StackedSolution) -> float:
        """A gradient that would vanish if K and the metric were changed by their own rounding."""
        return _ROUNDING * self._rounding(found)

    def is_all_rounding(self, record: Record, found: StackedSolution) -> bool:
        """Whether the gradient has stopped falling, at a size that rounding explains."""
        residual, eps = record.residuals[-1], self._eps
        if residual <= _MOST_ROUNDING * self._rounding(found):
            return record.idle > _PATIENCE_IN_ROUNDING + record.steps / 16
        # Each restart rounds x itself, which tells only where x is far longer than b.
        # With a μ near 0 that rounding could hide any number of weak directions.
        is_of_x = found.multiplier > math.sqrt(eps) and residual <= eps * norm(found.y)
        return is_of_x and record.idle > PATIENCE + record.steps / 4

    def is_coarse(self, run: Run, record: Record, found: StackedSolution) -> bool:
        """Whether the gradient has stopped falling because K's products are coarse."""
        operator, space = self.problem.operator, self.problem.space
        if record.idle != PATIENCE // 4 or not operator.lends or run.spare_products < 16:
            return False
        precision = product_precision(operator, self.problem.settings.seed)
        rounding = self._rounding(found) * (precision / self._eps)
        return is_coarse(precision, space) and record.residuals[-1] <= _MOST_ROUNDING * rounding

    def _rounding(self, found: StackedSolution) -> float:
        """What rounding adds to the gradient."""
        size = norm(found.roughness if self._has_factor else found.y)
        of_K = self.problem.resolution * norm(found.misfit)
        return of_K + self._eps * finite(found.multiplier) * size


def finite(multiplier: float) -> float:
    """With μ = ∞ there is no gradient to speak of, and the misfit's own serves to fill a basis."""
    return multiplier if multiplier < math.inf else 0.0
