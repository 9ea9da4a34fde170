"""The subspace of a quadratic: the problem on V is one with VᵀA V, VᵀM V and Vᵀg."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ..._backends.vectors.space import Array
from ..._projected.hot_start import Projected
from ..._projected.spectral import solve_diagonal
from ..._result import Halt, Status
from ..._trs.candidate import Candidate
from ..._trs.certificate.cg_probe import Shifted
from ..._trs.certificate.proof import Claim
from ..._trs.optimality import Optimality
from ..._trs.run import Run
from .correction import RUN_VECTORS, SNAPSHOTS, Deflated, Linearisation
from .gram_basis import GramBasis
from .record import LONGEST_REST, PATIENCE, Record
from .ritz import RitzPairs, euclidean_pairs, ritz_pairs
from .subspace import LARGEST, OTHER_VECTORS, SMALLEST, Residual, Subspace

# The Ritz vectors that a restart keeps, and the largest n for which a metric gets a whole basis.
_RITZ_KEPT, _LARGEST_WHOLE = 3, 100
_START_STREAM, _CORRECTIONS = 7, 3


class QuadraticSubspace(Subspace):
    #: The last solution, with the weights of V as its direction, and whether its case is hard.
    _projected: Projected
    _is_hard: bool

    def __init__(self, optimality: Optimality, held: int) -> None:
        super().__init__(optimality.problem, held)
        self._certifier, self.basis = optimality.certifier, self._new_basis()
        # With a metric no Lanczos run follows, so a short problem is given a whole basis.
        is_whole = self.basis.M is not None and self.space.size <= _LARGEST_WHOLE
        wanted = max(self.space.size + 1, LARGEST) if is_whole else LARGEST
        self._vectors_each = 2 if self.basis.M is None else 3
        self._reserve(wanted, self._vectors_each)
        #: The directions that it holds during a run of CG, which needs the room of the others.
        self._size_in_runs = max(self.capacity - 2, 2)
        #: The weights of the last two solutions, and the Ritz pairs of the last.
        self._solutions: list[np.ndarray] = []
        self._pairs = RitzPairs(np.empty(0), np.empty((0, 0)))

    def _new_basis(self) -> GramBasis:
        problem = self.problem
        return GramBasis(problem.operator, problem.g_direction, problem.asymmetry, problem.metric)

    def __len__(self) -> int:
        return len(self.basis)

    def first_direction(self, run: Run) -> Array:
        if not run.operator.norm_seen:
            run.prove_norm()
        if run.gamma:
            return self.space.copy(self.basis.g)
        return self.space.random_direction(self.problem.settings.seed, _START_STREAM)

    def expand(self, vector: Array) -> bool:
        return self.basis.append(vector)

    def solve(self, run: Run, tolerance_factor: float) -> None:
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
        self._projected = Projected(point.multiplier, weights, point.length, point.interior)
        self.multiplier, self.length, self._is_hard = (
            point.multiplier * run.unit,
            point.length,
            hard,
        )
        if metric is not None:
            self.length *= self.basis.norm(weights)

    def _solve_small(
        self, run: Run, values: np.ndarray, slopes: np.ndarray, tolerance_factor: float
    ) -> tuple[Projected, bool]:
        unit, least = run.unit, run.target.least_multiplier
        negligible = 0.1 * tolerance_factor * run.aim(0.0, 0.0) / unit
        rounding = run.rounding(4) / unit
        return solve_diagonal(values, run.gamma / unit * slopes, least, rounding, negligible)

    def _ritz_pairs(self, run: Run) -> RitzPairs:
        return ritz_pairs(self.basis, run.unit, self.multiplier / run.unit)

    def residual(
        self, run: Run, record: Record, tolerance_factor: float, is_preconditioned: bool
    ) -> Residual:
        """r = A V y + μ M V y + g, at no product."""
        projected, multiplier = self._projected, self.multiplier
        self._solutions = [*self._solutions[-1:], projected.direction]
        # It is formed relative to the last one, so that its squares stay in range.
        scale = (
            record.residuals[-1] if record.steps else max(run.unit * self.length, run.gamma) or 1.0
        )
        weights = projected.direction * (projected.length / scale)
        vector, size = self.basis.residual(weights, multiplier, run.gamma / scale)
        record.add(size := size * scale)
        self.note(run, size)
        aim = tolerance_factor * self._aim(run)
        is_all_rounding = self._has_stalled(run, record, is_preconditioned) and (
            size <= run.rounding(100, multiplier) * self.length
        )
        return Residual(vector, size, aim, size <= aim or is_all_rounding)

    def note(self, run: Run, size: float) -> None:
        relative, norm = run.relative(size, self.multiplier), run.radius * self._projected.length
        run.note("search", self.multiplier, residual=relative, norm=norm)

    def _aim(self, run: Run) -> float:
        return run.aim(self.multiplier, self.length)

    def require_progress(self, run: Run, record: Record, is_preconditioned: bool) -> None:
        if self._has_stalled(run, record, is_preconditioned):
            raise Halt(Status.STALLED)

    def _has_stalled(self, run: Run, record: Record, is_preconditioned: bool) -> bool:
        if record.idle <= 2 * LARGEST:
            return False
        n, shortest = self.space.size, min(run.gamma / (run.operator.norm_seen or 1.0), 1.0)
        rest = min(n, LONGEST_REST) if is_preconditioned else record.best_at + 20 * n
        return record.best <= run.rounding(100) * shortest or record.idle > PATIENCE + rest

    def restart(self, run: Run) -> None:
        """Keep x, the lowest Ritz vectors, and the last x, which keeps the rate of CG."""
        self._keep(run, 2 + min(_RITZ_KEPT, (self.capacity - SMALLEST) // 2))

    def _keep(self, run: Run, count: int) -> None:
        """Keep the last solutions, and the lowest Ritz vectors up to so many directions."""
        size, solutions, pairs = len(self.basis), self._solutions[::-1], self._pairs
        if not (solutions and solutions[0].size == size == len(pairs.columns)):
            pairs = self._ritz_pairs(run)
        count = max(count - len(solutions), 0)
        kept = np.hstack([np.zeros((size, len(solutions))), pairs.columns[:, :count]])
        for j, weights in enumerate(solutions):
            kept[: weights.size, j] = weights
        first = self.basis.restart(kept)
        self._solutions = [first] if solutions else []
        self._pairs = RitzPairs(pairs.values, pairs.columns[:0])

    def linearise(self, run: Run, size: float) -> Linearisation | None:
        basis, multiplier, projected = self.basis, self.multiplier, self._projected
        # A basis that can hold everything never restarts, and CG's own residual hides rounding.
        if self.capacity > self.space.size or size <= run.rounding(100, multiplier) * self.length:
            return None
        # The run has the room that the basis leaves, and that of all other vectors but g.
        room = (self.capacity - self._size_in_runs) * self._vectors_each + OTHER_VECTORS - 1
        self._solutions = self._solutions[-1:]
        self._keep(run, min(len(basis), self._size_in_runs))
        x, unit = self._solutions[0], max(run.unit, abs(multiplier))
        N, held = basis.M.matrix if basis.M else basis.gram, int(not projected.interior)
        # The basis is turned, so that B is diagonal on its part that is tangent to the boundary.
        turn = np.linalg.qr((N @ x)[:, None], "complete")[0]
        B, free = basis.A.matrix / unit + multiplier / unit * N, turn[:, held:]
        values, columns = np.linalg.eigh(free.T @ B @ free)
        turn[:, held:] = free @ columns
        basis.rotate(turn)
        self._solutions = [x := x @ turn]
        metric, images = (basis.M.operator, basis.M.images) if basis.M else (None, basis.vectors)
        terms = [(1 / unit, basis.A.images), (multiplier / unit, images)]
        deflated = [
            Deflated(basis.vectors[j], value, weight, image[j])
            for j, value in enumerate(values.tolist(), held)
            for weight, image in terms
            if weight and value > 100 * self.space.eps
        ]
        shifted = Shifted(basis.A.operator, 0.0 if metric else multiplier, metric, multiplier)
        return Linearisation(
            partial(shifted.image, unit),
            unit,
            metric,
            self.space.combine((x * projected.length).tolist(), images),
            projected.length**2,
            not projected.interior,
            basis.g,
            run.gamma,
            deflated,
            min(room - RUN_VECTORS, self._size_in_runs // 3, SNAPSHOTS),
        )

    def make_room(self, run: Run, count: int) -> None:
        if len(self) + count > self._size_in_runs:
            self._keep(run, max(self._size_in_runs - count, 1))

    def refresh(self, run: Run) -> None:
        self.restart(run)
        self.basis.refresh()
        self._solutions = []

    def spectrum(self, run: Run) -> tuple[float, np.ndarray]:
        return self.multiplier, self._pairs.values

    def claim(self, run: Run) -> Claim:
        if self.problem.stated_bound is not None:
            self._require_stated_bound(run)
        projected = self._projected
        slope = run.gamma * projected.length * abs(float(projected.direction @ self.basis.slopes))
        return Claim(self.multiplier, self.length, slope)

    def _require_stated_bound(self, run: Run) -> None:
        lowest = float(euclidean_pairs(self.basis, run.unit).values[0]) * run.unit
        self._certifier.require_above_stated(run, lowest)

    def candidate(self, run: Run) -> Candidate:
        x = self.basis.combine(self._projected.direction)
        return run.candidate(x, self._projected.length, self.multiplier, self._status(run))

    def _status(self, run: Run) -> Status:
        projected = self._projected
        if projected.interior:
            return Status.INTERIOR
        gap = float(self._pairs.values[0]) + projected.multiplier
        is_hard = self._is_hard or gap <= run.rtol * abs(projected.multiplier)
        return Status.HARD_CASE if is_hard else Status.BOUNDARY


class OuterSphereSubspace(QuadraticSubspace):
    """For a fit on a sphere that holds the best fit inside, so that only rounding makes μ > 0."""

    def candidate(self, run: Run) -> Candidate:
        candidate = super().candidate(run)
        return replace(candidate, multiplier=min(candidate.multiplier, 0.0))
