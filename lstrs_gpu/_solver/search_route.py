"""The preconditioned route: a small search space that grows by the preconditioned residual.

The ball keeps its shape. Nothing is ever computed twice, so products need not repeat to the bit.
"""

from __future__ import annotations

import math

import numpy as np

from .._backends.vectors.space import Array
from .._eigen.hot_start import Projected
from .._eigen.search_space import SearchSpace
from .._eigen.spectral import solve_diagonal
from .._preconditioners.inverse import Builder, Inverse
from .._result import Certificate, Halt, Status, Unrepeatable
from . import cg_probe
from .problem import Problem
from .promise import certified_shift
from .route import Route
from .run import Point, Run

#: The search space has at most this many vectors, each with its image.
LARGEST = 12
#: Vectors beside those: g, x, the residual, its preconditioned form, and two for the probe.
OTHER_VECTORS = 6
_SMALLEST, _RITZ_KEPT = 3, 3
# Iterations without the residual halving after which a search has stalled. CG may rest for
# up to n more, and with a preconditioner is given at most the second count for that.
_PATIENCE, _LONGEST_REST = 60, 1000
_START_STREAM = 7


class SearchRoute(Route):
    def __init__(self, problem: Problem, builder: Builder | None, seeds: list[Array]) -> None:
        """``seeds`` are vectors worth starting from, which it takes over."""
        super().__init__(problem)
        self.builder, self._seeds = builder, seeds
        self.inverse: Inverse | None = builder.inherited if builder else None
        self.basis = SearchSpace(problem.operator, problem.g_direction, problem.asymmetry)
        held = builder.vectors if builder else 0
        room = problem.workspace.room_for(2 * LARGEST + OTHER_VECTORS + held) - held
        self._size = max((room - OTHER_VECTORS) // 2, _SMALLEST)
        problem.workspace.take(max(2 * self._size + OTHER_VECTORS + held - 12, 0))
        #: The iterations that one solve may take, before another route is the better bet.
        self.most_iterations = math.inf
        #: A multiplier that an earlier route has reached, for the first inverse.
        self.known_multiplier = -math.inf
        self._since_built = 0
        self._weights: list[np.ndarray] = []

    def propose(self, run: Run, attempt: int, strictness: float) -> Point:
        if attempt and run.spare_products > len(self.basis) * run.operator.check_cost:
            self._restart(run)
            self.basis.refresh()
            self._weights = []
        self._start(run)
        self._first = run.iterations
        rough = not self.problem.settings.certify and run.gamma > 0
        while True:
            projected, hard = self._converge(run, strictness)
            multiplier = projected.multiplier * run.unit
            if rough or (lower := self._refute(run, multiplier)) is None:
                if len(self.basis) != projected.direction.size:
                    projected, hard = self._project(run, strictness)
                return self._point(run, projected, hard)
            if not self._append(run, lower):
                raise Halt(Status.STALLED)

    def certify(self, run: Run, multiplier: float) -> Certificate | None:
        if self.builder and self.inverse is None and not self.certifier.evidence(run, multiplier):
            self._build(run, multiplier, 0.0)
        if (lower := self._refute(run, multiplier)) is not None:
            self._seeds.append(lower)
        return self.certifier.evidence(run, multiplier)

    def salvage(self, run: Run) -> Point | None:
        return self._point(run, *self._project(run, 1.0)) if len(self.basis) else None

    def _start(self, run: Run) -> None:
        if not len(self.basis):
            if not run.operator.norm_seen:
                run.prove_norm()
            space, seed = self.space, self.problem.settings.seed
            g = self.problem.g_direction
            self._seeds.append(
                space.copy(g) if run.gamma else space.random_direction(seed, _START_STREAM)
            )
        while self._seeds:
            self._append(run, self._seeds.pop(0))

    def _append(self, run: Run, vector: Array) -> bool:
        if run.spare_products < run.operator.check_cost:
            raise Halt(Status.MAX_MATVECS)
        if len(self.basis) >= self._size:
            self._restart(run)
        return self.basis.append(vector)

    def _restart(self, run: Run) -> None:
        """Keep x, the lowest Ritz vectors, and the last x, which keeps the rate of CG."""
        gram, columns = self.basis.gram, self.basis.ritz(run.unit)[1]
        padded = [np.pad(w, (0, len(gram) - w.size)) for w in self._weights[::-1]]
        known = [columns.T @ (gram @ w) for w in padded]
        count = min(_RITZ_KEPT, (self._size - _SMALLEST) // 2) + 2 - len(known)
        kept = np.linalg.qr(np.array([*known, *np.eye(len(gram))[:count]]).T)[0]
        self.basis.restart(columns @ kept)
        self._weights = [kept.T @ y for y in known[:1]]

    def _project(self, run: Run, strictness: float) -> tuple[Projected, bool]:
        """The solution within the search space, with the weights of V as its direction."""
        unit = run.unit
        self._values, columns = self.basis.ritz(unit)
        point, hard = self._solve_small(run, self._values, self.basis.slopes @ columns, strictness)
        run.eigensolves += 1
        return point._replace(direction=columns @ point.direction), hard

    def _solve_small(
        self, run: Run, values: np.ndarray, slopes: np.ndarray, strictness: float
    ) -> tuple[Projected, bool]:
        unit, least = run.unit, self.problem.least_multiplier
        negligible = 0.1 * strictness * run.target(0.0, 0.0) / unit
        rounding = run.rounding(4) / unit
        return solve_diagonal(values, run.gamma / unit * slopes, least, rounding, negligible)

    def _target(self, run: Run, projected: Projected) -> float:
        return run.target(projected.multiplier * run.unit, projected.length)

    def _converge(self, run: Run, strictness: float) -> tuple[Projected, bool]:
        residuals: list[float] = []
        best, best_at = math.inf, 0
        while True:
            projected, hard = self._project(run, strictness)
            multiplier, length = projected.multiplier * run.unit, projected.length
            self._weights = [*self._weights[-1:], projected.direction]
            # Relative to the last residual, so that its squares stay in range.
            scale = residuals[-1] if residuals else max(run.unit * length, run.gamma) or 1.0
            vector, size = self.basis.residual(
                projected.direction * (length / scale), multiplier, run.gamma / scale
            )
            residual, target = size * scale, strictness * self._target(run, projected)
            relative = run.relative(residual, multiplier)
            run.note("search", multiplier, residual=relative, norm=run.radius * length)
            run.iterations += 1
            residuals.append(residual)
            if residual < best / 2:
                best, best_at = residual, len(residuals)
            stalled = len(residuals) - best_at > self._patience(run, best, best_at)
            if residual <= target or (stalled and residual <= run.rounding(100) * length):
                return projected, hard
            if stalled or (self.builder and run.iterations - self._first > self._allowance(run)):
                raise Halt(Status.STALLED)
            if self._should_build(run, multiplier, residuals, target):
                margin = 0.1 * min(residual, abs(multiplier)) if self._values[0] < 0 else 0.0
                self._build(run, multiplier, margin)
            # Where the preconditioner adds nothing new, the residual itself does.
            grown = self.inverse and self._append(run, self._precondition(run, vector))
            if not (grown or self._append(run, vector)):
                return self._project(run, strictness)
            del vector

    def _allowance(self, run: Run) -> float:
        """A few times n is more than Lanczos would take, which is left half of the products."""
        longest = min(4 * (self.space.size + _PATIENCE), max(run.limit / 2, _LONGEST_REST))
        return min(self.most_iterations, longest)

    def _patience(self, run: Run, best: float, best_at: int) -> float:
        if best <= run.rounding(100) * min(run.gamma / (run.operator.norm_seen or 1.0), 1.0):
            return 2 * LARGEST
        if self.builder is None:
            return _PATIENCE + best_at + 20 * self.space.size
        return _PATIENCE + min(self.space.size, _LONGEST_REST)

    def _should_build(
        self, run: Run, multiplier: float, residuals: list[float], target: float
    ) -> bool:
        """Whether μ has moved enough to matter, and the iterations left repay a new inverse."""
        self._since_built += 1
        if self.builder is None or self.inverse is None:
            return self.builder is not None
        cost, shift = self.builder.cost, self.inverse.shift
        window = min(self._since_built, len(residuals) - 1, 4)
        if self._since_built < cost / 2 or window < 2:
            return False
        rate = math.log(residuals[-1 - window] / residuals[-1]) / window
        if rate * cost > math.log(residuals[-1] / (target or 5e-324)):
            return False
        # One low eigenvalue does no harm, since its Ritz vector is kept.
        second = float(self._values[min(1, self._values.size - 1)]) * run.unit
        matters = max((second + min(shift, multiplier)) / 2, run.rounding(1000))
        return self.inverse.stale or abs(multiplier - shift) > matters

    def _build(self, run: Run, multiplier: float, margin: float) -> None:
        assert self.builder is not None
        self.inverse, self._since_built = None, 0
        multiplier, self.known_multiplier = max(multiplier, self.known_multiplier), -math.inf
        self.inverse = self.builder.set_up(multiplier, margin)
        self.certifier.accept(self.inverse.lower_bound, "exact")

    def _precondition(self, run: Run, vector: Array) -> Array:
        assert self.builder is not None and self.inverse is not None
        run.preconditioner = self.builder.name
        run.preconditioner_calls += 1
        return self.inverse.apply(vector)

    def _refute(self, run: Run, multiplier: float) -> Array | None:
        """None once the multiplier is certified; otherwise a direction of lower curvature."""
        certifier = self.certifier
        if len(self.basis):
            certifier.require_above_stated(run, float(self.basis.ritz(run.unit)[0][0]) * run.unit)
        certifier.sharpen_floor(run, multiplier)
        if certifier.evidence(run, multiplier):
            return None
        # CG needs positive curvature, and a zero A has no rounding allowance to give it any.
        if self.builder and self.builder.definite and run.operator.norm_seen:
            if self.inverse is None:
                self._build(run, multiplier, 0.0)
            try:
                return self._probe(run, multiplier, preconditioned=True)
            except cg_probe.Unfit:
                self.builder.definite = False
        if run.operator.repeatable:
            try:
                lowest = certifier.settle(run, multiplier)
                if lowest and certifier.eigenvector_cost(lowest) > run.spare_products:
                    raise Halt(Status.MAX_MATVECS)
                return lowest and self.space.copy(certifier.eigenvector(lowest))
            except Unrepeatable:
                certifier.drop_probe()
        return self._probe(run, multiplier, preconditioned=False)

    def _probe(self, run: Run, multiplier: float, preconditioned: bool) -> Array | None:
        if self._size == _SMALLEST and len(self.basis) == _SMALLEST:
            self._restart(run)  # Makes room for the probe's vectors.
        # A little short, so that the proof survives a change of μ by rounding.
        shift = 0.1 * multiplier + 0.9 * certified_shift(run, multiplier)
        precondition = (lambda v: self._precondition(run, v)) if preconditioned else None
        most = 10 * (_PATIENCE + run.iterations)
        lower = cg_probe.probe(run, multiplier, shift, precondition, most)
        if lower is None:
            self.certifier.accept(-shift, "probe")
        return lower

    def _point(self, run: Run, projected: Projected, hard: bool) -> Point:
        status = Status.HARD_CASE if hard else Status.BOUNDARY
        if projected.interior:
            status = Status.INTERIOR
        elif float(self._values[0]) + projected.multiplier <= run.rtol * abs(projected.multiplier):
            status = Status.HARD_CASE
        x = self.basis.combine(projected.direction)
        return run.point(x, projected.length, projected.multiplier * run.unit, status)
