"""Golub-Kahan bidiagonalisation: Lanczos on KᵀK, with nothing squared.

k steps give K V = U B, with B lower bidiagonal and u₁ = −b/‖b‖. The fit on that basis is

    min ‖B y + ‖b‖e₁‖² + μ‖y‖²,

for the μ that the target settles. The recurrences give the misfit and the gradient of x = V y with
no product, as in LSQR (Paige and Saunders, ACM Trans. Math. Software 8, 1982). The problem is
convex, so no probe is needed.
"""

from __future__ import annotations

import copy
import math
from functools import partial

import numpy as np

from .._backends.vectors.space import Array
from .._backends.vectors.workspace import Workspace
from .._krylov.golub_kahan import GolubKahan, OrthogonalGolubKahan
from .._krylov.lanczos import LARGEST_SMALL_FIT, LanczosBasis
from .._projected.bidiagonal import Bidiagonal
from .._projected.filters import bidiagonal_spectrum
from .._projected.hot_start import Projected, hot_start, shifted_solution
from .._projected.tridiagonal import EPS, norm
from .._result import Halt, Status
from .._trs.candidate import Candidate
from .._trs.certificate.lanczos_probe import RitzPair
from .._trs.fit import cross_validation
from .._trs.fit.cross_validation import MOST_STEPS, WINDOW, CrossValidation
from .._trs.fit.least_misfit import SHARE, from_gradient, null_level
from .._trs.fit.problem import FitProblem
from .._trs.run import Run
from .._trs.steps import Convergence, Steps, log_ratio
from .lanczos import LanczosMethod

# About how much rounding adds to Kᵀb along any one direction, in ε‖K‖‖b‖.
_BLUR = 0.1
# Without reorthogonalisation, rounding brings null vectors back again and again. After so many, the
# steps find nothing else, and each check costs the square of their number.
_MOST_NULL_VALUES = 32


def _relative_allowance(run: Run, misfit: float) -> float:
    """The misfit's √rtol, less what rounding may have hidden along the weakest direction of K.

    Where none is left, the iteration must take in even what seems too small to matter.
    """
    within_ball = _BLUR * run.space.eps * math.sqrt(run.operator.norm_seen) * run.radius
    hidden = min((_BLUR / 10) ** 2 / 2, within_ball / misfit if misfit else 0.0)
    return max(math.sqrt(run.rtol) - hidden, 0.0)


def _misfit_aim(run: Run, b_norm: float, misfit: float, multiplier: float) -> float:
    """The normal residual, in radii, that proves a point of this misfit to fit as well as any."""
    eps = run.space.eps
    least = misfit - SHARE * (run.rtol + 20 * eps) * b_norm
    least /= 1 + SHARE * _relative_allowance(run, misfit)
    if least <= 0:
        return math.inf
    return _residual_for(run, misfit, least, multiplier)


def _residual_for(run: Run, misfit: float, least: float, multiplier: float) -> float:
    """The inverse of ``from_gradient``."""
    excess = math.sqrt(misfit - least) * math.sqrt(misfit + least) / run.radius
    return max(excess * excess / 4, excess * math.sqrt(max(multiplier, null_level(run))))


def _bidiagonal(basis: LanczosBasis, unit: float) -> Bidiagonal:
    assert isinstance(basis.recurrence, GolubKahan)
    return basis.recurrence.matrix(unit)


class GolubKahanMethod(LanczosMethod):
    problem: FitProblem
    #: A lower bound on the misfit in the ball, and one on the misfit of any x.
    _least = _unavoidable = 0.0
    #: For a noise level: the least misfit that the steps so far reach, other than with rounding
    #: errors; the projected misfit of the last candidate; and how far the true one lay above that.
    _reached = _expected = _drift = 0.0
    _tolerance_factor = 1.0

    def _new_basis(self, reused: bool) -> LanczosBasis:
        problem = self.problem
        return self._basis_from(
            problem.left, problem.g_direction, problem.first_entry, problem.workspace
        )

    def _basis_from(self, u: Array, v: Array, first: float, workspace: Workspace) -> LanczosBasis:
        """Both are unit vectors, and Kᵀu = first·v."""
        start = {"left": u, "first": first}
        return LanczosBasis(
            self.problem.operator,
            partial(self.space.copy, v),
            workspace,
            self.problem.asymmetry,
            recurrences=(partial(GolubKahan, **start), partial(OrthogonalGolubKahan, **start)),
        )

    def _matrix(self, unit: float) -> Bidiagonal:
        assert self.basis is not None
        return _bidiagonal(self.basis, unit)

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        return self._with_evidence((yield from super().propose(run, attempt, tolerance_factor)))

    def salvage(self, run: Run) -> Candidate | None:
        point = super().salvage(run)
        return point and self._with_evidence(point)

    def _with_evidence(self, point: Candidate) -> Candidate:
        if self.basis and self.basis.steps:
            assert isinstance(self.basis.recurrence, GolubKahan)
            point.evidence = self.basis.recurrence
        return point

    # Cross-validation

    def cross_validate(self, run: Run, target: CrossValidation) -> Steps[None]:
        """One Krylov space serves every μ. Of the random signs, only the matrix B is needed."""
        space, workspace = self.space, self.problem.workspace
        signs = cross_validation.random_signs(self.problem)
        v = space.copy(self.problem.operator.adjoint(signs))
        first = space.norm(v)
        # The steps from z hold three vectors of each length, and keep no basis unless it is small.
        own = copy.copy(workspace)
        held = math.ceil(3 + 3 * self.problem.operator.pair.range.size / space.size)
        if space.size > LARGEST_SMALL_FIT or workspace.is_explicit:
            own.keep_no_basis()
        probe = self._basis_from(signs, space.divide(v, first), first, own)
        assert self.basis is not None
        workspace.take(held)
        try:
            # Where K takes z to zero, b's own values must stand for all.
            yield from self._sweep(run, target, [self.basis, probe if first else self.basis])
        finally:
            workspace.take(-held)

    def _sweep(self, run: Run, target: CrossValidation, bases: list[LanczosBasis]) -> Steps[None]:
        """Grow both bases until each is accurate at the small end of the window."""
        gaps = [math.inf if not basis.steps else 0.0 for basis in bases]
        while True:
            for basis, gap in zip(bases, gaps, strict=True):
                if gap > 0 and not basis.exhausted:
                    # Only b's basis will need a second pass.
                    spare = run.spare_products + basis.replay_cost - self._replay_cost
                    basis.extend(2 + basis.steps // 8, spare)
            unit = self.problem.operator.norm_seen
            matrices = [_bidiagonal(basis, unit) for basis in bases]
            data, probe = map(bidiagonal_spectrum, matrices)
            multiplier = WINDOW[0] * target.choose(run, data, probe, unit)
            for index, matrix in enumerate(matrices):
                y, misfit = matrix.fit(multiplier)
                allowed = target.allowed_error(misfit**2, multiplier * norm(y) ** 2)
                residual = 0.0 if bases[index].exhausted else matrix.betas[-1] * abs(y[-1])
                gaps[index] = log_ratio(residual, math.sqrt(allowed * multiplier))
            steps = max(basis.steps for basis in bases)
            run.count(eigensolves=1)
            run.note("lanczos", target.multiplier)
            if max(gaps) <= 0:
                return
            if steps >= MOST_STEPS:
                target.give_up()
                return
            yield Convergence("lanczos", steps, max(gaps), target.multiplier, 1.0)

    # The small problem

    def _project(self, run: Run, tolerance_factor: float, exact: bool) -> Projected:
        self._tolerance_factor = tolerance_factor
        point = run.target.settle(self, run)
        if point.interior and run.target.on_sphere:
            return super()._project(run, tolerance_factor, exact)
        return point

    def within_radius(self, run: Run) -> Projected:
        unit, tolerance = run.unit, max(1e-3 * run.rtol, 4 * EPS)
        point = hot_start(self._matrix(unit), run.gamma / unit, 0.0, self._guess / unit, tolerance)
        self._guess = point.multiplier * unit
        return point

    def with_multiplier(self, run: Run, multiplier: float) -> Projected:
        shift = multiplier / run.unit
        return self._in_own_ball(run, self._matrix(run.unit).fit(shift)[0], shift)

    def within_noise(self, run: Run, noise: float) -> Projected:
        b_norm, unit, matrix = self.problem.b_norm, run.unit, self._matrix(run.unit)
        factor, misfits, residuals = matrix.path
        cutoff = math.sqrt(null_level(run) / unit)
        self._unavoidable = b_norm * matrix.least_misfit(cutoff)
        multiplier = matrix.multiplier_for(self._misfit_to_seek(run, noise, 0.0))
        y = matrix.fit(multiplier)[0]
        if multiplier:
            multiplier = matrix.multiplier_for(self._misfit_to_seek(run, noise, norm(y)))
            y = matrix.fit(multiplier)[0]
        self._reached = float(misfits[-1]) * b_norm
        if multiplier * unit <= run.rounding(1):
            self._reached = max(self._reached, b_norm * matrix.misfit_without(cutoff))
        if not multiplier or self._reached > noise:
            # Stop at the first step that comes as near as any, before x takes in null vectors.
            near = misfits <= max(self._reached, self._unavoidable) / b_norm * (1 + run.rtol / 4)
            stationary = 0.9 * self._tolerance_factor * run.rtol * matrix.diagonal[0]
            near &= residuals <= stationary + self.space.eps
            is_early = near.any() and self._unavoidable > noise
            steps = int(near.argmax()) + 1 if is_early else near.size
            y = -matrix.diagonal[0] * factor.leading(steps).first_column()
            multiplier, y = 0.0, np.pad(y, (0, near.size - steps))
        return self._in_own_ball(run, y, multiplier)

    def _misfit_to_seek(self, run: Run, noise: float, length: float) -> float:
        """The projected misfit, over ‖b‖, that should put the true one within its band."""
        noise /= self.problem.b_norm
        size = math.sqrt(run.operator.norm_seen / run.unit) * length + 1
        sought = max(noise * (1 - run.rtol / 2) - 5 * self.space.eps * size, noise / 2)
        return min(max(sought - self._drift, noise / 4), (1 + noise) / 2)

    def _in_own_ball(self, run: Run, y: np.ndarray, multiplier: float) -> Projected:
        """The target gives no radius, so the run's radius follows ‖x‖. Its unit may change too."""
        unit = run.unit
        run.set_radius(norm(y) * self.problem.b_norm / math.sqrt(unit))
        return Projected(multiplier * unit / run.unit, y / norm(y), 1.0, interior=not multiplier)

    # Convergence

    def _misfit(self, run: Run, projected: Projected) -> float:
        b_norm, unit = self.problem.b_norm, run.unit
        size = projected.length * math.sqrt(unit) * (run.radius / b_norm)
        return b_norm * self._matrix(unit).misfit(projected.direction * size)

    def _aim(self, run: Run, projected: Projected) -> float:
        aim, multiplier = super()._aim(run, projected), projected.multiplier * run.unit
        if self.problem.settings.inexact or (run.target.on_sphere and multiplier <= 0):
            return aim
        noise, reached = run.target.noise, self._reached
        if multiplier > 0:
            # The error in x is residual/μ, so a small μ needs more than is guaranteed.
            aim = min(aim, math.sqrt(run.rtol) * multiplier + run.rounding(noise is None))
        misfit = self._misfit(run, projected)
        aim = min(aim, _misfit_aim(run, self.problem.b_norm, misfit, multiplier))
        if noise is not None and projected.interior and self._unavoidable <= noise < reached:
            # Give up on the noise level only once it is proved that no x reaches it.
            excess = math.sqrt(reached - noise) * math.sqrt(reached + noise) / run.radius
            aim = min(aim, excess * math.sqrt(null_level(run)) / 2)
        return aim

    def _check(self, run: Run, tolerance_factor: float, exact: bool) -> tuple[Projected, float]:
        projected, gap = super()._check(run, tolerance_factor, exact)
        if self.problem.settings.inexact:
            return projected, gap
        multiplier = max(projected.multiplier * run.unit, null_level(run))
        residual, misfit = self._residual(projected), self._misfit(run, projected)
        self._least = from_gradient(misfit, residual, multiplier, run.radius)
        if multiplier > run.rounding(1) or run.target.on_sphere:
            return projected, gap
        if run.target.radius and (early := self._early_solution(run, tolerance_factor)):
            return early, 0.0
        if gap > 0 and projected.direction.size > self.space.size:
            cutoff = math.sqrt(null_level(run) / run.unit)
            if self._matrix(run.unit).count_below(cutoff) > _MOST_NULL_VALUES:
                raise Halt(Status.STALLED)
        return projected, gap

    def _shortest(self, run: Run, projected: Projected, tolerance_factor: float) -> Projected:
        return projected

    def _early_solution(self, run: Run, tolerance_factor: float) -> Projected | None:
        """Where μ ≈ 0, the first step that keeps every condition, which has the shortest x."""
        b_norm, eps, matrix = self.problem.b_norm, self.space.eps, self._matrix(run.unit)
        factor, misfits, residuals = matrix.path
        self._least = max(
            self._least, b_norm * matrix.least_misfit(math.sqrt(null_level(run) / run.unit))
        )
        share, size = SHARE * tolerance_factor, math.sqrt(run.operator.norm_seen / run.unit)
        relative = math.sqrt(run.rtol)
        # A misfit below the bound comes from null vectors, which no rounding makes worth having.
        if misfits[-1] * b_norm >= (1 - relative) * self._least:
            relative = _relative_allowance(run, self._least)
        allowed = (1 + share * relative) * self._least / b_norm + share * run.rtol
        stationary = tolerance_factor * (0.9 * run.rtol * matrix.diagonal[0] + eps * size)
        good = (misfits <= allowed + 20 * eps * share) & (residuals <= stationary)
        if not good.any():
            return None
        early = shifted_solution(factor.leading(int(good.argmax()) + 1), 0.0, run.gamma / run.unit)
        return early._replace(interior=True) if early.length <= 1 else None

    # The candidate

    def _harmless_stretch(self, run: Run, multiplier: float) -> float:
        # Stretching x moves K x by as large a share of ‖b‖.
        share = (
            run.rtol + 20 * self.space.eps + math.sqrt(run.rtol) * self._least / self.problem.b_norm
        )
        return min(super()._harmless_stretch(run, multiplier), 0.3 * share)

    def _assemble(
        self, run: Run, projected: Projected | None, multiplier: float, lowest: RitzPair | None
    ) -> Candidate:
        if run.target.radius:
            return super()._assemble(run, projected, multiplier, lowest)
        if projected is None or self.basis is None:
            if run.target.multiplier is None:
                raise Halt(Status.INFEASIBLE, "Kᵀb is zero.")
            return Candidate(None, 0.0, run.target.multiplier, Status.INTERIOR)
        self._expected = self._misfit(run, projected)
        x = self.basis.combine(projected.direction)
        run.set_radius(run.radius * self.space.norm(x))
        return run.candidate(x, 1.0, multiplier, Status.BOUNDARY if multiplier else Status.INTERIOR)

    def reconsider(self, run: Run, point: Candidate, last: bool) -> None:
        if (noise := run.target.noise) is not None:
            size = math.sqrt(run.operator.norm_seen) * run.radius + self.problem.b_norm
            within_rounding = not point.multiplier or noise < 20 * self.space.eps * size
            if point.misfit > noise and (self._unavoidable > noise or (last and within_rounding)):
                raise Halt(Status.INFEASIBLE, f"The least misfit is {point.misfit:.6g}.")
            # Lost orthogonality shifts the true misfit a little from the projected one.
            self._drift = (point.misfit - self._expected) / self.problem.b_norm
        super().reconsider(run, point, last)
