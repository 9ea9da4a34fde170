"""A fit with a metric: a search space that grows by the gradient of ‖Kx − b‖² + μ·xᵀMx.

This is the generalised Krylov method of Lampe, Reichel and Voss (Linear Algebra Appl. 436, 2012),
restarted. A step takes one product each with K, Kᵀ, L and Lᵀ, and finds μ anew. The small problem
is in units in which ‖b‖ is 1, and ‖K‖ and ‖M‖ are about 1.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ..._backends.vectors.space import Array
from ..._preconditioners.inverse import Builder
from ..._projected.stacked import StackedFit, StackedSolution
from ..._projected.tridiagonal import EPS, norm
from ..._result import Halt, Status
from ..._trs.candidate import Candidate
from ..._trs.fit.conditions import NULL_ROUNDINGS, region_rounding
from ..._trs.fit.excess import ExcessProof
from ..._trs.fit.problem import BoundedCandidate, FitProblem, misfit_of
from ..._trs.run import Run
from ..._trs.steps import Convergence, Steps, log_ratio
from ..method import Method, SetUp
from ..shifted_inverse import ShiftedInverse
from .fit_aims import CUTOFF, Targets, finite
from .old_factoring import FIRST_REVIEW, factor_that_pays
from .qr_basis import FittingSpace
from .quadratic import OTHER_VECTORS, Start
from .record import PATIENCE, Record

#: The sizes of the basis: at least, as a rule, and for a short x or after a stall.
_SMALLEST, _USUAL, _LARGEST = 3, 8, 128


class GeneralFormMethod(Method):
    """The problem is convex, so no probe is needed. It stalls on a sphere whose μ is negative."""

    problem: FitProblem

    def __init__(
        self,
        problem: FitProblem,
        builder: Builder | None,
        start: Start,
        is_patient: bool = True,
        targets: Targets | None = None,
    ) -> None:
        """Unless it ``is_patient``, it stalls where μ has stayed 0 for long."""
        super().__init__(problem)
        self._is_patient, self._targets = is_patient, targets or Targets(problem)
        assert problem.metric is not None
        self._metric, self._seeds = problem.metric, start.vectors
        self.inverse = (
            ShiftedInverse(builder, self.certifier, start.multiplier) if builder else None
        )
        self._held, self._booked = OTHER_VECTORS + (builder.vectors if builder else 0), 0
        metric = problem.metric
        self.basis = FittingSpace(
            problem.operator, problem.left, metric, metric.factor, metric.unit
        )
        self._reserve(_LARGEST if self.space.size <= _LARGEST else _USUAL)
        #: The unit of KᵀK, and the last μ in the problem's own units.
        self._unit, self._multiplier = 1.0, max(start.multiplier, 0.0)
        #: The last small problem, and its last two solutions.
        self._fit: StackedFit | None = None
        self._solutions: list[np.ndarray] = []
        self._found: StackedSolution | None = None
        #: By how much the true misfit was last seen to lie above the projected one, over ‖b‖.
        self._drift = 0.0
        self._steps, self._next_review = 0, FIRST_REVIEW

    def _reserve(self, wanted: int) -> None:
        """Book work space for as many directions as fit, each with its two images."""
        workspace, ranks, L = self.problem.workspace, self.space.ranks, self._metric.factor
        spaces = self.space, self.problem.operator.pair.range, L.pair.range if L else self.space
        lengths = [ranks.largest(space.vector_bytes) for space in spaces]
        each = sum(lengths) / lengths[0]
        workspace.take(-self._booked)
        room = workspace.room_for(math.ceil(each * wanted) + self._held) - self._held
        self._size = max(int(room / each), _SMALLEST)
        self._booked = max(math.ceil(each * self._size) + self._held - 12, 0)
        workspace.take(self._booked)

    @property
    def preconditioner(self) -> SetUp | None:
        return self.inverse.set_up if self.inverse else None

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        problem = self.problem
        if not problem.first_entry:
            if problem.noise is not None:
                raise Halt(Status.INFEASIBLE, "Kᵀb is zero.")
            if problem.settings.equality:
                raise Halt(Status.STALLED)
            return BoundedCandidate(None, 0.0, 0.0, Status.INTERIOR, least_misfit=problem.b_norm)
        if attempt and run.spare_products > len(self.basis):
            self.basis.refresh()
            self._solutions = []
        if not len(self.basis):
            self._seeds.insert(0, self.space.copy(problem.g_direction))
        while self._seeds:
            self._append(run, self._seeds.pop(0))
        found, least = yield from self._converge(run, tolerance_factor)
        if problem.settings.equality and not found.multiplier:
            raise Halt(Status.STALLED)
        return self._point(run, found, least)

    def salvage(self, run: Run) -> Candidate | None:
        return self._point(run, self._project(run), 0.0) if len(self.basis) else None

    hand_over = salvage

    def reconsider(self, run: Run, point: Candidate, last: bool) -> None:
        noise, misfit = self.problem.noise, misfit_of(point)
        if noise is None or self._found is None:
            return
        size = math.sqrt(run.operator.norm_seen) * run.radius * point.length + self.problem.b_norm
        within_rounding = not point.multiplier or noise < 20 * self.space.eps * size
        is_proved = isinstance(point, BoundedCandidate) and point.least_misfit > noise
        if misfit > noise and ((is_proved and not point.multiplier) or (last and within_rounding)):
            raise Halt(Status.INFEASIBLE, f"The least misfit is {misfit:.6g}.")
        self._drift = max(misfit / self.problem.b_norm - norm(self._found.misfit), 0.0)

    def _converge(self, run: Run, tolerance_factor: float) -> Steps[tuple[StackedSolution, float]]:
        """The solution, and a lower bound on the misfit in its ball, over ‖b‖."""
        record, curvature = Record(), math.inf
        targets, proof = self._targets, ExcessProof(self.problem)
        while True:
            found = self._project(run)
            can_fill = self._size >= self.space.size
            is_whole = len(self.basis) == self.space.size
            if found.multiplier == math.inf and (is_whole or not can_fill):
                return found, 0.0
            vector, residual = self._gradient(run, found)
            record.add(residual, norm(found.y), norm(found.misfit))
            self._note(run, found, residual)
            stationary = tolerance_factor * targets.stationary(found, self._unit)
            if residual <= stationary or not record.steps % _USUAL:
                curvature = min(curvature, self._lowest(found)[0])
            # ``excess`` is a proved bound on √(misfit² − least²), and ``guess`` a likely one.
            allowed, negligible = (
                tolerance_factor * targets.allowed_excess(found),
                targets.negligible(found),
            )
            known, likely = (
                targets.known_curvature(found),
                targets.likely_curvature(found, curvature),
            )
            excess, guess = residual / math.sqrt(known), residual / math.sqrt(likely)
            if targets.is_coarse(run, record, found):
                return found, _least_misfit(found, guess)
            if residual <= stationary and guess <= allowed < excess and not is_whole:
                state = found.multiplier, self._unit, record.steps
                # With a preconditioner or a whole basis, rounding is soon reached if it can be.
                is_quick = (can_fill or self.inverse) and record.idle < _USUAL
                if not targets.needs_proof:
                    excess = guess
                elif not is_quick and proof.is_due(residual, found.multiplier, record.steps):
                    report = partial(self._note, run, found, residual)
                    excess = proof.root(
                        run, (vector, residual), *state, (allowed, negligible), report
                    )
            if residual <= stationary and excess <= allowed:
                return found, _least_misfit(found, excess)
            if residual <= negligible or is_whole or targets.is_all_rounding(record, found):
                return found, norm(found.misfit)
            target = max(min(stationary, allowed * math.sqrt(known)), negligible)
            self._review(run, record, found)
            gap, length = log_ratio(residual, target), self._length(run, found)
            yield Convergence("search", record.steps, gap, self._multiplier, length)
            if self.inverse:
                lowest = max(curvature - found.multiplier, 0.0) if curvature < math.inf else 0.0
                values = np.array([lowest * self._unit / run.unit])
                self.inverse.follow(run, self._shift(run), values, record.residuals, target)
            # Where the preconditioner adds nothing new, the gradient itself does.
            grown = self.inverse and self._append(run, self.inverse.apply(run, vector))
            if not (grown or self._append(run, vector)):
                # The gradient is orthogonal to V, so it was all rounding.
                found = self._project(run)
                return found, norm(found.misfit)
            del vector

    def _review(self, run: Run, record: Record, found: StackedSolution) -> None:
        """Give a slow search a factor if that pays, and a stalled one a larger basis."""
        self._steps += 1
        if self._steps == self._next_review and not self.inverse:
            if not (found.multiplier or self._is_patient):
                raise Halt(Status.STALLED)
            self._next_review *= 2
            if builder := factor_that_pays(run, self.problem, self._steps):
                self.inverse = ShiftedInverse(builder, self.certifier, -math.inf)
                record.reset()
        n, size = self.space.size, self._size
        if record.idle > PATIENCE + (min(n, 1000) if self.inverse else record.best_at + n):
            # Restarts forget what an ill-conditioned K needs remembered.
            self._reserve(_LARGEST)
            if self._size <= size:
                raise Halt(Status.STALLED)
            record.reset()

    def _shift(self, run: Run) -> float:
        """μ for a preconditioner, which needs one that is neither lost in KᵀK nor drowns it."""
        return min(max(self._multiplier, run.rounding(100)), self._unit / (100 * self.space.eps))

    def _project(self, run: Run) -> StackedSolution:
        problem, operator, eps = self.problem, self.problem.operator, self.space.eps
        R, c, S = self.basis.matrices()
        operator.observe_norm(max(norm(R[:, -1]), problem.first_entry) ** 2)
        self._unit = math.ldexp(1.0, math.frexp(operator.norm_seen)[1] // 2 * 2)
        cutoffs = CUTOFF * eps * math.sqrt(operator.norm_seen / self._unit), self._null_level
        self._fit = StackedFit(
            R / math.sqrt(self._unit), c, S, cutoffs, self._metric.factor is None
        )
        found = self._solve_small(run, self._fit)
        run.count(eigensolves=1)
        self._found, self._multiplier = found, found.multiplier * self._unit
        self._solutions = [*self._solutions[-1:], found.y]
        return found

    def _solve_small(self, run: Run, fit: StackedFit) -> StackedSolution:
        guess, tolerance = self._multiplier / self._unit, max(1e-3 * run.rtol, 8 * EPS)
        length = norm(self._solutions[-1]) if self._solutions else 0.0
        if self.problem.noise is None:
            radius = run.radius / self._x_unit
            # Aim inside by what rounding may add to the measured norm.
            blur = region_rounding(self._metric, length / radius)
            margin = max(min(blur, run.rtol / 4), 2 * tolerance)
            return fit.for_radius(radius * (1 - margin), guess, tolerance)
        noise = self.problem.noise / self.problem.b_norm
        aim = noise * (1 - run.rtol / 2) - 5 * self.space.eps * (length + 1) - self._drift
        found = fit.for_noise(max(aim, noise / 2), guess, tolerance)
        size, length = norm(found.roughness), norm(found.y)
        if size <= self._null_level * length and norm(found.misfit) <= noise:
            found, size = found._replace(multiplier=math.inf), length
        run.set_radius((size or length or 1.0) * self._x_unit)
        return found

    @property
    def _null_level(self) -> float:
        """A unit vector whose norm in the metric is below this is in its null space."""
        level = NULL_ROUNDINGS / 4 * self.space.eps
        return math.sqrt(
            self._metric.norm_proved * (level * level if self._metric.factor else level)
        )

    @property
    def _x_unit(self) -> float:
        return self.problem.b_norm / math.sqrt(self._unit)

    def _length(self, run: Run, found: StackedSolution) -> float:
        """‖x‖ in radii."""
        return norm(found.y) * (self._x_unit / run.radius)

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
        assert self._fit is not None
        return self._fit.lowest_pair(finite(found.multiplier))

    def _note(self, run: Run, found: StackedSolution, residual: float) -> None:
        relative = residual * math.sqrt(self._unit) / self.problem.first_entry
        size = norm(found.roughness) * self._x_unit
        run.note("search", self._multiplier, residual=relative, norm=size)
        run.count(iterations=1)

    def _append(self, run: Run, vector: Array) -> bool:
        if run.spare_products < 1:
            raise Halt(Status.MAX_MATVECS)
        if len(self.basis) >= self._size:
            self._restart(run)
        return self.basis.append(vector)

    def _restart(self, run: Run) -> None:
        """Keep x, the last x for the rate of CG, dx/dμ, and the direction of least curvature."""
        found, size = self._found, len(self.basis)
        if found is None or found.y.size != size:
            found = self._project(run)
        before = np.zeros(size)
        if len(self._solutions) > 1 and self._solutions[0].size <= size:
            before[: self._solutions[0].size] = self._solutions[0]
        kept = [found.y, found.y - before, found.tangent, self._lowest(found)[1]]
        columns = self.basis.restart(np.stack(kept[: self._size - 1], axis=1))
        self._solutions, self._found = [columns[:, 0]], None

    def _point(self, run: Run, found: StackedSolution, least: float) -> Candidate:
        """x as it is. To stretch it to the boundary would move its part in M's null space too."""
        status = Status.BOUNDARY if 0 < found.multiplier < math.inf else Status.INTERIOR
        size, least = norm(found.y), least * self.problem.b_norm
        if not size:
            return BoundedCandidate(None, 0.0, self._multiplier, status, least_misfit=least)
        x = self.basis.V.combine(found.y / size)
        stretch = self.space.norm(x)
        direction = self.space.divide(x, stretch)
        if self.problem.noise is not None and status is Status.BOUNDARY:
            run.set_radius(
                self._metric.norm(direction) * stretch * size * self._x_unit or run.radius
            )
        length = stretch * self._length(run, found)
        return BoundedCandidate(direction, length, self._multiplier, status, least_misfit=least)


def _least_misfit(found: StackedSolution, excess: float) -> float:
    return math.sqrt(max(norm(found.misfit) ** 2 - excess * excess, 0.0))
