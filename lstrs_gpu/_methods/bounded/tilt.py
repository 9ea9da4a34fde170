"""A dual vector that bounds the misfit in a half-open box, long before the method has converged.

The bound from e is void while Kᵀe pulls any variable towards infinity. Let s point into the open
sides. Where KᵀKs has the signs of s, as for any blur or projection of a positive image, a small
multiple of Ks added to e removes every such pull.
"""

from __future__ import annotations

from ..._trs.fit.bounded import BoundedFit, PrimalDual


class Tilt:
    def __init__(self, fit: BoundedFit) -> None:
        self.fit, box, huge = fit, fit.box, fit.space.huge
        fit.require_products(2)
        self._signs = box.mask(box.upper > huge) - box.mask(box.lower < -huge)
        self._image = fit.forward(self._signs)
        self._gradient = fit.adjoint(self._image)

    def applied(self, candidate: PrimalDual) -> PrimalDual | None:
        """The same point with the tilted e. Duality shows whether that helps."""
        fit, at, xp = self.fit, candidate.at, self.fit.space.xp
        pull, push = -self._signs * at.fit_gradient, self._signs * self._gradient
        can_cancel = xp.logical_and(pull > 0, push > fit.space.eps * pull)
        needed = fit.box.mask(can_cancel) * pull / xp.where(can_cancel, push, fit.space.zeros() + 1)
        if not (weight := 1.01 * fit.space.largest_entry(needed)):
            return None
        error, gradient = at.error + weight * self._image, at.fit_gradient + weight * self._gradient
        tilted = at._replace(error=error, fit_gradient=gradient, misfit=fit.range.norm(error))
        return PrimalDual(tilted, candidate.multiplier)
