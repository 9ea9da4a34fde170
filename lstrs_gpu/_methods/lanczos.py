"""Lanczos from g: one basis serves every α and every radius (§4.4 and equation 21 of the paper).

k steps give A V = V T + β v eₖᵀ, with T tridiagonal. The problem on that basis is

    min ½yᵀT y + ‖g‖y₁ subject to ‖y‖ ≤ Δ,

which Newton's method solves, or near the hard case the α iteration of ``alpha``. The residual of
x = V y is β·|yₖ|. In the hard case the probe supplies the eigenvector that g does not see.
See also Gould, Lucidi, Roma and Toint, SIAM J. Optim. 9, 1999.
"""

from __future__ import annotations

import math

from .._backends.vectors.space import Array
from .._krylov.lanczos import LanczosBasis
from .._krylov.pacing import Pacer
from .._lstrs.stopping import step_to_sphere
from .._projected.hot_start import Projected, hot_start, shifted_solution
from .._projected.tridiagonal import EPS, Tridiagonal, norm
from .._result import Halt, Status
from .._trs.candidate import Candidate
from .._trs.certificate.lanczos_probe import RitzPair
from .._trs.certificate.proof import Claim
from .._trs.optimality import Optimality
from .._trs.run import Run
from .._trs.steps import Convergence, Steps, log_ratio
from .alpha import refine
from .method import Method

# How near ‖y‖ must be to 1 for the hot start alone to serve as an estimate of the residual.
_ROUGH = 1e-3
# The share of the residual that the projected problem may use up.
_PROJECTED_SHARE = 0.05
# Up to this size, a check of the projected problem costs more than a product is likely to.
_LARGEST_CHEAP = 4096
# An iteration of ``minimize`` has other costs too, so with fewer products no step is truncated.
_ENOUGH_STEPS, _BATCH = 12, 4


class LanczosMethod(Method):
    def __init__(self, optimality: Optimality, reused: bool) -> None:
        super().__init__(optimality)
        self.basis = self._new_basis(reused) if self.problem.g_norm else None
        self._guess = -math.inf

    def _new_basis(self, reused: bool) -> LanczosBasis:
        space, direction = self.space, self.problem.g_direction
        return self.problem.new_basis(lambda: space.copy(direction), reused)

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        if not attempt:
            self.certifier.forget_lowest()
            self._guess = -math.inf
        elif attempt == 2 and self.basis and run.spare_products > 2 * self.space.size:
            self.basis.reorthogonalise()
        projected, lowest = (yield from self._converge(run, tolerance_factor)), None
        multiplier = projected.multiplier * run.unit if projected else run.target.least_multiplier
        if self.problem.settings.certify or projected is None:
            if self.basis is not None:
                self.certifier.accept_factorisation(self.basis)
            claim = Claim(multiplier, projected.length if projected else 1.0)
            lowest = yield from self.certifier.settle(
                run, claim, self._replay_cost, tolerance_factor
            )
        return self._assemble(run, projected, multiplier, lowest)

    def truncated_step(self, run: Run) -> Candidate | None:
        if self.basis is None:
            return None
        _extend_to_boundary(run, self.basis)
        return self.salvage(run)

    def orthogonalise_probe(self) -> None:
        self.certifier.probe.basis.reorthogonalise()

    def reconsider(self, run: Run, point: Candidate, last: bool) -> None:
        if run.spare_products <= self._replay_cost and not last:
            raise Halt(Status.MAX_MATVECS)

    @property
    def _replay_cost(self) -> int:
        return self.basis.replay_cost if self.basis else 0

    def _converge(self, run: Run, tolerance_factor: float) -> Steps[Projected | None]:
        """Grow the basis until the projected solution's residual β·|yₖ| is small."""
        cheap = self.problem.settings.inexact and self.space.size <= _LARGEST_CHEAP
        basis, pacer = self.basis, Pacer(run.operator, cheap)
        if basis is None:
            return None
        if not basis.steps:
            self._take_first_steps(run, basis, pacer, tolerance_factor)
        while True:
            projected, gap = self._check(run, tolerance_factor, exact=False)
            if gap <= 0 and not self.problem.settings.inexact:
                projected, gap = self._check(run, tolerance_factor, exact=True)
            if gap <= 0 or basis.exhausted:
                self.certifier.require_stated_bound(run, basis)
                return self._shortest(run, projected, tolerance_factor)
            # μ only rises with the steps, so the residual at this μ errs on the high side.
            multiplier = projected.multiplier * run.unit
            watch = basis.watch(multiplier, gap, run.unit, pacer.patience(basis.steps, gap))
            yield Convergence("lanczos", basis.steps, gap, multiplier, projected.length)
            count = pacer.batch(basis.steps, gap, watch is not None)
            basis.extend(count, run.spare_products, watch)

    def _take_first_steps(
        self, run: Run, basis: LanczosBasis, pacer: Pacer, tolerance_factor: float
    ) -> None:
        """A small matrix takes a longer first batch, since its steps cost less than a check.

        A watch at the least possible μ, which is γ − ‖A‖, ends that batch if the problem is easy.
        """
        count, watch, statistics = pacer.batch(0, math.inf, False), None, run.operator.statistics
        if statistics is not None and not self.problem.settings.inexact:
            shift = max(run.gamma - statistics.row_sum, run.target.least_multiplier)
            gap = log_ratio(run.gamma, tolerance_factor * run.aim(shift, 0.0))
            if (patience := pacer.patience(0, gap)) > count:
                count, watch = patience, basis.watch(shift, gap, run.unit, patience)
        basis.extend(count, run.spare_products, watch)

    def _shortest(self, run: Run, projected: Projected, tolerance_factor: float) -> Projected:
        """Where μ ≈ 0, prefer the first step that converged.

        On a singular A, later steps find only rounding errors, and add null vectors to x.
        """
        if run.target.on_sphere or projected.multiplier * run.unit > run.rounding(100):
            return projected
        factor = self._matrix(run.unit).factor_near(0.0)
        (good,) = (factor.cg_residuals() <= 0.9 * tolerance_factor * run.rtol).nonzero()
        if not good.size:
            return projected
        early = shifted_solution(factor.leading(int(good[0]) + 1), 0.0, run.gamma / run.unit)
        return early._replace(interior=True) if early.length <= 1 else projected

    def _check(self, run: Run, tolerance_factor: float, exact: bool) -> tuple[Projected, float]:
        projected = self._project(run, tolerance_factor, exact)
        multiplier, residual = projected.multiplier * run.unit, self._residual(projected)
        if not exact:
            relative = run.relative(residual, multiplier)
            run.note("lanczos", multiplier, residual=relative, norm=run.radius * projected.length)
        return projected, log_ratio(residual, tolerance_factor * self._aim(run, projected))

    def _residual(self, projected: Projected) -> float:
        assert self.basis is not None
        return self.basis.betas.item(-1) * abs(projected.direction.item(-1)) * projected.length

    def _aim(self, run: Run, projected: Projected) -> float:
        return run.aim(projected.multiplier * run.unit, projected.length)

    def _matrix(self, unit: float) -> Tridiagonal:
        assert self.basis is not None
        return self.basis.matrix(unit)

    def _project(self, run: Run, tolerance_factor: float, exact: bool) -> Projected:
        """Solve the projected problem. Its multiplier is in the run's unit."""
        unit = run.unit
        matrix, gamma = self._matrix(unit), run.gamma / unit
        # ‖y‖ ≥ γ/(α₁ + μ), which bounds μ from below.
        guess = max(self._guess / unit, gamma - matrix.alphas.item(0))
        tolerance = max(1e-3 * run.rtol, 4 * EPS) if exact else _ROUGH
        point = hot_start(matrix, gamma, run.target.least_multiplier, guess, tolerance)
        allowed = _PROJECTED_SHARE * tolerance_factor * run.aim(point.multiplier * unit, 1.0)
        is_final, miss = exact and not self.problem.settings.inexact, abs(point.length - 1)
        # Stretching y to the boundary adds γ times the stretch to its residual.
        if not (point.interior or miss <= min(_ROUGH, allowed / run.gamma if is_final else 1.0)):
            point = refine(run, matrix, point, allowed)
        elif is_final:
            # As T + μI has a factor, (1, y) is the lowest eigenvector of B_α: rule 1 or 2 holds.
            run.count(iterations=1, eigensolves=1)
        self._guess = point.multiplier * unit
        return point

    def _assemble(
        self, run: Run, projected: Projected | None, multiplier: float, lowest: RitzPair | None
    ) -> Candidate:
        if lowest is not None:
            return self._assemble_hard(run, lowest)
        if projected is None or self.basis is None:
            return Candidate(None, 0.0, 0.0, Status.INTERIOR)
        space = self.space
        x = self.basis.combine(projected.direction)
        # Lost orthogonality leaves ‖V y‖ a little off ‖y‖.
        size = space.norm(x)
        if not math.isfinite(size):
            raise Halt(Status.NOT_FINITE)
        length = projected.length * size
        if projected.interior and length <= 1:
            return Candidate(space.divide(x, size), length, 0.0, Status.INTERIOR)
        harmful = abs(length - 1) > self._harmless_stretch(run, multiplier)
        if harmful and run.spare_products >= self._replay_cost:
            return self._slide(run, space.scale(x, projected.length), projected, multiplier)
        return Candidate(space.divide(x, size), 1.0, multiplier, Status.BOUNDARY)

    def _harmless_stretch(self, run: Run, multiplier: float) -> float:
        return 0.3 * run.aim(multiplier, 1.0) / run.gamma

    def _slide(self, run: Run, x: Array, projected: Projected, multiplier: float) -> Candidate:
        """Reach the boundary along dx/dμ, which adds only a second-order residual."""
        assert self.basis is not None
        unit, space = run.unit, self.space
        # The solution may be that of an earlier step.
        factor = self._matrix(unit).factor_near(multiplier / unit).leading(projected.direction.size)
        slope = factor.solve(projected.direction)
        rate = norm(slope) * projected.length / unit
        d = self.basis.combine(slope / norm(slope))
        tau = step_to_sphere(1 - space.dot(x, x), space.dot(x, d), space.dot(d, d)) or 0.0
        if multiplier - tau / rate >= run.target.least_multiplier:
            return run.candidate(
                space.axpy(tau, d, x), 1.0, multiplier - tau / rate, Status.BOUNDARY
            )
        x = space.axpy(multiplier * rate, d, x)
        return run.candidate(x, min(space.norm(x), 1.0), 0.0, Status.INTERIOR)

    def _assemble_hard(self, run: Run, lowest: RitzPair) -> Candidate:
        """x = p + τz at μ = −θ (Lemma 3.4).

        The basis already holds p: raising the shift only lowers the residual of its solution.
        """
        space, multiplier = self.space, -lowest.value
        z = self.certifier.probe.eigenvector(lowest)
        if self.basis is None or not self.basis.steps:
            return Candidate(space.copy(z), 1.0, multiplier, Status.HARD_CASE)
        factor = self._matrix(run.unit).factor_near(multiplier / run.unit)
        inner = shifted_solution(factor, multiplier, run.gamma / run.unit)
        p = space.scale(self.basis.combine(inner.direction), inner.length)
        p_p, p_z = space.fetch(space.dots(p, p, z)).tolist()
        tau = step_to_sphere(1 - p_p, p_z, 1.0) or 0.0
        return run.candidate(space.axpy(tau, z, p), 1.0, multiplier, Status.HARD_CASE)

    def directions(self, run: Run) -> list[Array]:
        """x and the lowest Ritz vector so far, as far as they cost no product."""
        vectors, lowest = [], self.certifier.lowest
        if self.basis and self.basis.steps and not self._replay_cost:
            matrix = self._matrix(run.unit)
            vectors.append(self.basis.combine(self._project(run, 1.0, exact=False).direction))
            vectors.append(self.basis.combine(matrix.eigenpairs(1)[1][:, 0]))
        if lowest and not self.certifier.probe.eigenvector_cost(lowest):
            vectors.append(self.space.copy(self.certifier.probe.eigenvector(lowest)))
        return vectors

    def present_point(self, run: Run) -> Candidate | None:
        return None if self._replay_cost else self.salvage(run)

    def salvage(self, run: Run) -> Candidate | None:
        """The best point that the work so far gives, within the products held back for it."""
        lowest = self.certifier.lowest
        spare = run.spare_products - self._replay_cost
        if spare < 0:
            return None
        if lowest is not None and self.certifier.probe.eigenvector_cost(lowest) <= spare:
            return self._assemble_hard(run, lowest)
        if self.basis is None or not self.basis.steps:
            return None
        projected = self._project(run, 1.0, exact=True)
        x = self.basis.combine(projected.direction)
        length = min(projected.length * self.space.norm(x), 1.0) if projected.interior else 1.0
        return run.candidate(x, length, projected.multiplier * run.unit, Status.BOUNDARY)


def _extend_to_boundary(run: Run, basis: LanczosBasis) -> None:
    """Until the solution in the Krylov space has converged, or lies on the boundary."""
    while not basis.exhausted:
        is_long = basis.steps >= _ENOUGH_STEPS
        if basis.steps:
            matrix, gamma = basis.matrix(run.unit), run.gamma / run.unit
            y = hot_start(matrix, gamma, 0.0, gamma - float(matrix.alphas[0]), 0.01)
            residual = basis.betas[-1] * abs(y.direction[-1]) * y.length
            target = run.aim(y.multiplier * run.unit, y.length) * (1.0 if is_long else 0.1)
            if residual <= target or (is_long and not y.interior):
                return
        least = 1 if is_long and run.space.on_host else _BATCH
        basis.extend(max(least, basis.steps // 16), run.spare_products)
