"""The preconditioned method: a small search space that grows by the preconditioned residual.

The region keeps its shape. Nothing is computed twice, so products need not repeat to the bit.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._backends.vectors.space import Array, Product
from ..._preconditioners.inverse import Builder
from ..._projected.hot_start import Projected
from ..._projected.spectral import solve_diagonal
from ..._result import Halt, Status, Unrepeatable
from ..._trs.candidate import Candidate
from ..._trs.certificate.cg_probe import NotDefinite
from ..._trs.certificate.proof import Claim, Proof
from ..._trs.problem import Problem
from ..._trs.run import Run
from ..._trs.steps import Convergence, Steps, log_ratio
from ..method import Method, SetUp
from ..shifted_inverse import ShiftedInverse
from .gram_basis import SearchSpace
from .ritz import RitzPairs, euclidean_pairs, ritz_pairs

#: The search space has at most this many vectors, each with its image.
LARGEST = 12
#: Vectors beside those: g, x, the residual, its preconditioned form, and two for the probe.
OTHER_VECTORS = 6
_SMALLEST, _RITZ_KEPT, _LARGEST_WHOLE = 3, 3, 100
# Iterations without the residual halving after which a search has stalled. CG may rest for
# up to n more, and with a preconditioner is given at most the second count for that.
_PATIENCE, _LONGEST_REST = 60, 1000
_START_STREAM, _CORRECTIONS = 7, 3


class Start(NamedTuple):
    """What an earlier method has found: vectors, which the search takes over, and a multiplier."""

    vectors: list[Array]
    multiplier: float = -math.inf


class SearchMethod(Method):
    def __init__(self, problem: Problem, builder: Builder | None, start: Start) -> None:
        super().__init__(problem)
        self._seeds = start.vectors
        self.inverse = (
            ShiftedInverse(builder, self.certifier, start.multiplier) if builder else None
        )
        self.basis = self._new_basis()
        self._reserve(2 if self.basis.M is None else 3, builder.vectors if builder else 0)
        self._multiplier = max(start.multiplier, 0.0)
        #: The weights of the last two solutions, and the Ritz pairs of the last.
        self._solutions: list[np.ndarray] = []
        self._pairs = RitzPairs(np.empty(0), np.empty((0, 0)))
        #: Whether a probe has found curvature that the search from g had missed, at this radius.
        self._was_refuted = False
        #: Its own iterations in this attempt. The run counts those of its rivals too.
        self._steps = 0

    def _new_basis(self) -> SearchSpace:
        problem = self.problem
        return SearchSpace(problem.operator, problem.g_direction, problem.asymmetry, problem.metric)

    def _reserve(self, copies: int, held: int) -> None:
        """Book work space for as many directions as fit, each with ``copies`` vectors."""
        workspace, fixed = self.problem.workspace, OTHER_VECTORS + held
        # With a metric no Lanczos run follows, so a short problem is given a whole basis.
        whole = self.basis.M is not None and self.space.size <= _LARGEST_WHOLE
        wanted = max(self.space.size + 1, LARGEST) if whole else LARGEST
        self._size = max((workspace.room_for(copies * wanted + fixed) - fixed) // copies, _SMALLEST)
        self._booked = max(copies * self._size + fixed - 12, 0)
        workspace.take(self._booked)

    def release(self) -> None:
        """Give back its work space. It cannot go on afterwards."""
        self.certifier.drop_probe()
        self.problem.workspace.take(-self._booked)
        self.basis, self.inverse, self._booked = self._new_basis(), None, 0

    @property
    def preconditioner(self) -> SetUp | None:
        return self.inverse.set_up if self.inverse else None

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        if attempt and 0 < len(self.basis) * run.operator.check_cost < run.spare_products:
            self._restart(run)
            self.basis.refresh()
            self._solutions = []
        self._was_refuted &= attempt > 0
        self._start(run)
        self._steps = 0
        # With g = 0 only the probe can find a direction.
        probes = self.problem.settings.certify or not run.gamma
        while True:
            projected, hard = yield from self._converge(run, tolerance_factor)
            lower = (yield from self._refute(run, self._claim(run, projected))) if probes else None
            if lower is None:
                if len(self.basis) != projected.direction.size:
                    projected, hard = self._project(run, tolerance_factor)
                return self._point(run, projected, hard or self._was_refuted)
            self._was_refuted = True
            if not self._append(run, lower):
                raise Halt(Status.STALLED)

    def certify(self, run: Run, claim: Claim) -> Steps[Proof | None]:
        # A factorisation may prove the claim with no probe.
        if self.inverse and not self.certifier.proof(run, claim):
            self.inverse.require(claim.multiplier)
        if (lower := (yield from self._refute(run, claim))) is not None:
            self._seeds.append(lower)
        return self.certifier.proof(run, claim)

    def salvage(self, run: Run) -> Candidate | None:
        return self._point(run, *self._project(run, 1.0)) if len(self.basis) else None

    hand_over = salvage

    def _start(self, run: Run) -> None:
        if not len(self.basis):
            if not run.operator.norm_seen:
                run.prove_norm()
            space, seed = self.space, self.problem.settings.seed
            self._seeds.append(
                space.copy(self.basis.g)
                if run.gamma
                else space.random_direction(seed, _START_STREAM)
            )
        while self._seeds:
            self._append(run, self._seeds.pop(0))

    def _converge(self, run: Run, tolerance_factor: float) -> Steps[tuple[Projected, bool]]:
        """Append the preconditioned residual of the projected solution, until that is small."""
        residuals: list[float] = []
        best, best_at, inverse = math.inf, 0, self.inverse
        # A few times n is more than Lanczos would take, which is left half of the products.
        most = min(4 * (self.space.size + _PATIENCE), max(run.limit / 2, _LONGEST_REST))
        while True:
            projected, hard = self._project(run, tolerance_factor)
            multiplier, length = projected.multiplier * run.unit, projected.length
            self._multiplier, norm = multiplier, self._norm(projected)
            self._solutions = [*self._solutions[-1:], projected.direction]
            # r = A V y + μ M V y + g, relative to the last one so that its squares stay in range.
            scale = residuals[-1] if residuals else max(run.unit * norm, run.gamma) or 1.0
            vector, size = self.basis.residual(
                projected.direction * (length / scale), multiplier, run.gamma / scale
            )
            residual, target = size * scale, tolerance_factor * self._target(run, projected)
            relative = run.relative(residual, multiplier)
            run.note("search", multiplier, residual=relative, norm=run.radius * length)
            run.count(iterations=1)
            self._steps += 1
            residuals.append(residual)
            if residual < best / 2:
                best, best_at = residual, len(residuals)
            idle, steps = len(residuals) - best_at, self._steps
            stalled = idle > 2 * LARGEST and idle > self._patience(run, best, best_at)
            if residual <= target or (stalled and residual <= run.rounding(100, multiplier) * norm):
                return projected, hard
            if stalled or (inverse and steps > most):
                raise Halt(Status.STALLED)
            yield Convergence("search", steps, log_ratio(residual, target), multiplier, norm)
            if inverse:
                inverse.follow(run, multiplier, self._pairs.values, residuals, target)
            # Where the preconditioner adds nothing new, the residual itself does.
            grown = inverse and self._append(run, self._precondition(run, vector))
            if not (grown or self._append(run, vector)):
                return self._project(run, tolerance_factor)
            del vector

    def _patience(self, run: Run, best: float, best_at: int) -> float:
        if best <= run.rounding(100) * min(run.gamma / (run.operator.norm_seen or 1.0), 1.0):
            return 0
        if self.inverse is None:
            return _PATIENCE + best_at + 20 * self.space.size
        return _PATIENCE + min(self.space.size, _LONGEST_REST)

    def _precondition(self, run: Run, vector: Array) -> Array:
        assert self.inverse is not None
        return self.inverse.apply(run, vector)

    def _append(self, run: Run, vector: Array) -> bool:
        if run.spare_products < run.operator.check_cost:
            raise Halt(Status.MAX_MATVECS)
        if len(self.basis) >= self._size:
            self._restart(run)
        return self.basis.append(vector)

    def _restart(self, run: Run) -> None:
        """Keep x, the lowest Ritz vectors, and the last x, which keeps the rate of CG."""
        size, solutions, pairs = len(self.basis), self._solutions[::-1], self._pairs
        if not (solutions and solutions[0].size == size == len(pairs.columns)):
            pairs = self._ritz_pairs(run)
        count = min(_RITZ_KEPT, (self._size - _SMALLEST) // 2) + 2 - len(solutions)
        kept = np.hstack([np.zeros((size, len(solutions))), pairs.columns[:, :count]])
        for j, weights in enumerate(solutions):
            kept[: weights.size, j] = weights
        first = self.basis.restart(kept)
        self._solutions = [first] if solutions else []
        self._pairs = RitzPairs(pairs.values, pairs.columns[:0])

    def _ritz_pairs(self, run: Run) -> RitzPairs:
        return ritz_pairs(self.basis, run.unit, self._multiplier / run.unit)

    def _project(self, run: Run, tolerance_factor: float) -> tuple[Projected, bool]:
        """The solution within the search space, with the weights of V as its direction."""
        self._pairs = values, columns = self._ritz_pairs(run)
        slopes, metric, stretch = np.dot(self.basis.slopes, columns), self.basis.M, 1.0
        run.count(eigensolves=1)
        for _ in range(_CORRECTIONS):
            point, hard = self._solve_small(run, values, slopes * stretch, tolerance_factor)
            weights = columns.dot(point.direction) / stretch
            if metric is None:
                break
            # The Ritz vectors are orthogonal in M only to ε‖M‖. Correct the radius for that.
            norm = point.length * math.sqrt(max(float(weights @ metric.matrix @ weights), 0.0))
            settled = norm <= 1 if point.interior else abs(norm - 1) <= run.rtol / 100
            if settled or not 1 / 2 < norm < 2:
                break
            stretch *= norm
        return Projected(point.multiplier, weights, point.length, point.interior), hard

    def _norm(self, projected: Projected) -> float:
        """The Euclidean length of a projected solution."""
        return projected.length * (
            1.0 if self.basis.M is None else self.basis.norm(projected.direction)
        )

    def _solve_small(
        self, run: Run, values: np.ndarray, slopes: np.ndarray, tolerance_factor: float
    ) -> tuple[Projected, bool]:
        unit, least = run.unit, self.problem.least_multiplier
        negligible = 0.1 * tolerance_factor * run.aim(0.0, 0.0) / unit
        rounding = run.rounding(4) / unit
        return solve_diagonal(values, run.gamma / unit * slopes, least, rounding, negligible)

    def _target(self, run: Run, projected: Projected) -> float:
        return run.aim(projected.multiplier * run.unit, self._norm(projected))

    def _claim(self, run: Run, projected: Projected) -> Claim:
        slope = run.gamma * projected.length * abs(float(projected.direction @ self.basis.slopes))
        return Claim(projected.multiplier * run.unit, self._norm(projected), slope)

    def _refute(self, run: Run, claim: Claim) -> Steps[Array | None]:
        """None once the claim is proved; otherwise a direction of lower curvature."""
        certifier, inverse = self.certifier, self.inverse
        if len(self.basis) and self.problem.stated_bound is not None:
            lowest = float(euclidean_pairs(self.basis, run.unit).values[0]) * run.unit
            certifier.require_above_stated(run, lowest)
        certifier.sharpen_rounding(run, claim.multiplier)
        if certifier.proof(run, claim):
            return None
        # CG needs positive curvature, and a zero A has no rounding allowance to give it any.
        if inverse and inverse.is_definite and run.operator.norm_seen:
            inverse.require(claim.multiplier)
            try:
                return (yield from self._probe_by_cg(run, claim, preconditioned=True))
            except NotDefinite:
                inverse.distrust()
        if run.operator.repeatable and self.problem.metric is None:
            try:
                lowest_pair = yield from certifier.settle(run, claim)
                if lowest_pair is None:
                    return None
                if certifier.probe.eigenvector_cost(lowest_pair) > run.spare_products:
                    raise Halt(Status.MAX_MATVECS)
                return self.space.copy(certifier.probe.eigenvector(lowest_pair))
            except Unrepeatable:
                certifier.drop_probe()
        return (yield from self._probe_by_cg(run, claim, preconditioned=False))

    def _probe_by_cg(self, run: Run, claim: Claim, preconditioned: bool) -> Steps[Array | None]:
        if self._size == _SMALLEST and len(self.basis) == _SMALLEST:
            self._restart(run)  # Makes room for the probe's vectors.
        precondition, most_steps = self._preconditioning(run)
        return self.certifier.settle_by_cg(
            run, claim, precondition if preconditioned else None, most_steps
        )

    def _preconditioning(self, run: Run) -> tuple[Product, float]:
        """For a probe: the preconditioner, and the steps after which it counts as unfit."""
        return (lambda v: self._precondition(run, v)), 10 * (_PATIENCE + run.iterations)

    def _status(self, run: Run, projected: Projected, hard: bool) -> Status:
        if projected.interior:
            return Status.INTERIOR
        gap = float(self._pairs.values[0]) + projected.multiplier
        return (
            Status.HARD_CASE
            if hard or gap <= run.rtol * abs(projected.multiplier)
            else Status.BOUNDARY
        )

    def _point(self, run: Run, projected: Projected, hard: bool) -> Candidate:
        x, status = self.basis.combine(projected.direction), self._status(run, projected, hard)
        return run.candidate(x, projected.length, projected.multiplier * run.unit, status)
