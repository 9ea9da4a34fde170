"""Point 4 with a metric: a proof that a small gradient hides no large gain.

With the gradient r, ‖Kx − b‖² + μ·xᵀMx is rᵀ(KᵀK + μM)⁻¹r above its minimum. Nothing bounds that
inverse, since a direction may be nearly null for both K and M. But for any weight w it is at most
max(1, w/μ)·(KᵀK + wM)⁻¹, and with both terms of one size that matrix is far better conditioned.
So conjugate gradients soon take r down to its own rounding there, which no direction escapes.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ..._backends.vectors.space import Array
from ..state.run import Run
from .problem import FittingProblem

#: A proof is first tried where it would succeed if KᵀK + μM had no eigenvalue below this share of
#: its smaller term.
LIKELY_CURVATURE = 1e-2
# Within this factor of the balanced weight, the search itself gets down to rounding as quickly.
_BALANCED = 4.0
# All proofs together may take this many steps for each of the search's.
_STEPS_PER_STEP = 1.5
# After a failure, the next proof waits until the gradient has fallen by this factor.
_FALL = 10.0


class ExcessProof:
    """Its numbers are for K/√unit and the solver's own M."""

    def __init__(self, problem: FittingProblem) -> None:
        assert problem.metric is not None
        self._K, self._metric, self._space = problem.operator, problem.metric, problem.space
        self._spent, self._refused = 0, math.inf

    def is_due(self, residual: float, multiplier: float, unit: float, steps: int) -> bool:
        """Whether to try it on a gradient of this size, after so many steps of the search."""
        if not (0 < multiplier < math.inf and residual < self._refused / _FALL):
            return False
        is_balanced = 1 / _BALANCED < multiplier / self._weight(unit) < _BALANCED
        return not is_balanced and self._spent <= _STEPS_PER_STEP * steps / 2

    def root(
        self,
        run: Run,
        gradient: tuple[Array, float],
        multiplier: float,
        unit: float,
        steps: int,
        limits: tuple[float, float],
        report: Callable[[], None],
    ) -> float:
        """A bound on √(rᵀ(KᵀK + μM)⁻¹r), or ∞. ``gradient`` is r's direction and its length.

        ``limits`` are the largest bound that is of use, and the rounding of r.
        """
        space, weight, (direction, residual) = self._space, self._weight(unit), gradient
        scale = residual * math.sqrt(max(weight / multiplier, 1.0))
        useful, negligible = limits[0] / scale, limits[1] / residual
        # Both vectors are in units of the remainder's ``size``, so that float32 cannot underflow.
        rest, path, size, energy = space.copy(direction), space.copy(direction), 1.0, 0.0
        while size > negligible:
            if self._spent >= _STEPS_PER_STEP * steps or run.spare_products < 2:
                break
            self._spent += 1
            image, curvature = self._product(path, weight, unit)
            energy += size * size / curvature if curvature > 0 else math.inf
            if not math.sqrt(energy) <= useful:
                break
            rest, found = space.combine_dots((1.0, -1 / curvature), (rest, image), out=rest)
            fall = float(found[0])
            rest, size = space.divide(rest, fall), size * fall
            path = space.combine_dots((fall, 1.0), (path, rest), out=path)[0]
            report()
        if size <= negligible:
            return scale * math.sqrt(energy)
        self._refused = residual
        return math.inf

    def _weight(self, unit: float) -> float:
        """M's size was seen on a random vector, which shows about half of it."""
        return self._K.norm_seen / unit / (2 * self._metric.norm_seen)

    def _product(self, v: Array, weight: float, unit: float) -> tuple[Array, float]:
        """(KᵀK + wM)v, and its inner product with v from sums of squares where there are any."""
        space, metric, range_ = self._space, self._metric, self._K.pair.range
        image = self._K.forward(v) * (1 / math.sqrt(unit))
        curvature = range_.norm(image) ** 2
        total = self._K.adjoint(image) * (1 / math.sqrt(unit))
        if (L := metric.factor) is not None:
            image = L.forward(v) * (1 / math.sqrt(metric.unit))
            curvature += weight * L.pair.range.norm(image) ** 2
            return space.axpy(weight / math.sqrt(metric.unit), L.adjoint(image), total), curvature
        image = metric.apply(v)
        return space.axpy(weight, image, total), curvature + weight * max(space.dot(v, image), 0.0)
