"""The search for a matrix whose rows differ so much in size that norms hide the small ones.

With wᵢ = sᵢ/max(s) and D = diag(w)^(−1/2), it works on z = D⁻¹x. There every row of D A D has one
size, and the ball is the region of the metric D². Rounding then goes by each row's own size.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._backends.matrices.operator import Operator
from ..._backends.vectors.space import Array
from ..._preconditioners.inverse import Builder
from ..._projected.hot_start import Projected
from ..._projected.spectral import solve_diagonal
from ..._result import Halt, Status
from ..._trs.candidate import Candidate
from ..._trs.certificate import rows
from ..._trs.certificate.cg_probe import NotDefinite, Shifted, probe
from ..._trs.certificate.proof import Claim, Proof, certified_shift
from ..._trs.problem import Problem
from ..._trs.run import Run
from ..._trs.steps import Steps, Task
from .gram_basis import SearchSpace
from .quadratic import SearchMethod, Start

# The weights are made again once μ has moved the smallest sᵢ by this factor, but only so often.
_DRIFT, _MOST_WEIGHTINGS = 16, 12
# In ε, as for the other methods.
_ROUNDING_AIMED = 8


class RowScaledSearch(SearchMethod):
    def __init__(self, problem: Problem, builder: Builder | None, start: Start) -> None:
        assert problem.rows is not None
        self._rows = problem.rows
        #: D, the |μ| that it was made for, and the smallest weight. D is made with the first run.
        self._factors: Array | None = None
        self._weighted_for, self._least_weight, self._resolution = 0.0, 1.0, 0.0
        #: The lowest μ for which the row-scaled probe has succeeded, and the bound that it gave.
        self._proved = (math.inf, -math.inf)
        super().__init__(problem, builder, start)

    def _new_basis(self) -> SearchSpace:
        space, operator, D = self.space, self.problem.operator, self._factors
        if D is None:
            return SearchSpace(operator, self.problem.g_direction, 0.0, operator)
        scaled = Operator(space, lambda z: D * operator.apply(D * z))
        metric = Operator(space, lambda z: D * (D * z))
        scaled.symmetric = metric.symmetric = True
        return SearchSpace(scaled, D * self.problem.g_direction, 0.0, metric)

    def _weigh(self, run: Run, multiplier: float, seeds: list[Array]) -> None:
        """Start again with the weights for this μ, from vectors in x's variables."""
        space, xp = self.space, self.space.xp
        # Row i of (A + μI)x = −g shows that |μ| ≥ |gᵢ|/Δ − Σⱼ|aᵢⱼ|.
        total, sums = self._rows.largest + run.gamma or 1.0, self._rows.weights(0.0)
        slack = sums * (self._rows.largest / total)
        slack -= xp.abs(self.problem.g_direction) * (run.gamma / total)
        least = total * max(-self._smallest(slack), 0.0)
        # Any μ that the smallest row cannot resolve is zero, which a row of zeros needs it to be.
        resolution = 4 * space.eps * self._rows.largest * self._smallest(_without_zeros(xp, sums))
        self._resolution = 0.0 if least else resolution
        self._weighted_for = max(abs(multiplier) * (abs(multiplier) > self._resolution), least)
        weights = _without_zeros(xp, self._rows.weights(self._weighted_for)) + space.tiny ** (1 / 3)
        self._least_weight = self._smallest(weights)
        self._factors = 1 / xp.sqrt(weights)
        self._seeds = [seed / self._factors for seed in seeds]
        self.basis, self._solutions = self._new_basis(), []

    def _smallest(self, v: Array) -> float:
        return self.space.ranks.smallest(float(self.space.xp.min(v)) if self.space.n else math.inf)

    def _has_drifted(self, multiplier: float) -> int:
        """1 if this μ calls for far larger weights, −1 if for far smaller ones, and otherwise 0."""
        smallest = self._rows.smallest
        wanted, used = smallest + abs(multiplier), smallest + self._weighted_for
        return (wanted > _DRIFT * used) - (0 < _DRIFT * wanted < used)

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        if self._factors is None:
            self._weigh(run, self._multiplier, self._seeds)
        for _ in range(_MOST_WEIGHTINGS):
            task = Task(run, super().propose(run, attempt, tolerance_factor))
            # μ rises as the search goes on, so one that is too low shows only at the end.
            while (report := task.advance()) and self._has_drifted(report.multiplier) <= 0:
                yield report
            if report is None and not self._has_drifted(task.value.multiplier):
                return task.value
            point = self.salvage(run) if report else task.value
            assert point is not None
            self._weigh(run, point.multiplier, [] if point.direction is None else [point.direction])
            attempt = 0
        return (yield from super().propose(run, attempt, tolerance_factor))

    def certify(self, run: Run, claim: Claim) -> Steps[Proof | None]:
        if (lower := (yield from self._refute(run, claim))) is not None:
            self._seeds.append(lower)
        return self._proof(run, claim)

    def _proof(self, run: Run, claim: Claim) -> Proof | None:
        proof, (multiplier, bound) = self.certifier.proof(run, claim), self._proved
        if proof and proof.covers_rows(run, claim.multiplier):
            return proof
        proof = Proof(bound, "probe", row_bound=-multiplier)
        holds = bound + certified_shift(run, claim) >= 0
        return proof if holds and proof.covers_rows(run, claim.multiplier) else None

    def _refute(self, run: Run, claim: Claim) -> Steps[Array | None]:
        """One probe shows points 3 and 5: each row is shifted by the lesser of their tolerances."""
        if self._proof(run, claim):
            return None
        space, xp, unit, multiplier = self.space, self.space.xp, run.unit, claim.multiplier
        assert self._factors is not None
        room = 0.9 * (certified_shift(run, claim) - multiplier)
        by_row = self._rows.weights(multiplier)
        by_row *= rows.row_tolerance(run) * (self._rows.largest + abs(multiplier)) / unit
        whole = space.zeros() + room / unit
        shifts = xp.where(by_row > 0, xp.where(by_row < whole, by_row, whole), whole)
        diagonal = (shifts + multiplier / unit) * self._factors * self._factors
        shifted = Shifted(self.basis.A.operator, 0.0, Operator(space, diagonal.__mul__), unit)
        del by_row, shifts, whole
        lower = yield from self._probe(run, claim, shifted)
        if lower is None:
            self._proved = (multiplier, -multiplier - room)
        return lower

    def _probe(self, run: Run, claim: Claim, shifted: Shifted) -> Steps[Array | None]:
        if (inverse := self.inverse) and inverse.is_definite:
            inverse.require(claim.multiplier)
            try:
                return (yield from probe(run, claim, shifted, *self._preconditioning(run)))
            except NotDefinite:
                inverse.distrust()
        return (yield from probe(run, claim, shifted, None, math.inf))

    def _precondition(self, run: Run, vector: Array) -> Array:
        """D⁻¹ P D⁻¹."""
        return super()._precondition(run, vector / self._factors) / self._factors

    def _aim(self, run: Run, multiplier: float, length: float) -> float:
        """A ‖D r‖ that gives rtol both in ‖r‖ and in the row-scaled norm ‖r/s‖."""
        size = (self._rows.largest + abs(multiplier)) * length
        share = min(run.rtol, rows.row_tolerance(run) / math.sqrt(self.space.size))
        return min(
            0.9 * run.rtol * run.reference(multiplier), self._least_weight**0.5 * share * size
        )

    def _target(self, run: Run, projected: Projected) -> float:
        multiplier = projected.multiplier * run.unit
        rounding = _ROUNDING_AIMED * self.space.eps * (run.operator.norm_seen + abs(multiplier))
        return self._aim(run, multiplier, projected.length) + rounding * self._norm(projected)

    def _solve_small(
        self, run: Run, values: np.ndarray, slopes: np.ndarray, tolerance_factor: float
    ) -> tuple[Projected, bool]:
        """Only an eigenvalue within the rounding of the smallest row may count as zero."""
        unit, least = run.unit, self.problem.least_multiplier
        rounding = 4 * self.space.eps * self._rows.largest * self._least_weight / unit
        point, hard = solve_diagonal(values, run.gamma / unit * slopes, least, rounding, rounding)
        is_zero = self._rows.smallest == 0 and abs(point.multiplier) * unit <= self._resolution
        return point._replace(multiplier=0.0) if is_zero else point, hard

    def _point(self, run: Run, projected: Projected, hard: bool) -> Candidate:
        x = self.basis.combine(projected.direction) * self._factors
        if not math.isfinite(size := self.space.norm(x)):
            raise Halt(Status.STALLED)
        length = min(projected.length * size, 1.0) if projected.interior else 1.0
        return run.candidate(
            x, length, projected.multiplier * run.unit, self._status(run, projected, hard)
        )

    def directions(self, run: Run) -> list[Array]:
        point = self.salvage(run)
        return [] if point is None or point.direction is None else [point.direction]


def _without_zeros(xp: Any, weights: Array) -> Array:
    """A row of zeros is coupled to nothing, so any weight will do for it."""
    return xp.where(weights > 0, weights, xp.ones_like(weights))
