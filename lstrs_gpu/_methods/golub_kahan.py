"""The methods of least squares on the Golub-Kahan basis: for a radius, and for a noise level."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from .._krylov.golub_kahan import GolubKahan, OrthogonalGolubKahan
from .._krylov.lanczos import LanczosBasis
from .._projected.bidiagonal import Bidiagonal
from .._projected.hot_start import Projected, hot_start, shifted_solution
from .._projected.tridiagonal import EPS, norm
from .._result import Halt, Status
from .._trs.candidate import Candidate
from .._trs.certificate.lanczos_probe import RitzPair
from .._trs.fit.conditions import least_misfit
from .._trs.fit.problem import BoundedCandidate, FitProblem, misfit_of
from .._trs.fit.result import Projection
from .._trs.run import Run
from .._trs.steps import Steps
from .davidson.fit_aims import CUTOFF, SHARE
from .lanczos import LanczosMethod

# About how much rounding adds to Kᵀb along any one direction, in ε‖K‖‖b‖.
_BLUR = 0.1
# Without reorthogonalisation, rounding brings null vectors back again and again. After so many, the
# steps find nothing else, and each check costs the square of their number.
_MOST_NULL_VALUES = 32


def _relative_allowance(run: Run, misfit: float) -> float:
    """Point 4's √rtol, less what rounding may have hidden along the weakest direction of K.

    Where none is left, the iteration must take in even what seems too small to matter.
    """
    within_ball = _BLUR * run.space.eps * math.sqrt(run.operator.norm_seen) * run.radius
    hidden = min((_BLUR / 10) ** 2 / 2, within_ball / misfit if misfit else 0.0)
    return max(math.sqrt(run.rtol) - hidden, 0.0)


def fitting_target(run: Run, b_norm: float, misfit: float, multiplier: float) -> float:
    """The normal residual, in radii, that proves a point of this misfit to keep point 4."""
    eps = run.space.eps
    least = misfit - SHARE * (run.rtol + 20 * eps) * b_norm
    least /= 1 + SHARE * _relative_allowance(run, misfit)
    if least <= 0:
        return math.inf
    return _residual_for(run, misfit, least, multiplier)


def _residual_for(run: Run, misfit: float, least: float, multiplier: float) -> float:
    """The inverse of ``least_misfit``."""
    excess = math.sqrt(misfit - least) * math.sqrt(misfit + least) / run.radius
    return max(excess * excess / 4, excess * math.sqrt(max(multiplier, _null_level(run))))


def _null_level(run: Run) -> float:
    """Eigenvalues of KᵀK below this count as zero."""
    return (CUTOFF * run.space.eps) ** 2 * run.operator.norm_seen


class FittingMethod(LanczosMethod):
    """The problem is convex, so Newton's method settles μ and no probe is needed."""

    problem: FitProblem
    #: How far, in ε‖KᵀK‖, the wish for an accurate x may drive the residual.
    _roundings = 1.0
    #: A lower bound on the misfit in the ball.
    least = 0.0

    def _new_basis(self, reused: bool) -> LanczosBasis:
        problem = self.problem
        start = {"left": problem.left, "first": problem.first_entry}
        return LanczosBasis(
            problem.operator,
            lambda: self.space.copy(problem.g_direction),
            problem.workspace,
            problem.asymmetry,
            recurrences=(partial(GolubKahan, **start), partial(OrthogonalGolubKahan, **start)),
        )

    def _matrix(self, unit: float) -> Bidiagonal:
        assert self.basis is not None
        assert isinstance(self.basis.recurrence, GolubKahan)
        return self.basis.recurrence.matrix(unit)

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        return self._with_basis(run, (yield from super().propose(run, attempt, tolerance_factor)))

    def salvage(self, run: Run) -> Candidate | None:
        point = super().salvage(run)
        return point and self._with_basis(run, point)

    def _with_basis(self, run: Run, point: Candidate) -> BoundedCandidate:
        b_norm, projection = self.problem.b_norm, None
        if self.basis and self.basis.steps:
            projection = Projection(self._matrix(run.unit), run.unit, b_norm)
        least = self.least if self.basis else b_norm
        return BoundedCandidate(**vars(point), least_misfit=least, projection=projection)

    def _project(self, run: Run, tolerance_factor: float, exact: bool) -> Projected:
        unit, tolerance = run.unit, max(1e-3 * run.rtol, 4 * EPS)
        point = hot_start(self._matrix(unit), run.gamma / unit, 0.0, self._guess / unit, tolerance)
        if point.interior and self.problem.settings.equality:
            return super()._project(run, tolerance_factor, exact)
        self._guess = point.multiplier * unit
        return point

    def _misfit(self, run: Run, projected: Projected) -> float:
        b_norm, unit = self.problem.b_norm, run.unit
        size = projected.length * math.sqrt(unit) * (run.radius / b_norm)
        return b_norm * self._matrix(unit).misfit(projected.direction * size)

    def _target(self, run: Run, projected: Projected) -> float:
        target, multiplier = super()._target(run, projected), projected.multiplier * run.unit
        if multiplier > 0:
            # The error in x is residual/μ, so a small μ needs more than the promise asks.
            target = min(target, math.sqrt(run.rtol) * multiplier + run.rounding(self._roundings))
        elif self.problem.settings.equality:
            return target
        misfit = self._misfit(run, projected)
        return min(target, fitting_target(run, self.problem.b_norm, misfit, multiplier))

    def _check(self, run: Run, tolerance_factor: float, exact: bool) -> tuple[Projected, float]:
        projected, gap = super()._check(run, tolerance_factor, exact)
        multiplier = max(projected.multiplier * run.unit, _null_level(run))
        residual, misfit = self._residual(projected), self._misfit(run, projected)
        self.least = least_misfit(misfit, residual, multiplier, run.radius)
        free = multiplier <= run.rounding(1) and not self.problem.settings.equality
        early = self._early_solution(run, projected, tolerance_factor) if free else None
        if free and early is None and gap > 0 and projected.direction.size > self.space.size:
            cutoff = math.sqrt(_null_level(run) / run.unit)
            if self._matrix(run.unit).count_below(cutoff) > _MOST_NULL_VALUES:
                raise Halt(Status.STALLED)
        return (projected, gap) if early is None else (early, 0.0)

    def _shortest(self, run: Run, projected: Projected, tolerance_factor: float) -> Projected:
        return projected

    def _bound_from_path(self, run: Run, misfits: np.ndarray, residuals: np.ndarray) -> float:
        """A lower bound on the misfit of any x, over ‖b‖, from every step so far."""
        cutoff = math.sqrt(_null_level(run) / run.unit)
        excesses = np.minimum(residuals / cutoff, 1.0)
        if excesses.min() >= 1:
            return 0.0
        square = float((misfits**2 - excesses**2).max())
        # On a rank-deficient K, later steps go on to fit b with rounding errors.
        return max(math.sqrt(max(square, 0.0)), self._matrix(run.unit).bound_without(cutoff))

    def _early_solution(
        self, run: Run, projected: Projected, tolerance_factor: float
    ) -> Projected | None:
        """Where μ ≈ 0, the first step that keeps the whole promise, which has the shortest x."""
        b_norm, eps, matrix = self.problem.b_norm, self.space.eps, self._matrix(run.unit)
        factor, misfits, residuals = matrix.path()
        self.least = max(self.least, b_norm * self._bound_from_path(run, misfits, residuals))
        share, size = SHARE * tolerance_factor, math.sqrt(run.operator.norm_seen / run.unit)
        relative = math.sqrt(run.rtol)
        # A misfit below the bound comes from null vectors, which no rounding makes worth having.
        if misfits[-1] * b_norm >= (1 - relative) * self.least:
            relative = _relative_allowance(run, self.least)
        allowed = (1 + share * relative) * self.least / b_norm + share * run.rtol
        stationary = tolerance_factor * (0.9 * run.rtol * matrix.diagonal[0] + eps * size)
        good = (misfits <= allowed + 20 * eps * share) & (residuals <= stationary)
        if not good.any():
            return None
        early = shifted_solution(factor.leading(int(good.argmax()) + 1), 0.0, run.gamma / run.unit)
        return early._replace(interior=True) if early.length <= 1 else None

    def _harmless_stretch(self, run: Run, multiplier: float) -> float:
        # Stretching x moves K x by as large a share of ‖b‖.
        share = (
            run.rtol + 20 * self.space.eps + math.sqrt(run.rtol) * self.least / self.problem.b_norm
        )
        return min(super()._harmless_stretch(run, multiplier), 0.3 * share)


class DiscrepancyMethod(FittingMethod):
    """The smallest x with ‖Kx − b‖ ≤ noise. The run's radius follows ‖x‖."""

    _roundings = 0.0

    def __init__(self, problem: FitProblem) -> None:
        super().__init__(problem, reused=False)
        assert problem.noise is not None
        self._noise = problem.noise
        #: How far the true misfit was last seen to lie above the projected one.
        self._drift = 0.0
        #: No x has a misfit below this.
        self._unavoidable = 0.0

    def _project(self, run: Run, tolerance_factor: float, exact: bool) -> Projected:
        b_norm, unit, matrix = self.problem.b_norm, run.unit, self._matrix(run.unit)
        factor, misfits, residuals = matrix.path()
        self._unavoidable = b_norm * self._bound_from_path(run, misfits, residuals)
        multiplier = self._multiplier_for(matrix, self._aim(run, 0.0))
        y = matrix.fit(multiplier)[0]
        if multiplier:
            multiplier = self._multiplier_for(matrix, self._aim(run, norm(y)))
            y = matrix.fit(multiplier)[0]
        #: The least misfit that the steps so far reach, other than with rounding errors.
        self._reached = float(misfits[-1]) * b_norm
        if multiplier * unit <= run.rounding(1):
            cutoff = math.sqrt(_null_level(run) / unit)
            self._reached = max(self._reached, b_norm * matrix.misfit_without(cutoff))
        if not multiplier or self._reached > self._noise:
            # Stop at the first step that comes as near as any, before x takes in null vectors.
            near = misfits <= max(self._reached, self._unavoidable) / b_norm * (1 + run.rtol / 4)
            near &= (
                residuals <= 0.9 * tolerance_factor * run.rtol * matrix.diagonal[0] + self.space.eps
            )
            steps = int(near.argmax()) + 1 if near.any() and self._is_infeasible else near.size
            y = -matrix.diagonal[0] * factor.leading(steps).first_column()
            multiplier, y = 0.0, np.pad(y, (0, near.size - steps))
        run.set_radius(norm(y) * b_norm / math.sqrt(unit))
        return Projected(multiplier * unit / run.unit, y / norm(y), 1.0, interior=not multiplier)

    @property
    def _is_infeasible(self) -> bool:
        return self._unavoidable > self._noise

    @staticmethod
    def _multiplier_for(matrix: Bidiagonal, aim: float) -> float:
        """The μ at which the projected misfit is ``aim``, or 0 if it never gets that low."""
        from scipy.optimize import brentq

        def excess(log_multiplier: float) -> float:
            return matrix.fit(math.exp(log_multiplier))[1] - aim

        # misfit ≥ μ/(μ + ‖T‖), and ‖T‖ is below 4 in this unit.
        low, high = math.log(1e-200), math.log(8 * aim / (1 - aim) + 8 * EPS)
        if not excess(low) < 0 < excess(high):
            return 0.0
        # Where rounding makes the misfit a staircase, the last bracket is as good as any.
        return math.exp(brentq(excess, low, high, maxiter=300, disp=False))

    def _aim(self, run: Run, length: float) -> float:
        """The projected misfit, over ‖b‖, that should put the true one within its band."""
        noise = self._noise / self.problem.b_norm
        size = math.sqrt(run.operator.norm_seen / run.unit) * length + 1
        planned = max(noise * (1 - run.rtol / 2) - 5 * self.space.eps * size, noise / 2)
        return min(max(planned - self._drift, noise / 4), (1 + noise) / 2)

    def _early_solution(
        self, run: Run, projected: Projected, tolerance_factor: float
    ) -> Projected | None:
        return None

    def _target(self, run: Run, projected: Projected) -> float:
        target = super()._target(run, projected)
        if not projected.interior or self._is_infeasible or self._reached <= self._noise:
            return target
        # Give up on the noise level only once it is proved that no x reaches it.
        misfit = self._reached
        excess = math.sqrt(misfit - self._noise) * math.sqrt(misfit + self._noise) / run.radius
        return min(target, excess * math.sqrt(_null_level(run)) / 2)

    def _assemble(
        self, run: Run, projected: Projected | None, multiplier: float, lowest: RitzPair | None
    ) -> Candidate:
        if projected is None or self.basis is None:
            raise Halt(Status.INFEASIBLE, "Kᵀb is zero.")
        self._expected = self._misfit(run, projected)
        x = self.basis.combine(projected.direction)
        run.set_radius(run.radius * self.space.norm(x))
        return run.candidate(x, 1.0, multiplier, Status.BOUNDARY if multiplier else Status.INTERIOR)

    def reconsider(self, run: Run, point: Candidate, last: bool) -> None:
        misfit = misfit_of(point)
        size = math.sqrt(run.operator.norm_seen) * run.radius + self.problem.b_norm
        within_rounding = not point.multiplier or self._noise < 20 * self.space.eps * size
        if misfit > self._noise and (self._is_infeasible or (last and within_rounding)):
            raise Halt(Status.INFEASIBLE, f"The least misfit is {misfit:.6g}.")
        # Lost orthogonality shifts the true misfit a little from the projected one.
        self._drift = (misfit - self._expected) / self.problem.b_norm
        super().reconsider(run, point, last)
