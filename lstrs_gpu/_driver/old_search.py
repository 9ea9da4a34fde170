"""The general search on KᵀK: preconditioned in the ball, or on a sphere in a metric."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._methods.davidson.quadratic import SearchMethod, Start
from .._methods.golub_kahan import fitting_target
from .._preconditioners.inverse import Builder
from .._projected.hot_start import Projected
from .._projected.tridiagonal import norm
from .._result import Halt, Status
from .._trs.candidate import Candidate
from .._trs.fit.problem import FitProblem, misfit_of
from .._trs.run import Run
from .._trs.steps import Steps


class OuterSphereSearch(SearchMethod):
    """For a sphere that holds the best fit inside, so that μ is at most 0 but for rounding."""

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        point = yield from super().propose(run, attempt, tolerance_factor)
        return replace(point, multiplier=min(point.multiplier, 0.0))


class FittingSearch(SearchMethod):
    """The search on KᵀK. It knows the misfit as ‖b‖² plus twice the model, set right by checks."""

    problem: FitProblem

    def __init__(self, problem: FitProblem, builder: Builder | None, start: Start) -> None:
        super().__init__(problem, builder, start)
        self._misfit_unit = problem.b_norm or 1.0
        #: In that unit, misfit² is the base plus the model's part.
        self._base, self._model = problem.b_norm / self._misfit_unit, 0.0

    def _solve_small(
        self, run: Run, values: np.ndarray, slopes: np.ndarray, tolerance_factor: float
    ) -> tuple[Projected, bool]:
        problem, unit = self.problem, run.unit
        values = values if problem.settings.equality else np.maximum(values, 0.0)
        # In units in which ‖b‖ is 1.
        weights = slopes * (problem.first_entry / math.sqrt(unit))
        if problem.noise is None:
            point, hard = super()._solve_small(run, values, slopes, tolerance_factor)
            y = point.direction * (point.length * run.radius / self._misfit_unit * math.sqrt(unit))
        elif not weights.any():
            # Nothing here lowers the misfit. Golub-Kahan takes over, and says if any x does.
            raise Halt(Status.STALLED)
        else:
            multiplier = self._multiplier_for_noise(run, values, weights)
            y, hard = -weights / (values + multiplier), False
            run.set_radius(norm(y) * problem.b_norm / math.sqrt(unit))
            point = Projected(multiplier * unit / run.unit, y / norm(y), 1.0)
        self._model = float(y @ (values * y + 2 * weights))
        return point, hard

    def _multiplier_for_noise(self, run: Run, values: np.ndarray, weights: np.ndarray) -> float:
        from scipy.optimize import brentq

        assert self.problem.noise is not None
        aim = self.problem.noise / self.problem.b_norm * (1 - run.rtol / 2) - 5 * self.space.eps

        def excess(log_multiplier: float) -> float:
            y = -weights / (values + math.exp(log_multiplier))
            return self._base + float(y @ (values * y + 2 * weights)) - aim * aim

        # Below its rounding, KᵀK cannot tell one μ from another.
        ends = math.log(run.rounding(1) / run.unit), math.log(1e20)
        if excess(ends[0]) >= 0 or excess(ends[1]) <= 0:
            return math.exp(ends[0])
        return math.exp(brentq(excess, *ends, xtol=1e-14, maxiter=300, disp=False))

    def _target(self, run: Run, projected: Projected) -> float:
        multiplier, length = projected.multiplier * run.unit, projected.length
        misfit = self._misfit_unit * math.sqrt(max(self._base + self._model, 0.0))
        wanted = min(
            fitting_target(run, self.problem.b_norm, misfit, multiplier),
            math.sqrt(run.rtol) * abs(multiplier) or math.inf,
        )
        return min(super()._target(run, projected), wanted + run.rounding(1) * length)

    def reconsider(self, run: Run, point: Candidate, last: bool) -> None:
        noise = self.problem.noise
        if noise and misfit_of(point) > noise and point.multiplier <= run.rounding(2):
            raise Halt(Status.STALLED)
        self._base = (misfit_of(point) / self._misfit_unit) ** 2 - self._model
