"""The subspace of a fit: the problem on V is min ‖R y + c‖² + μ‖S y‖², with nothing squared.

A step takes one product each with K, Kᵀ, L and Lᵀ. The small problem is in units in which ‖b‖ is 1,
and ‖K‖ and ‖M‖ are about 1. It is convex, so no probe is needed. On a sphere whose μ is negative it
stalls, and the subspace of a quadratic takes over.
"""

from __future__ import annotations

import math

import numpy as np

from ..._backends.vectors.space import Array
from ..._projected.stacked import StackedFit, StackedSolution
from ..._projected.tridiagonal import EPS, norm
from ..._result import Halt, Status
from ..._trs.candidate import Candidate, Duals
from ..._trs.fit.least_misfit import CUTOFF
from ..._trs.fit.optimality import FitOptimality
from ..._trs.fit.problem import NULL_ROUNDINGS, FitProblem, region_rounding
from ..._trs.run import Run
from .fit_aims import Aims, finite
from .qr_basis import FactorImages, QRBasis
from .record import LONGEST_REST, PATIENCE, Record
from .subspace import Residual, Subspace

#: The sizes of the basis: as a rule, and for a short x or after a stall.
_USUAL, _WHOLE = 8, 128
# An impatient iteration gives way to Golub-Kahan if μ is still 0 after so many steps.
_STEPS_WITH_NO_MULTIPLIER = 256


class FitSubspace(Subspace):
    problem: FitProblem
    #: The last small problem, and the norm of the last solution whose residual was formed.
    _fit: StackedFit
    _norm: float

    def __init__(self, optimality: FitOptimality, held: int, is_patient: bool = True) -> None:
        super().__init__(problem := optimality.problem, held)
        self._optimality, self._aims, self._is_patient = optimality, Aims(problem), is_patient
        self._metric, self._L = problem.metric, problem.metric.factor if problem.metric else None
        self.basis = QRBasis(
            problem.operator, problem.left, self._metric, self._L, problem.metric_unit
        )
        spaces = [self.space, problem.operator.pair.range]
        spaces += [self._L.pair.range if self._L else self.space] if self._metric else []
        lengths = [self.space.ranks.largest(space.vector_bytes) for space in spaces]
        #: The work space that a direction takes with its images, in vectors.
        self._vectors_each = sum(lengths) / lengths[0]
        # A preconditioner tends to leave a few outlying eigenvalues, which the basis should hold.
        usual = 2 * _USUAL if held else _USUAL
        self._reserve(_WHOLE if self.space.size <= _WHOLE else usual, self._vectors_each)
        #: The unit of KᵀK, and the lowest eigenvalue of KᵀK + μM that has been met.
        self._unit, self._curvature = 1.0, math.inf
        #: The last solution, and the weights of the last two.
        self._found: StackedSolution | None = None
        self._solutions: list[np.ndarray] = []
        #: The last solution's dual vectors, if they have served a proof already.
        self._duals: Duals | None = None
        #: A likely lower bound on the misfit of any x, and by how much the true misfit was last
        #: seen to lie above the projected one. Both are over ‖b‖.
        self._least = self._drift = 0.0

    def __len__(self) -> int:
        return len(self.basis)

    def first_direction(self, run: Run) -> Array:
        return self.space.copy(self.problem.g_direction)

    def guessed_directions(self) -> list[Array]:
        return self.problem.guessed_directions()

    def expand(self, vector: Array) -> bool:
        return self.basis.append(vector)

    # The small problem

    def solve(self, run: Run, tolerance_factor: float) -> None:
        problem, operator, eps = self.problem, self.problem.operator, self.problem.resolution
        R, c, S = self.basis.matrices()
        operator.observe_norm(norm(R[:, -1]) ** 2)
        self._unit = math.ldexp(1.0, math.frexp(operator.norm_seen)[1] // 2 * 2)
        cutoffs = CUTOFF * eps * math.sqrt(operator.norm_seen / self._unit), self._null_level
        is_root = problem.metric is not None and self._L is None
        self._fit = StackedFit(R / math.sqrt(self._unit), c, S, cutoffs, is_root)
        self._found = found = run.target.settle(self, run)
        run.count(eigensolves=1)
        if run.target.radius is None:
            size = norm(found.roughness if found.multiplier < math.inf else found.y)
            run.set_radius((size or norm(found.y) or 1.0) * self._x_unit)
        self.multiplier, self._duals = found.multiplier * self._unit, None
        self.length = norm(found.y) * (self._x_unit / run.radius)
        self._solutions = [*self._solutions[-1:], found.y]

    def within_radius(self, run: Run) -> StackedSolution:
        radius, tolerance = run.radius / self._x_unit, _tolerance(run)
        # Aim inside by what rounding may add to the measured norm.
        blur = region_rounding(self._metric, self._last_length / radius) if self._metric else 0.0
        margin = max(min(blur, run.rtol / 4), 2 * tolerance) if self._metric else 0.0
        return self._fit.for_radius(radius * (1 - margin), self.multiplier / self._unit, tolerance)

    def within_noise(self, run: Run, noise: float) -> StackedSolution:
        noise /= self.problem.b_norm
        aim = (
            noise * (1 - run.rtol / 2) - 5 * self.space.eps * (self._last_length + 1) - self._drift
        )
        guess = self.multiplier / self._unit
        found = self._fit.for_noise(max(aim, noise / 2), guess, _tolerance(run))
        is_null = norm(found.roughness) <= self._null_level * norm(found.y)
        if is_null and norm(found.misfit) <= noise:
            return found._replace(multiplier=math.inf)
        return found

    def with_multiplier(self, run: Run, multiplier: float) -> StackedSolution:
        return self._fit.at(multiplier * self.problem.metric_unit / self._unit)

    @property
    def _last_length(self) -> float:
        return norm(self._solutions[-1]) if self._solutions else 0.0

    @property
    def _null_level(self) -> float:
        """A unit vector whose norm in the metric is below this is in its null space."""
        level = NULL_ROUNDINGS / 4 * self.space.eps
        if self._metric is None:
            return level
        return math.sqrt(self._metric.norm_proved * (level * level if self._L else level))

    @property
    def _x_unit(self) -> float:
        return self.problem.b_norm / math.sqrt(self._unit)

    # Convergence

    def residual(
        self, run: Run, record: Record, tolerance_factor: float, is_preconditioned: bool
    ) -> Residual:
        found, aims = self._found, self._aims
        assert found is not None
        can_fill, is_whole = self.capacity >= self.space.size, len(self) == self.space.size
        if found.multiplier == math.inf and (is_whole or not can_fill):
            return Residual(None, 0.0, 0.0, True)
        if not record.steps:
            self._start_afresh()
        vector, size = self._gradient(run, found)
        record.add(size, norm(found.y), misfit := norm(found.misfit))
        self._norm = norm(found.roughness) * self._x_unit
        self.note(run, size)
        stationary = tolerance_factor * aims.stationary(found, self._unit)
        if self.problem.settings.inexact:
            return Residual(vector, size, stationary, size <= stationary or is_whole)
        if size <= stationary or not record.steps % _USUAL:
            self._curvature = min(self._curvature, self._lowest(found)[0])
        # misfit² − least² is at most size²/λ, for a λ that is known or for one that is likely.
        allowed = tolerance_factor * aims.allowed_excess(found, run.target.noise)
        by_known = allowed * math.sqrt(aims.known_curvature(found))
        by_likely = allowed * math.sqrt(aims.likely_curvature(found, self._curvature))
        aim = max(min(stationary, by_known), aims.negligible(found))
        has_converged = (
            size <= aim
            or is_whole
            or aims.is_all_rounding(record, found)
            or aims.is_coarse(run, record, found)
        )
        # With a preconditioner or a whole basis, rounding is soon reached if it can be.
        is_quick = (can_fill or is_preconditioned) and record.idle < _USUAL
        if not (has_converged or is_quick) and size <= min(stationary, by_likely):
            has_converged = self._is_proved(run, found, size, allowed, self._cold_steps(record))
        self._least = math.sqrt(max(misfit * misfit - min(allowed, misfit) ** 2, 0.0))
        return Residual(vector, size, aim, has_converged)

    def note(self, run: Run, size: float) -> None:
        relative = size * math.sqrt(self._unit) / self.problem.first_entry
        run.note("search", self.multiplier, residual=relative, norm=self._norm)

    def _start_afresh(self) -> None:
        self._curvature = math.inf
        if self._metric and (excess := self._optimality.duality.excess):
            excess.start_afresh()

    def _cold_steps(self, record: Record) -> int:
        """A proof's budget goes by the steps from a gradient of 1, some of which a guess spares."""
        first, last = record.residuals[0], record.residuals[-1]
        if self.problem.start is None or not last < 1:
            return record.steps
        return math.ceil(
            record.steps * max(-math.log(last) / max(math.log(first / last), 1.0), 1.0)
        )

    def _is_proved(
        self, run: Run, found: StackedSolution, size: float, allowed: float, steps: int
    ) -> bool:
        """Whether the certificate shows now that √(misfit² − least²) is within ``allowed``."""
        duality = self._optimality.duality
        fit, excess = duality.fit, duality.excess
        multiplier = self.multiplier / fit.multiplier_unit
        size *= fit.b_norm * math.sqrt(self._unit) / fit.K_unit
        if excess is None or run.spare_products < 2 or not excess.is_due(size, multiplier, steps):
            return False
        duals = self._dual_vectors(found, self.basis.V.combine(found.y))
        at, spare = fit.iterate(*duals), (allowed * fit.b_norm) ** 2 / 2
        if is_proved := duality.proves(run, at, multiplier, spare, steps):
            self._duals = duals
        return is_proved

    def _dual_vectors(self, found: StackedSolution, x: Array) -> Duals:
        """``x`` is V y."""
        fit, images = self._optimality.duality.fit, self.basis.M
        factor = self._x_unit / fit.unit
        y = roughness = x * factor
        if isinstance(images, FactorImages):
            roughness = images.combine(found.roughness * factor)
        elif self._metric:
            weights = self.basis.V.weights @ found.y * factor
            roughness = self.space.combine(*images.gradient(weights, found.roughness))
        return Duals(y, self.basis.K.combine(found.misfit * fit.b_norm), roughness)

    def _gradient(self, run: Run, found: StackedSolution) -> tuple[Array, float]:
        """The direction of r = Kᵀ(Kx − b) + μMx, and ‖r‖."""
        if run.spare_products < 1:
            raise Halt(Status.MAX_MATVECS)
        misfit, multiplier = norm(found.misfit), finite(found.multiplier)
        terms = [self.basis.K.pull_back(found.misfit / (misfit or 1.0))]
        weights = [misfit / math.sqrt(self._unit)]
        if multiplier:
            # K and L may lend the same buffer.
            terms = [self.space.copy(terms[0])] if self.problem.operator.lends else terms
            factors, images = self.basis.M.gradient(self.basis.V.weights @ found.y, found.roughness)
            weights, terms = weights + [multiplier * f for f in factors], terms + images
        scale = (misfit + multiplier * norm(found.roughness)) or 1.0
        vector, size = self.space.combine_dots([weight / scale for weight in weights], terms)
        if not math.isfinite(residual := float(size[0])):
            raise Halt(Status.NOT_FINITE)
        return self.space.divide(vector, residual), residual * scale

    def _lowest(self, found: StackedSolution) -> tuple[float, np.ndarray]:
        return self._fit.lowest_pair(finite(found.multiplier))

    def require_progress(self, run: Run, record: Record, is_preconditioned: bool) -> None:
        if not (self._is_patient or self.multiplier or record.steps < _STEPS_WITH_NO_MULTIPLIER):
            raise Halt(Status.STALLED)
        n, capacity = self.space.size, self.capacity
        rest = min(n, LONGEST_REST) if is_preconditioned else record.best_at + n
        if record.idle > PATIENCE + rest:
            # Restarts forget what an ill-conditioned K needs remembered.
            self._reserve(_WHOLE, self._vectors_each)
            if self.capacity <= capacity:
                raise Halt(Status.STALLED)
            record.reset()

    def spectrum(self, run: Run) -> tuple[float, np.ndarray]:
        """A preconditioner needs a μ that is neither lost in KᵀK nor drowns it."""
        shift = min(max(self.multiplier, run.rounding(100)), self._unit / (100 * self.space.eps))
        lowest = self._curvature * self._unit - self.multiplier if self._curvature < math.inf else 0
        return shift, np.array([max(lowest, 0.0) / run.unit])

    def restart(self, run: Run) -> None:
        """Keep x, the last x for the rate of CG, dx/dμ, and the direction of least curvature."""
        if self._found is None or self._found.y.size != len(self):
            self.solve(run, 1.0)
        found, before = self._found, np.zeros(len(self))
        assert found is not None
        if len(self._solutions) > 1 and self._solutions[0].size <= len(self):
            before[: self._solutions[0].size] = self._solutions[0]
        kept = [found.y, found.y - before, found.tangent, self._lowest(found)[1]]
        columns = self.basis.restart(np.stack(kept[: self.capacity - 1], axis=1))
        self._solutions, self._found = [columns[:, 0]], None

    def refresh(self, run: Run) -> None:
        self.basis.refresh()
        self._solutions, self._found = [], None

    # The candidate

    def candidate(self, run: Run) -> Candidate:
        """With a metric, x is not stretched to the boundary: that would move its null part too."""
        found, multiplier = self._found, self.multiplier
        assert found is not None
        if run.target.on_sphere and not multiplier:
            raise Halt(Status.STALLED)
        status = Status.BOUNDARY if 0 < multiplier < math.inf else Status.INTERIOR
        if not (size := norm(found.y)):
            duals = self._dual_vectors(found, self.space.zeros())
            return Candidate(None, 0.0, multiplier, status, duals)
        x = self.basis.V.combine(found.y / size)
        duals = self._duals or self._dual_vectors(found, x * size)
        stretch = self.space.norm(x)
        direction, length = self.space.divide(x, stretch), stretch * size * self._x_unit
        if run.target.radius is None and status is Status.BOUNDARY:
            region_norm = self._metric.norm(direction) if self._metric else 1.0
            run.set_radius(region_norm * length or run.radius)
        length /= run.radius
        if self._metric is None:
            length = 1.0 if multiplier else min(length, 1.0)
        return Candidate(direction, length, multiplier, status, duals)

    def reconsider(self, run: Run, point: Candidate, last: bool) -> None:
        noise, misfit, b_norm = run.target.noise, point.misfit, self.problem.b_norm
        if noise is None or self._found is None:
            return
        size = math.sqrt(run.operator.norm_seen) * run.radius * point.length + b_norm
        within_rounding = not point.multiplier or noise < 20 * self.space.eps * size
        is_out_of_reach = self._least * b_norm > noise and not point.multiplier
        if misfit > noise and (is_out_of_reach or (last and within_rounding)):
            raise Halt(Status.INFEASIBLE, f"The least misfit is {misfit:.6g}.")
        self._drift = max(misfit / b_norm - norm(self._found.misfit), 0.0)


def _tolerance(run: Run) -> float:
    """For the small problem's constraint."""
    return max(1e-3 * run.rtol, 8 * EPS)
