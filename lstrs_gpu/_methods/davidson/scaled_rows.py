"""Davidson's method for a matrix whose rows differ so much in size that norms hide the small ones.

With wᵢ = sᵢ/max(s) and D = diag(w)^(−1/2), it works on z = D⁻¹x. There every row of D A D has one
size, and the region is that of the metric D M D. Rounding then goes by each row's own size.

Where the rows span more than about 1/ε, the small ones have too little weight even in z. But the
large ones then hardly depend on them, or on μ. So once those have converged their unknowns are
held fixed, and the iteration goes on with the rest, in the room that is left in the ball.
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._backends.matrices.operator import Operator
from ..._backends.vectors.space import Array, Product
from ..._preconditioners.inverse import Builder
from ..._projected.hot_start import Projected
from ..._projected.spectral import solve_diagonal
from ..._result import Halt, Status
from ..._trs.candidate import Candidate
from ..._trs.certificate import rows
from ..._trs.certificate.proof import Claim
from ..._trs.optimality import Optimality
from ..._trs.run import ROUNDING_AIMED, Run
from ..._trs.sizes import smallest_entry, without_zeros
from ..._trs.steps import Steps
from ..method import Start
from .gram_basis import GramBasis
from .loop import Davidson, most_probe_steps
from .quadratic import QuadraticSubspace

# The weights are made again once μ has moved the smallest sᵢ by this factor, but only so often.
_DRIFT, _MOST_WEIGHTINGS = 16, 24
# Powers of 1/ε: the span of rows that one iteration settles, and the least span of those that stay
# free. The free unknowns move the fixed ones' rows by the root of that span.
_SETTLED, _OVERLAP = 0.55, 0.64


class _Fixed(NamedTuple):
    """The unknowns whose rows are larger than ``size``. Lengths are in radii."""

    size: float
    x: Array
    #: The mask of the other unknowns, the radius that is left for them, and their g over ‖g‖.
    free: Array
    room: float
    g: Array


class _RowsSettled(Exception):
    """The largest free rows have converged, and hide the smallest."""


class ScaledRowsSubspace(QuadraticSubspace):
    def __init__(self, optimality: Optimality, held: int) -> None:
        assert optimality.problem.rows is not None
        self._rows = optimality.problem.rows
        #: D, the |μ| that it was made for, and the smallest weight. D is made with the first run.
        self.factors: Array | None = None
        self._weighted_for, self._least_weight, self._resolution = 0.0, 1.0, 0.0
        self.fixed: _Fixed | None = None
        #: The probe works on all unknowns.
        self.is_probing = False
        super().__init__(optimality, held)

    def _new_basis(self) -> GramBasis:
        space, operator, D, M = self.space, self.problem.operator, self.factors, self.problem.metric
        if D is None:
            return GramBasis(operator, self.problem.g_direction, 0.0, operator)
        g = self.problem.g_direction
        if (fixed := self.fixed) is not None:
            D, g = D * fixed.free, fixed.g / fixed.room
        scaled = Operator(space, lambda z: D * operator.apply(D * z))
        metric = Operator(space, lambda z: D * (M.apply(D * z) if M else D * z))
        scaled.symmetric = metric.symmetric = True
        return GramBasis(scaled, D * g, 0.0, metric)

    def weigh(self, run: Run, multiplier: float) -> None:
        """Start again, with the weights for this μ."""
        space, xp = self.space, self.space.xp
        # Row i of (A + μI)x = −g shows that |μ| ≥ |gᵢ|/Δ − Σⱼ|aᵢⱼ|.
        total, sums = self._rows.largest + run.gamma or 1.0, self._rows.weights(0.0)
        slack = sums * (self._rows.largest / total)
        slack -= xp.abs(self.problem.g_direction) * (run.gamma / total)
        least = 0.0 if self.problem.metric else total * max(-smallest_entry(space, slack), 0.0)
        # Any μ that the smallest row cannot resolve is zero, which a row of zeros needs it to be.
        resolution = 4 * space.eps * self._rows.smallest_nonzero
        self._resolution = 0.0 if least else resolution
        self._weighted_for = max(abs(multiplier) * (abs(multiplier) > self._resolution), least)
        # A row of zeros is coupled to nothing, so any weight will do for it.
        weights = without_zeros(space, self._rows.weights(self._weighted_for), 1.0)
        weights += space.tiny ** (1 / 3)
        self._least_weight = smallest_entry(space, weights)
        self.factors = 1 / xp.sqrt(weights)
        if self.fixed and self._free_size(self._weighted_for) > _DRIFT**2 * self.fixed.size:
            self.fixed = None  # The fixed unknowns depend on so large a μ.
        self.basis, self._solutions = self._new_basis(), []

    def _free_size(self, multiplier: float) -> float:
        """Rows up to this size must stay free."""
        return (self._rows.smallest_nonzero + abs(multiplier)) * self.space.eps**-_OVERLAP

    @property
    def _largest_free(self) -> float:
        return self.fixed.size if self.fixed else self._rows.largest

    def hides_small_rows(self, run: Run) -> bool:
        """A metric would couple the fixed unknowns to the free ones in the constraint too."""
        is_wide = self._free_size(self.multiplier) < math.sqrt(self.space.eps) * self._largest_free
        return is_wide and run.gamma > 0 and self.problem.metric is None

    def _next_free_size(self) -> float:
        return max(self._largest_free * self.space.eps**_SETTLED, self._free_size(self.multiplier))

    def fix_large_rows(self, run: Run, point: Candidate) -> None:
        space, xp, zeros = self.space, self.space.xp, self.space.zeros()
        size = self._next_free_size()
        free = xp.where(self._rows.values() > size, zeros, zeros + 1.0)
        x = zeros if point.direction is None else point.direction * (1 - free) * point.length
        g = self.problem.g_direction + self.problem.operator.apply(x) / run.gamma
        room = math.sqrt(max(1 - space.norm(x) ** 2, space.eps))
        self.fixed = _Fixed(size, x, free, room, g)

    def expand(self, vector: Array) -> bool:
        return super().expand(vector if self.fixed is None else vector * self.fixed.free)

    def first_direction(self, run: Run) -> Array:
        if self.fixed and not self.space.norm(self.basis.g):
            return self.space.random_direction(self.problem.settings.seed)
        return super().first_direction(run)

    def drift(self, multiplier: float) -> int:
        """1 if this μ calls for far larger weights, −1 if for far smaller ones, and otherwise 0."""
        wanted, used = map(self._rows.smallest_at, (multiplier, self._weighted_for))
        return (wanted > _DRIFT * used) - (0 < _DRIFT * wanted < used)

    def precondition(self, apply: Product, vector: Array) -> Array:
        """D⁻¹ P D⁻¹."""
        image = apply(vector / self.factors) / self.factors
        return image if self.fixed is None or self.is_probing else image * self.fixed.free

    def _aim(self, run: Run) -> float:
        """A ‖D r‖ that gives rtol both in ‖r‖ and in the row-scaled norm ‖r/s‖."""
        multiplier = abs(self.multiplier)
        size = self._rows.largest_at(multiplier) * self._projected.length
        share = min(run.rtol, rows.row_tolerance(run) / math.sqrt(self.space.size))
        weight = self._least_weight
        if self.hides_small_rows(run):
            weight = self._next_free_size() / self._rows.largest
        aim = min(0.9 * run.rtol * run.reference(multiplier), weight**0.5 * share * size)
        of_metric = multiplier * self._rows.metric.largest
        rounding = ROUNDING_AIMED * self.space.eps * (run.operator.norm_seen + of_metric)
        return aim + rounding * self.length

    def _solve_small(
        self, run: Run, values: np.ndarray, slopes: np.ndarray, tolerance_factor: float
    ) -> tuple[Projected, bool]:
        """Only an eigenvalue within the rounding of the smallest row may count as zero."""
        unit, least = run.unit, run.target.least_multiplier
        rounding = 4 * self.space.eps * self._rows.largest * self._least_weight / unit
        point, hard = solve_diagonal(values, run.gamma / unit * slopes, least, rounding, rounding)
        is_zero = self._rows.smallest == 0 and abs(point.multiplier) * unit <= self._resolution
        return point._replace(multiplier=0.0) if is_zero else point, hard

    def _require_stated_bound(self, run: Run) -> None:
        """The Ritz values of D A D say nothing of A's."""

    def candidate(self, run: Run) -> Candidate:
        projected = self._projected
        x = self.basis.combine(projected.direction) * self.factors
        stretch = projected.length
        if (fixed := self.fixed) is not None:
            x, stretch = self.space.axpy(fixed.room * stretch, x, self.space.copy(fixed.x)), 1.0
        if not math.isfinite(size := self.space.norm(x)):
            raise Halt(Status.STALLED)
        length = min(stretch * size, 1.0) if projected.interior else 1.0
        length = projected.length if self.problem.metric else length
        return run.candidate(x, length, self.multiplier, self._status(run))


class ScaledRowsDavidson(Davidson):
    """The weights hold μ, so the iteration starts again whenever μ has moved far."""

    subspace: ScaledRowsSubspace
    #: The one in whose units any unknowns have been fixed.
    _radius = 0.0

    def __init__(self, optimality: Optimality, builder: Builder | None, start: Start) -> None:
        super().__init__(optimality, partial(ScaledRowsSubspace, optimality), builder, start)

    def _weigh(self, run: Run, multiplier: float, seeds: list[Array]) -> None:
        self.subspace.weigh(run, multiplier)
        self._correction = None
        self._seeds = [seed / self.subspace.factors for seed in seeds]

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        subspace = self.subspace
        if subspace.factors is None or (subspace.fixed and self._radius != run.radius):
            subspace.fixed = None
            self._weigh(run, subspace.multiplier, self._seeds)
        for _ in range(_MOST_WEIGHTINGS):
            steps = super().propose(run, attempt, tolerance_factor)
            try:
                # μ rises as the steps go on, so one that is too low shows only at the end.
                while subspace.drift((report := next(steps)).multiplier) <= 0:
                    yield report
                point = self.salvage(run)
            except StopIteration as end:
                if not subspace.drift(end.value.multiplier):
                    return end.value
                point = end.value
            except _RowsSettled:
                subspace.fix_large_rows(run, point := subspace.candidate(run))
                self._radius = run.radius
            assert point is not None
            self._weigh(run, point.multiplier, [] if point.direction is None else [point.direction])
            attempt = 0
        try:
            return (yield from super().propose(run, attempt, tolerance_factor))
        except _RowsSettled:
            raise Halt(Status.STALLED) from None

    def _converge(self, run: Run, tolerance_factor: float) -> Steps[None]:
        self.subspace.is_probing = False
        yield from super()._converge(run, tolerance_factor)
        if self.subspace.hides_small_rows(run):
            raise _RowsSettled
        self.subspace.is_probing = True

    def _is_proved(self, run: Run, claim: Claim) -> bool:
        return self.certifier.proof_by_rows(run, claim) is not None

    @property
    def _suits_lanczos_probe(self) -> bool:
        return False

    def _probe(self, run: Run, claim: Claim, precondition: Product | None) -> Steps[Array | None]:
        most, factors = most_probe_steps(run), self.subspace.factors
        return self.certifier.settle_by_rows(run, claim, precondition, most, factors)
