"""Point 4 with a metric: a proof that a small gradient hides no large gain.

With the gradient r, ‖Kx − b‖² + μ·xᵀMx is rᵀ(KᵀK + μM)⁻¹r above its minimum. Nothing bounds that
inverse, since a direction may be nearly null for both K and M. But for any weight w it is at most
max(1, w/μ)·(KᵀK + wM)⁻¹. With a large w that matrix is much like a multiple of I plus wM, which a
polynomial in M inverts at no product with K. So preconditioned conjugate gradients soon take r down
to its own rounding there, which no direction escapes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

from ..._backends.vectors.space import Array
from ..._operators.metric import require_semidefinite
from ..run import Run
from .problem import FitProblem

#: A proof is first tried where it would succeed if KᵀK + μM had no eigenvalue below this share of
#: its smaller term.
LIKELY_CURVATURE = 1e-2
# A proof may take this many times the steps that the search would need to get down to rounding.
_PATIENCE = 1.5
# A proof that found too large a bound is tried again once the gradient has fallen by this factor.
_FALL = 10.0
# In ‖KᵀK‖: the size of wM, and the multiple of I that stands for KᵀK in the preconditioner.
_WEIGHT, _STAND_IN = 10.0, 0.3
# Chebyshev's points between those two. With an odd count the polynomial is positive for any M.
_NODES = [_STAND_IN + _WEIGHT * math.cos(math.pi * (k + 0.5) / 14) ** 2 for k in range(7)]
# The power method gives M's size from below, hence a margin.
_POWER_STEPS, _MARGIN, _POWER_STREAM = 8, 1.1, 9200


class ExcessProof:
    """Its numbers are for K/√unit and the solver's own M."""

    def __init__(self, problem: FitProblem) -> None:
        assert problem.metric is not None
        self._K, self._metric, self._space = problem.operator, problem.metric, problem.space
        self._seed = problem.settings.seed
        #: The next proof is due below this gradient, or after this many steps of the search.
        self._due = math.inf, 0

    def is_due(self, residual: float, multiplier: float, steps: int) -> bool:
        """Whether to try it on a gradient of this size, after so many steps of the search."""
        return 0 < multiplier < math.inf and (residual < self._due[0] or steps >= self._due[1])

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
        space, (direction, residual) = self._space, gradient
        weight = _WEIGHT * self._K.norm_seen / unit / self._metric_size
        scale = residual * math.sqrt(max(weight / multiplier, 1.0))
        useful, negligible = limits[0] / scale, max(limits[1] / residual, space.eps**4)
        # The search began at a gradient of about 1, which gives its rate.
        budget = _PATIENCE * steps * -math.log(negligible) / max(-math.log(residual), 1.0)
        self._due = 0.0, 2 * steps
        # Both vectors are in units of the remainder's ``size``, so that float32 cannot underflow.
        rest, path, size, energy, carry = space.copy(direction), space.zeros(), 1.0, 0.0, 0.0
        while size > negligible:
            if (budget := budget - 1) < 0 or run.spare_products < 2:
                return math.inf
            smoothed = self._precondition(rest)
            if not (slope := space.dot(rest, smoothed)) > 0:
                return math.inf
            path = space.combine_dots((carry * slope, 1.0), (path, smoothed), out=path)[0]
            del smoothed
            image, curvature = self._product(path, weight, unit)
            energy += (size * slope) ** 2 / curvature if curvature > 0 else math.inf
            if not math.sqrt(energy) <= useful:
                self._due = residual / _FALL, 2 * steps
                return math.inf
            rest, found = space.combine_dots((1.0, -slope / curvature), (rest, image), out=rest)
            del image
            fall = float(found[0])
            rest, size, carry = space.divide(rest, fall), size * fall, fall / slope
            report()
        return scale * math.sqrt(energy)

    @cached_property
    def _metric_size(self) -> float:
        space, size = self._space, 0.0
        v = space.random_direction(self._seed, _POWER_STREAM)
        for _ in range(_POWER_STEPS):
            v = self._metric.apply(v)
            v = space.divide(v, size := space.norm(v))
        return _MARGIN * max(size, self._metric.norm_seen)

    def _precondition(self, v: Array) -> Array:
        """Roughly S⁻¹v for S = cI + wM, in units of ‖KᵀK‖: z ← z + (v − S z)/t at each node t."""
        space = self._space
        z = space.scale(space.copy(v), 1 / _NODES[0])
        for node in _NODES[1:]:
            weights = 1 - _STAND_IN / node, -_WEIGHT / self._metric_size / node, 1 / node
            z = space.combine_dots(weights, (z, self._metric.apply(z), v), out=z)[0]
        return z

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
        square, length = space.fetch(space.dots(v, image, v)).tolist()
        require_semidefinite(metric, square / length)
        return space.axpy(weight, image, total), curvature + weight * max(square, 0.0)
