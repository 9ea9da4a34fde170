"""The test by columns: each unknown of a fit is tested by its own size, not by ‖K‖ or ‖M‖.

With kⱼ the length of K's column j, unknown j has the size dⱼ = max(kⱼ, √(μmⱼⱼ)). The conditions by
norms allow for rounding, and where d is uneven that can hide a whole unknown. So a step along each
coordinate is measured, and a point that rounding may have spoiled is in doubt. Its problem is posed
anew in the unknowns d∘x, where norms and columns agree, and in float64.

All is in the units of ``ScaledFit``.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._backends.vectors.space import Array
from ..run import Run
from ..sizes import EVEN, Sizes, without_zeros
from .least_misfit import ROUNDINGS_OF_MISFIT
from .problem import NULL_ROUNDINGS
from .scaled import ScaledFit

# In ε: the largest gradient that any proof of the least misfit takes for rounding.
_HIDDEN = 100


class Point(NamedTuple):
    multiplier: float
    #: ‖Ky − b‖, √(yᵀMy), ‖y‖, and the length of the Lagrangian's projected gradient.
    misfit: float
    norm: float
    length: float
    residual: float
    #: Each makes a vector, which only few points need: y, and that gradient.
    y: Callable[[], Array]
    gradient: Callable[[], Array]


class Columns:
    def __init__(self, fit: ScaledFit) -> None:
        self.fit, self.problem, self.space = fit, fit.problem, fit.space

    # The condition

    def hold(self, run: Run, at: Point) -> bool:
        """No step along one coordinate gains more than the misfit's allowance."""
        fit, space, allowed = self.fit, self.space, self._allowed_gain(at)
        # Beyond this μ, the gradient is all the metric's rounding.
        if not 0 <= at.multiplier < space.eps**-2 or self.problem.has_matrix_scaling:
            return True
        # The ball limits a step as this μ would.
        multiplier = max(at.multiplier, min(allowed / self._reach(run), self.space.huge**0.25) ** 2)
        if allowed >= at.misfit or at.residual <= allowed * self._known_least(multiplier):
            return True
        sizes = self._sizes(multiplier, 1 / space.eps)
        if at.residual <= allowed * sizes.smallest_nonzero:
            return True
        y, d = at.y(), without_zeros(space, sizes.relative(), 1.0)
        pull = space.xp.abs(gradient := at.gradient() / sizes.largest) / d
        if fit.box is not None:
            room = fit.box.room(y, -gradient) * sizes.largest * d
            pull = space.xp.sqrt(pull) * space.xp.sqrt(space.xp.minimum(pull, room))
        rounding = space.eps * (sizes.largest * space.norm(d * y) + fit.b_norm)
        return space.largest_entry(pull) <= allowed + ROUNDINGS_OF_MISFIT * rounding

    def meet_radius(self, run: Run, at: Point) -> bool:
        """In new units ‖M‖ may be far larger than it was, so its rounding must go by entries."""
        if self.problem.settings.units is None or run.target.radius is None:
            return True
        fit, lengths, radius = self.fit, self.problem.metric_lengths, run.radius / self.fit.unit
        eps, size = self.problem.answer_space.eps, self.space.norm(lengths.values() * at.y())
        blur = 16 * eps * (size if fit.factor else size * size / (2 * radius))
        least = (1 - run.rtol) * radius if at.multiplier or run.target.on_sphere else 0.0
        return least - blur <= at.norm <= radius + blur

    def _allowed_gain(self, at: Point) -> float:
        """The √(misfit² − least²) that is allowed, rounding in K apart."""
        needed = max(at.misfit - self._exact_fit, 0.0) / (1 + math.sqrt(self.problem.rtol))
        return math.sqrt((at.misfit - needed) * (at.misfit + needed))

    @property
    def _exact_fit(self) -> float:
        """A misfit that needs no proof."""
        return (self.problem.rtol + ROUNDINGS_OF_MISFIT * self.space.eps) * self.fit.b_norm

    # Doubts

    def are_in_doubt(self, run: Run, at: Point) -> bool:
        """Whether an allowance for rounding is so large that the point may owe its pass to it."""
        if at.multiplier < 0 or not at.length:
            return False
        fit, eps, share = self.fit, self.space.eps, math.sqrt(self.problem.rtol)
        if fit.metric and self._norm_rounding(at) > share * at.norm:
            return True
        if at.multiplier == math.inf or at.misfit <= self._exact_fit:
            return False
        of_x = ROUNDINGS_OF_MISFIT * eps * fit.K_norm * at.length
        if of_x > share * at.misfit + max(run.rtol, 1000 * eps) * fit.b_norm:
            return True
        return self.undershoots_noise(run, at) or self.may_hide_an_unknown(run, at)

    def undershoots_noise(self, run: Run, at: Point) -> bool:
        """Whether the misfit lies further below ``noise`` than each column's rounding explains."""
        short = (1 - run.rtol) * (run.target.noise or 0.0) / self.fit.misfit_unit - at.misfit
        short = short / (ROUNDINGS_OF_MISFIT * self.space.eps) - self.fit.b_norm
        return at.multiplier < math.inf and short > 0 and short > self._image(at)

    def misses_noise(self, run: Run, at: Point) -> bool:
        """As ``undershoots_noise``, by enough to matter to x."""
        noise = (run.target.noise or 0.0) / self.fit.misfit_unit
        is_far = at.misfit < (1 - math.sqrt(run.rtol)) * noise
        return is_far and self.undershoots_noise(run, at)

    def _norm_rounding(self, at: Point) -> float:
        """By how much √(yᵀMy) may be wrong."""
        size = math.sqrt(self.fit.M_norm) * at.length
        if self.fit.factor:
            return NULL_ROUNDINGS * self.space.eps * size
        return NULL_ROUNDINGS / 4 * self.space.eps * size * size / (2 * at.norm or self.space.tiny)

    def may_hide_an_unknown(self, run: Run, at: Point) -> bool:
        """Whether a gradient that counts as rounding is far more than that to a small column."""
        if not 0 <= at.multiplier < math.inf or at.misfit <= self._exact_fit:
            return False
        fit, problem, allowed = self.fit, self.problem, self._allowed_gain(at)
        size = math.sqrt(fit.M_norm) * at.norm if fit.factor else fit.M_norm * at.length
        hidden = fit.K_norm * at.misfit + (at.multiplier * size if fit.metric else 0.0)
        hidden *= _HIDDEN * self.space.eps
        multiplier = self._weighting(run, at.multiplier)
        lowest = max(fit.metric.known_bound, 0.0) if fit.metric else 1.0
        if hidden <= allowed * math.sqrt(multiplier * lowest):
            return False
        # Half the digits are left for columns that are nearly dependent.
        needed = hidden / (math.sqrt(self.space.eps) * at.misfit)
        if problem.has_matrix_scaling:
            return self._sizes(multiplier).smallest_nonzero < needed * self._stretch
        # A null vector of M may lie among small columns, whatever M's diagonal is.
        if not lowest and problem.is_promotable and problem.column_lengths.spread > EVEN:
            return problem.column_lengths.smallest_nonzero / fit.K_unit < needed
        if self._known_least(multiplier) >= needed:
            return False
        sizes = self._sizes(multiplier)
        is_material = hidden > allowed * sizes.smallest_nonzero
        return is_material or (sizes.smallest_nonzero < needed and sizes.spread > EVEN)

    def has_hidden_unknown(self, run: Run, at: Point) -> bool:
        """As ``may_hide_an_unknown``, where uneven sizes are known to be the cause."""
        if not self.may_hide_an_unknown(run, at):
            return False
        return self._sizes(self._weighting(run, at.multiplier)).spread > EVEN

    def is_surely_null(self, at: Point) -> bool:
        """With μ = ∞: whether y is a null vector, or too near one to fit differently."""
        fit, eps = self.fit, self.space.eps
        blur = NULL_ROUNDINGS * eps if fit.factor else math.sqrt(NULL_ROUNDINGS * eps)
        if blur * fit.K_norm * at.length <= math.sqrt(self.problem.rtol) * at.misfit:
            return True
        if self.space.itemsize < 8 or fit.factor:
            return self.space.itemsize == 8
        return self.space.norm(fit.metric_image(at.y())) <= blur * blur * fit.M_norm * at.length

    def survive_narrowing(self, at: Point) -> bool:
        """Whether x keeps its misfit when it is rounded to the float type of the answer."""
        fit, eps = self.fit, self.problem.answer_space.eps
        allowed = self._allowed_gain(at) + max(self._exact_fit, _HIDDEN * eps * fit.b_norm)
        if eps == self.space.eps or eps * fit.K_norm * at.length <= allowed:
            return True
        return eps / 2 * self._image(at) <= allowed

    def _image(self, at: Point) -> float:
        """‖k∘y‖, which is the scale of the rounding in Ky."""
        problem, y = self.problem, at.y()
        y = problem.scaling.solve(y) if problem.scaling and problem.has_matrix_scaling else y
        return self.space.norm(problem.column_lengths.values() * y) / self.fit.K_unit

    # Sizes

    def even_units(self, run: Run, multiplier: float) -> Array | None:
        """d, unless it is even already."""
        problem = self.problem
        if run.spare_products < problem.posing_cost:
            return None
        sizes = self._sizes(self._weighting(run, multiplier))
        if sizes.spread > EVEN:
            return sizes.as_units()
        # The change of variables itself may be what makes ‖K‖ large.
        is_skewed = (
            problem.has_matrix_scaling
            and self.fit.K_norm * self._stretch > EVEN * math.sqrt(self.space.size) * sizes.largest
        )
        return self.space.zeros() + 1.0 if is_skewed else None

    @property
    def _stretch(self) -> float:
        return self.problem.metric_lengths.largest

    def _reach(self, run: Run) -> float:
        return max(run.radius / self.fit.unit, 1e-300) if run.target.radius else math.inf

    def _weighting(self, run: Run, multiplier: float) -> float:
        """The μ for d. No column matters that is too small to change the fit within the ball."""
        return max(multiplier, min(self._exact_fit / self._reach(run), self.space.huge**0.25) ** 2)

    def _known_least(self, multiplier: float) -> float:
        """At most min(d), with no look at K: (Kᵀb)ⱼ is at most kⱼ‖b‖."""
        fit, problem = self.fit, self.problem
        by_metric = math.sqrt(min(multiplier, fit.K_norm**2)) * problem.metric_lengths.smallest
        return max(by_metric, problem.least_column / fit.K_unit)

    def _sizes(self, multiplier: float, most: float = 1.0) -> Sizes:
        """d, in which M outweighs K by at most ``most``. More would make M's null vectors long."""
        k, m, unit = self.problem.column_lengths, self.problem.metric_lengths, self.fit.K_unit
        weight = min(math.sqrt(multiplier) * m.largest, most * k.largest / unit)
        d = self.space.xp.maximum(k.relative() * (k.largest / unit), m.relative() * weight)
        return Sizes(self.space, lambda: d)
