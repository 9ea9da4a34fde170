"""A lower bound on the least misfit by duality, in any norm and with or without bounds.

For any vector e, ‖Kz − b‖² ≥ 2eᵀ(Kz − b) − ‖e‖², and the right side is linear in z. So one product
Kᵀe bounds it everywhere. A method's own Ky − b makes a good e, since it is free of the rounding
that forming Ky − b anew leaves in the range of K. A w for Ly does the same for ‖Lz‖². What remains
is to bound how far the Lagrangian can fall, given its gradient r = Kᵀe + μLᵀw.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._backends.vectors.space import Array
from ..._operators.precision import is_coarse
from ..run import Run
from .excess import LIKELY_CURVATURE, ExcessProof
from .least_misfit import ROUNDINGS_OF_MISFIT
from .scaled import Iterate, ScaledFit, weights

# A gradient counts as zero if a change of this many ε in K, and in L or M, would make it so.
_NEGLIGIBLE = 10
# Restarts gather rounding errors, so a restarted method may come to rest this much higher.
_GATHERED = 10
# A proof that spares an assumption is given this many times the usual steps.
_LAST_CHANCE = 5

_ASSUMED = "KᵀK + μM is assumed to have no eigenvalue far below the smaller of its two terms."
_COARSE = f"K's products are coarser than their float type, so {_ASSUMED}"
_BLURRED = f"Rounding in M's product hides the gradient, so {_ASSUMED} Pass an L as scaling."


class Seen(NamedTuple):
    """What real products show of the candidate and of the dual vectors."""

    #: ‖Kx − b‖ and ‖x‖ of the candidate.
    misfit: float
    length: float
    #: 2eᵀ(Ky − b) − ‖e‖², which is ‖Ky − b‖² − ‖Ky − b − e‖².
    dual_square: float
    #: The part of Ly along w; without a factor, √(yᵀMy).
    reach: float


class Duality:
    def __init__(self, fit: ScaledFit) -> None:
        self.fit = fit
        self.excess = ExcessProof(fit) if fit.metric else None
        #: The last iterate and μ for which ``proves`` has bounded the fall, and that bound.
        self._proved: tuple[Iterate, float, float] | None = None

    def shows_least_misfit(
        self, run: Run, at: Iterate, multiplier: float, seen: Seen, radius: float, steps: int = 0
    ) -> str | None:
        """None if it is not shown. Otherwise what had to be assumed, which is mostly nothing.

        The ``steps`` that a method has taken say how many products a proof may take.
        """
        fit, rtol = self.fit, self.fit.problem.rtol
        allowance = rtol * fit.b_norm + ROUNDINGS_OF_MISFIT * fit.misfit_rounding(seen.length)
        if seen.misfit <= allowance:
            return ""
        # The ball's multiplier pays for the room that is left in it, beyond rounding.
        reach = seen.reach + fit.norm_rounding(seen.length)
        room = max(radius - reach / (1 - rtol), 0.0)
        slack = multiplier and multiplier * room * (
            2 * at.norm if fit.factor else 2 * radius - room
        )
        needed = (seen.misfit - allowance) / (1 + math.sqrt(rtol))
        if (spare := (seen.dual_square - slack - needed * needed) / 2) < 0:
            return None
        size, a = self.residual(at, multiplier), weights(multiplier)[0]
        if size <= self._all_rounding(at, multiplier) or self._gap(at, multiplier, radius) <= spare:
            return ""
        precision, negligible = (
            fit.problem.operator.relative_precision,
            self.negligible(at, multiplier),
        )
        if self.excess and size <= negligible:
            # No step can lower this gradient, so the proof is due now.
            self.excess.start_afresh()
            steps = max(steps, _LAST_CHANCE * (run.matvecs + _LAST_CHANCE))
        if self.proves(run, at, multiplier, spare, steps):
            return ""
        if precision and is_coarse(precision, fit.space) and fit.box is None:
            return _COARSE if size <= _GATHERED * negligible * precision / fit.space.eps else None
        is_likely = self._is_likely(size / a, multiplier, spare)
        return _BLURRED if size <= negligible and is_likely else None

    def residual(self, at: Iterate, multiplier: float) -> float:
        return self.fit.space.norm(self.fit.projected_gradient(at, multiplier))

    def negligible(self, at: Iterate, multiplier: float) -> float:
        """A gradient that would vanish if K, and L or M, were changed by their own rounding."""
        fit, (a, c) = self.fit, weights(multiplier)
        norm_part = fit.M_norm * at.length if fit.metric else 0.0
        norm_part = math.sqrt(fit.M_norm) * at.norm if fit.factor else norm_part
        of_K = fit.problem.resolution * fit.K_norm * at.misfit
        return _NEGLIGIBLE * (a * of_K + c * fit.space.eps * norm_part)

    def _surely_negligible(self, at: Iterate, multiplier: float) -> float:
        """The rounding of an M with no factor grows with μ‖y‖, until it would excuse anything."""
        if self.fit.factor:
            return self.negligible(at, multiplier)
        return weights(multiplier)[0] * self.negligible(at, 0.0)

    def _all_rounding(self, at: Iterate, multiplier: float) -> float:
        """The gradient that counts as zero."""
        fit = self.fit
        if fit.box is not None:
            return self._surely_negligible(at, multiplier)
        # Each restart rounds y itself. With μ near 0, that could hide many weak directions.
        is_firm = multiplier > math.sqrt(fit.space.eps) * fit.K_norm**2
        of_y = is_firm * weights(multiplier)[0] * fit.space.eps * fit.K_norm**2 * at.length
        return max(_GATHERED * self.negligible(at, multiplier), 4 * of_y)

    def _is_likely(self, residual: float, multiplier: float, spare: float) -> bool:
        """Whether the Lagrangian can fall by at most ``spare``, unless it is nearly flat."""
        curvature = LIKELY_CURVATURE * min(multiplier * self.fit.M_norm, self.fit.K_norm**2)
        return residual * residual <= 2 * spare * curvature

    def _gap(self, at: Iterate, multiplier: float, radius: float) -> float:
        """The most by which the Lagrangian can fall from y, within the box and the ball."""
        fit, a = self.fit, weights(multiplier)[0]
        residual = fit.projected_gradient(at, multiplier)
        gap = self._fall(at, residual, self._surely_negligible(at, multiplier)) / a
        size = fit.space.norm(residual) / a
        lowest = max(fit.metric.known_bound, 0.0) if fit.metric else 1.0
        if lowest:
            gap = min(
                gap,
                (radius / math.sqrt(lowest) + max(at.length, radius / math.sqrt(lowest))) * size,
            )
        convexity = multiplier * lowest
        return min(gap, size * size / (2 * convexity)) if convexity else gap

    def proves(self, run: Run, at: Iterate, multiplier: float, spare: float, steps: int) -> bool:
        """Whether products with K and the metric show that fall to be at most ``spare``."""
        fit, excess = self.fit, self.excess
        if self._proved and self._proved[0] is at and self._proved[1] == multiplier:
            return self._proved[2] <= spare
        if excess is None or not steps:
            return False
        residual, a = fit.projected_gradient(at, multiplier), weights(multiplier)[0]
        length, useful = fit.space.norm(residual), math.sqrt(2 * spare)
        is_likely = self._is_likely(length / a, multiplier, spare)
        if not (is_likely and excess.is_due(length / a, multiplier, steps)):
            return False
        gradient = fit.space.divide(residual, length), length / a
        # Without bounds the gradient is exact to a fifth of what counts as negligible.
        exact_to = (
            self._surely_negligible(at, multiplier)
            if fit.box
            else self.negligible(at, multiplier) / 5
        )
        limits = useful, exact_to / a
        root = excess.root(
            run,
            gradient,
            multiplier,
            steps,
            limits,
            lambda: fit.note(run, "search", at, multiplier, length),
        )
        self._proved = (at, multiplier, root * root / 2) if root < math.inf else None
        return root <= useful

    def _fall(self, at: Iterate, residual: Array, negligible: float) -> float:
        """The largest value of rᵀ(y − z) in the box. Where that is open, r must be negligible."""
        box, space = self.fit.box, self.fit.space
        if box is None:
            return math.inf
        room = box.room(at.y, -residual)
        is_open = room > space.huge
        if space.norm(box.mask(is_open) * residual) > negligible:
            return math.inf
        return space.dot(space.xp.abs(residual), space.xp.where(is_open, space.zeros(), room))

    def least(self, at: Iterate, multiplier: float, square: float) -> float:
        """For μ = 0 or ∞: a lower bound in the box on the one term left, from its dual square."""
        residual = self.fit.projected_gradient(at, multiplier)
        if self.fit.space.norm(residual) > (negligible := self.negligible(at, multiplier)):
            square -= 2 * self._fall(at, residual, negligible)
        return math.sqrt(max(square, 0.0))
