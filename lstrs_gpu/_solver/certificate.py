"""Point 3 of the promise: that A + μI is positive semidefinite. docs/method.md derives it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._backends.vectors.space import Array
from .._eigen.lanczos import LanczosBasis
from .._eigen.pacing import Pacer
from .._result import Certificate
from .problem import Problem
from .promise import FLOOR, certified_shift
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
            survey.lower_bound if survey else -math.inf,
            problem.operator.known_bound,
            -math.inf if problem.stated_bound is None else problem.stated_bound,
        )
        self._sharper_bound = problem.operator.sharper_bound
        self._probe: LanczosBasis | None = None
        self._eigenvector: tuple[np.ndarray, Array] | None = None
        #: The best lower bound on the eigenvalues that a route has shown, and how it did.
        self._shown: tuple[float, Certificate] = (-math.inf, "none")
        #: The best direction of negative curvature so far, converged or not.
        self.lowest: Lowest | None = None

    @property
    def probe(self) -> LanczosBasis:
        if self._probe is None:
            space, seed = self.problem.space, self.problem.settings.seed
            self._probe = self.problem.new_basis(lambda: space.random_direction(seed))
        return self._probe

    def drop_probe(self) -> None:
        if self._probe is not None:
            self._probe.release()
        self._probe = self._eigenvector = self.lowest = None

    def accept(self, lower_bound: float, how: Certificate) -> None:
        self._shown = max(self._shown, (lower_bound, how), key=lambda shown: shown[0])

    def sharpen_floor(self, run: Run, multiplier: float, reserve: int = 0) -> None:
        """Prove more of ‖A‖, where rounding and not rtol sets the tolerance."""
        by_rtol = run.rtol * max(abs(multiplier), run.gamma)
        if run.rounding(FLOOR / 10) > by_rtol and not run.norm_is_proved:
            run.prove_norm(reserve + (self._probe.replay_cost if self._probe else 0))

    def evidence(self, run: Run, multiplier: float) -> Certificate | None:
        """What already certifies this multiplier, if anything does."""
        shift = certified_shift(run, multiplier)
        if self._bound + shift < 0 and self._sharper_bound is not None:
            self._bound, self._sharper_bound = max(self._bound, self._sharper_bound()), None
        if self._bound + shift >= 0:
            return "bound"
        if self._shown[0] + shift >= 0:
            return self._shown[1]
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
                self.lowest, residual, target = self._ritz_pair(run, strictness)
                tried = -self.lowest.value
                certified = self.evidence(run, tried) is not None
                if probe.exhausted or (certified and residual <= target):
                    return self.lowest
                log_risk = -math.inf if certified else self._log_risk(run, tried)
                gap = max(log_risk - math.log(RISK), log_ratio(residual, target))
            elif probe.steps:
                watch = probe.watch(certified_shift(run, multiplier), gap, run.unit)
            if probe.steps:
                run.note("probe", tried, residual=math.exp(min(log_risk, 0.0)))
            if run.referee:
                run.referee(probe.steps, pacer.forecast(probe.steps, gap), tried)
            count, was_orthogonal = (
                pacer.batch(probe.steps, gap, watch is not None),
                probe.orthogonal,
            )
            probe.extend(count, run.spare_products - reserve, watch)
            if probe.orthogonal != was_orthogonal:
                self.lowest = None  # The probe started again.
            self.require_stated_bound(run, probe)
            self.sharpen_floor(run, tried if tried > -math.inf else 0.0, reserve)
        return None

    def _ritz_pair(self, run: Run, strictness: float) -> tuple[Lowest, float, float]:
        """The lowest Ritz pair, its residual, and the residual that it should have.

        Once a pair has converged, later steps grow copies of it and spoil its last vector. So
        the vector comes from the best step, and the first copy ends the wait for a better one.
        """
        unit, matrix = run.unit, self.probe.matrix(run.unit)
        value = matrix.lowest_value()
        target = _EIGENVECTOR_SHARE * strictness * run.target(-value * unit, 1.0)
        weights, residual = matrix.best_vector(value, run.space.eps)
        if weights.size < self.probe.steps and matrix.has_copy_of(value, run.space.eps):
            target = math.inf
        return Lowest(value * unit, weights), residual * unit, target

    def _has_eigenvector(self, lowest: Lowest) -> bool:
        return self._eigenvector is not None and np.array_equal(
            self._eigenvector[0], lowest.weights
        )

    def eigenvector_cost(self, lowest: Lowest) -> int:
        return 0 if self._has_eigenvector(lowest) else self.probe.replay_cost

    def eigenvector(self, lowest: Lowest) -> Array:
        """The unit Ritz vector, which the caller must not change."""
        if not self._has_eigenvector(lowest):
            self._eigenvector = None
            space, vector = self.problem.space, self.probe.combine(lowest.weights)
            self._eigenvector = (lowest.weights, space.divide(vector, space.norm(vector)))
        assert self._eigenvector is not None
        return self._eigenvector[1]

    def require_stated_bound(self, run: Run, basis: LanczosBasis) -> None:
        """A Ritz value below the user's bound proves that bound wrong."""
        if self.problem.stated_bound not in (None, -math.inf) and basis.steps:
            self.require_above_stated(run, basis.matrix(run.unit).lowest_value() * run.unit)

    def require_above_stated(self, run: Run, seen: float) -> None:
        bound, survey = self.problem.stated_bound, self.problem.operator.survey
        seen = min(seen, survey.smallest_diagonal if survey else math.inf)
        if bound is None:
            return
        if seen < bound - run.rtol * max(abs(bound), run.gamma) - run.rounding(FLOOR):
            raise ValueError(
                f"lower_bound={self.problem.settings.lower_bound} is wrong: "
                f"A has an eigenvalue at or below {seen:.6g}"
            )


def log_ratio(value: float, target: float) -> float:
    return math.log(max(value, 5e-324)) - math.log(max(target, 5e-324))
