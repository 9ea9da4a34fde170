"""Davidson's method for a matrix whose rows differ so much in size that norms hide the small ones.

With wᵢ = sᵢ/max(s) and D = diag(w)^(−1/2), it works on z = D⁻¹x. There every row of D A D has one
size, and the region is that of the metric D M D. Rounding then goes by each row's own size.
"""

from __future__ import annotations

import math
from functools import partial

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
_DRIFT, _MOST_WEIGHTINGS = 16, 12


class ScaledRowsSubspace(QuadraticSubspace):
    def __init__(self, optimality: Optimality, held: int) -> None:
        assert optimality.problem.rows is not None
        self._rows = optimality.problem.rows
        #: D, the |μ| that it was made for, and the smallest weight. D is made with the first run.
        self.factors: Array | None = None
        self._weighted_for, self._least_weight, self._resolution = 0.0, 1.0, 0.0
        super().__init__(optimality, held)

    def _new_basis(self) -> GramBasis:
        space, operator, D, M = self.space, self.problem.operator, self.factors, self.problem.metric
        if D is None:
            return GramBasis(operator, self.problem.g_direction, 0.0, operator)
        scaled = Operator(space, lambda z: D * operator.apply(D * z))
        metric = Operator(space, lambda z: D * (M.apply(D * z) if M else D * z))
        scaled.symmetric = metric.symmetric = True
        return GramBasis(scaled, D * self.problem.g_direction, 0.0, metric)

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
        self.basis, self._solutions = self._new_basis(), []

    def drift(self, multiplier: float) -> int:
        """1 if this μ calls for far larger weights, −1 if for far smaller ones, and otherwise 0."""
        wanted, used = map(self._rows.smallest_at, (multiplier, self._weighted_for))
        return (wanted > _DRIFT * used) - (0 < _DRIFT * wanted < used)

    def precondition(self, apply: Product, vector: Array) -> Array:
        """D⁻¹ P D⁻¹."""
        return apply(vector / self.factors) / self.factors

    def _aim(self, run: Run) -> float:
        """A ‖D r‖ that gives rtol both in ‖r‖ and in the row-scaled norm ‖r/s‖."""
        multiplier = abs(self.multiplier)
        size = self._rows.largest_at(multiplier) * self._projected.length
        share = min(run.rtol, rows.row_tolerance(run) / math.sqrt(self.space.size))
        aim = min(
            0.9 * run.rtol * run.reference(multiplier), self._least_weight**0.5 * share * size
        )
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
        if not math.isfinite(size := self.space.norm(x)):
            raise Halt(Status.STALLED)
        length = min(projected.length * size, 1.0) if projected.interior else 1.0
        length = projected.length if self.problem.metric else length
        return run.candidate(x, length, self.multiplier, self._status(run))


class ScaledRowsDavidson(Davidson):
    """The weights hold μ, so the iteration starts again whenever μ has moved far."""

    subspace: ScaledRowsSubspace

    def __init__(self, optimality: Optimality, builder: Builder | None, start: Start) -> None:
        super().__init__(optimality, partial(ScaledRowsSubspace, optimality), builder, start)

    def _weigh(self, run: Run, multiplier: float, seeds: list[Array]) -> None:
        self.subspace.weigh(run, multiplier)
        self._correction = None
        self._seeds = [seed / self.subspace.factors for seed in seeds]

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        subspace = self.subspace
        if subspace.factors is None:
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
            assert point is not None
            self._weigh(run, point.multiplier, [] if point.direction is None else [point.direction])
            attempt = 0
        return (yield from super().propose(run, attempt, tolerance_factor))

    def _is_proved(self, run: Run, claim: Claim) -> bool:
        return self.certifier.proof_by_rows(run, claim) is not None

    @property
    def _suits_lanczos_probe(self) -> bool:
        return False

    def _probe(self, run: Run, claim: Claim, precondition: Product | None) -> Steps[Array | None]:
        most, factors = most_probe_steps(run), self.subspace.factors
        return self.certifier.settle_by_rows(run, claim, precondition, most, factors)
