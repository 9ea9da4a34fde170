"""The least misfit with a metric: a proof that a small gradient hides no large gain.

With the gradient r, ‖Kx − b‖² + μ·xᵀMx is rᵀ(KᵀK + μM)⁻¹r above its minimum. Nothing bounds that
inverse, since a direction may be nearly null for both K and M. But for any weight w it is at most
max(1, w/μ)·(KᵀK + wM)⁻¹. With a large w that matrix is much like a multiple of I plus wM, which a
polynomial in M inverts at no product with K. So preconditioned conjugate gradients soon take r down
to its own rounding there, which no direction escapes.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial

from ..._backends.vectors.space import Array
from ..._krylov.cg import ConjugateGradients, Image, NotDefinite
from ..._operators.metric import require_semidefinite
from ..run import Run
from .scaled import ScaledFit

#: A proof is first tried where it would succeed if KᵀK + μM had no eigenvalue below this share of
#: its smaller term.
LIKELY_CURVATURE = 1e-2
# A proof may take this many times the steps that the method would need to get down to rounding.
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
    def __init__(self, fit: ScaledFit) -> None:
        assert fit.metric is not None
        self._fit, self._metric, self._space = fit, fit.metric, fit.space
        self._seed = fit.problem.settings.seed
        self.start_afresh()

    def start_afresh(self) -> None:
        #: The next proof is due below this gradient, or after this many steps of the method.
        self._due = math.inf, 0

    def is_due(self, residual: float, multiplier: float, steps: int) -> bool:
        """Whether to try it on a gradient of this size, after so many steps of the method."""
        return 0 < multiplier < math.inf and (residual < self._due[0] or steps >= self._due[1])

    def root(
        self,
        run: Run,
        gradient: tuple[Array, float],
        multiplier: float,
        steps: int,
        limits: tuple[float, float],
        report: Callable[[], None],
    ) -> float:
        """A bound on √(rᵀ(KᵀK + μM)⁻¹r), or ∞. ``gradient`` is r's direction and its length.

        ``limits`` are the largest bound that is of use, and the rounding of r.
        """
        space, (direction, residual) = self._space, gradient
        weight = _WEIGHT * run.operator.norm_seen / self._fit.multiplier_unit / self._metric_size
        scale = residual * math.sqrt(max(weight / multiplier, 1.0))
        useful, negligible = limits[0] / scale, max(limits[1] / residual, space.eps**4)
        # The method began at a gradient of about 1, which gives its rate.
        budget = _PATIENCE * steps * -math.log(negligible) / max(-math.log(residual), 1.0)
        self._due = 0.0, 2 * steps
        multiply = partial(self._product, weight)
        cg = ConjugateGradients(space, multiply, direction, self._precondition)
        while cg.size > negligible:
            if (budget := budget - 1) < 0 or run.spare_products < 2:
                return math.inf
            try:
                is_curved = cg.step()
            except NotDefinite:
                return math.inf
            if not (is_curved and math.sqrt(cg.energy) <= useful):
                self._due = residual / _FALL, 2 * steps
                return math.inf
            report()
        return scale * math.sqrt(cg.energy)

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

    def _product(self, weight: float, v: Array) -> Image:
        """(KᵀK + wM)v. The curvature comes from sums of squares wherever there are any."""
        fit, image = self._fit, self._fit.forward(v)
        curvature, total = fit.range.norm(image) ** 2, fit.adjoint(image)
        image = fit.metric_image(v)
        square = fit.square(v, image)
        if fit.factor is None:
            require_semidefinite(self._metric, square / self._space.dot(v, v))
        else:
            image = fit.factor.adjoint(image) * (1 / math.sqrt(self._metric.unit))
        return Image([1.0, weight], [total, image], curvature + weight * max(square, 0.0))
