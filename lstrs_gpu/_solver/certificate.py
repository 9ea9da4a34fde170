"""Point 3 of the promise: that A + μI is positive semidefinite. docs/method.md derives it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._backends.space import Array
from .._eigen.lanczos import LanczosBasis
from .._eigen.pacing import Pacer
from .._result import Certificate
from .problem import Problem
from .promise import certified_shift
from .run import Run

RISK = 1e-4
# The share of the residual that the eigenvector of a hard case may use up.
_EIGENVECTOR_SHARE = 0.4


class Lowest(NamedTuple):
    """A Ritz pair of the probe that lies below −μ."""

    value: float
    weights: np.ndarray


class Certifier:
    """Keeps its probe, so that another multiplier costs only the steps that it adds."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        survey = problem.operator.survey
        self._bound = max(
            survey.lower_bound if survey else problem.operator.known_bound,
            -math.inf if problem.stated_bound is None else problem.stated_bound,
        )
        self._sharper_bound = problem.operator.sharper_bound
        self._probe: LanczosBasis | None = None
        self._eigenvector: tuple[float, Array] | None = None
        #: The lowest eigenvalue, where the whole spectrum has been seen.
        self.exact_lowest: float | None = None
        #: The best direction of negative curvature so far, converged or not.
        self.lowest: Lowest | None = None

    @property
    def probe(self) -> LanczosBasis:
        if self._probe is None:
            space, seed = self.problem.space, self.problem.settings.seed
            self._probe = self.problem.new_basis(lambda: space.random_direction(seed))
        return self._probe

    def evidence(self, run: Run, multiplier: float) -> Certificate | None:
        """What already certifies this multiplier, if anything does."""
        shift = certified_shift(run, multiplier)
        if self._bound + shift < 0 and self._sharper_bound is not None:
            self._bound, self._sharper_bound = max(self._bound, self._sharper_bound()), None
        if self._bound + shift >= 0:
            return "bound"
        if self.exact_lowest is not None and self.exact_lowest + shift >= 0:
            return "exact"
        if self._probe is not None and self._log_risk(run, multiplier) <= math.log(RISK):
            return "exact" if self._probe.spans_everything else "probe"
        return None

    def _log_risk(self, run: Run, multiplier: float) -> float:
        """log(ρ√n); infinite if the probe has a Ritz value below the shift."""
        if not self.probe.steps:
            return math.log(self.problem.space.size) / 2
        matrix = self.probe.matrix(run.unit)
        shift = certified_shift(run, multiplier) / run.unit
        factor = matrix.factor(shift or 1e-300)
        if factor is None:
            return math.inf
        # Each step's ρ bounds the same component of the start vector, so take the least.
        least = float(factor.log_cg_residuals(matrix.betas).min())
        return least + math.log(self.problem.space.size) / 2

    def settle(
        self, run: Run, multiplier: float, reserve: int = 0, strictness: float = 1.0
    ) -> Lowest | None:
        """Probe until the multiplier is certified (None), or refuted by a converged Ritz pair.

        In that case −θ is certified instead. ``reserve`` products are left unspent.
        """
        pacer, self.lowest = Pacer(run.operator), None
        while self.evidence(run, multiplier) is None:
            probe, tried = self.probe, multiplier
            log_risk = self._log_risk(run, multiplier) if multiplier > -math.inf else math.inf
            gap, watch = log_risk - math.log(RISK), None
            if log_risk == math.inf and probe.steps:
                self.lowest, residual = self._ritz_pair(run)
                tried = -self.lowest.value
                target = _EIGENVECTOR_SHARE * strictness * run.target(tried, 1.0)
                certified = self.evidence(run, tried) is not None
                if probe.exhausted or (certified and residual <= target):
                    return self.lowest
                log_risk = -math.inf if certified else self._log_risk(run, tried)
                gap = max(log_risk - math.log(RISK), log_ratio(residual, target))
            elif probe.steps:
                watch = probe.watch(certified_shift(run, multiplier), gap, run.unit)
            if probe.steps:
                run.note("probe", tried, residual=math.exp(min(log_risk, 0.0)))
            count = pacer.batch(probe.steps, gap, watch is not None)
            probe.extend(count, run.spare_products - reserve, watch)
            if self.lowest and self.lowest.weights.size >= probe.steps:
                self.lowest = None  # The probe started again.
            self.require_stated_bound(run, probe)
        return None

    def _ritz_pair(self, run: Run) -> tuple[Lowest, float]:
        values, vectors = self.probe.matrix(run.unit).eigenpairs(1)
        weights = vectors[:, 0]
        residual = abs(float(weights[-1] * self.probe.betas[-1]))
        return Lowest(float(values[0]) * run.unit, weights), residual

    def eigenvector_cost(self, lowest: Lowest) -> int:
        known = self._eigenvector is not None and self._eigenvector[0] == self._key(lowest)
        return 0 if known else self.probe.replay_cost

    def _key(self, lowest: Lowest) -> float:
        return lowest.weights.size + 0.5 * self.probe.orthogonal

    def eigenvector(self, lowest: Lowest) -> Array:
        """The unit Ritz vector, which the caller must not change."""
        if self._eigenvector is None or self._eigenvector[0] != self._key(lowest):
            self._eigenvector = None
            space, vector = self.problem.space, self.probe.combine(lowest.weights)
            self._eigenvector = (self._key(lowest), space.divide(vector, space.norm(vector)))
        return self._eigenvector[1]

    def require_stated_bound(self, run: Run, basis: LanczosBasis) -> None:
        """A Ritz value below the user's bound proves that bound wrong."""
        bound, survey = self.problem.stated_bound, self.problem.operator.survey
        if bound is None or bound == -math.inf or not basis.steps:
            return
        matrix, slack = basis.matrix(run.unit), certified_shift(run, bound) - bound
        seen = survey.smallest_diagonal if survey else math.inf
        if matrix.factor((slack - bound) / run.unit or 1e-300) is None:
            seen = matrix.lowest_value() * run.unit
        if seen < bound - slack:
            raise ValueError(
                f"lower_bound={self.problem.settings.lower_bound} is wrong: "
                f"A has an eigenvalue at or below {seen:.6g}"
            )


def log_ratio(value: float, target: float) -> float:
    return math.log(max(value, 5e-324)) - math.log(max(target, 5e-324))
