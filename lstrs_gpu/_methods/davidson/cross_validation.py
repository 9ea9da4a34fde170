"""Cross-validation on Davidson's basis, for a metric or a preconditioner.

No Krylov space then serves every μ. So one basis grows by the gradients of four fits in turn: of b
and of the random signs z, each at both ends of a window round the μ that is chosen so far. Between
those ends the small problem is then accurate too. Only rough solutions are needed, since the error
in misfit² + μ·norm² is of second order. A restart keeps the four solutions, so little memory will
do.
"""

from __future__ import annotations

import itertools
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._backends.vectors.space import Array, Product
from ..._krylov.cg import STEPS_PER_LOOK, ConjugateGradients, Image, NotDefinite
from ..._projected.filters import DiagonalFit
from ..._projected.tridiagonal import norm
from ..._result import Halt, Status
from ..._trs.fit import cross_validation
from ..._trs.fit.cross_validation import MOST_STEPS, WINDOW, CrossValidation
from ..._trs.fit.problem import NULL_ROUNDINGS, FitProblem
from ..._trs.run import Run
from ..._trs.steps import Convergence, Steps, log_ratio
from ..shifted_inverse import ShiftedInverse
from .qr_basis import QRBasis

#: The sizes of the basis: as a rule, and with the least memory.
_USUAL, _SMALLEST = 40, 6
# z and a run of CG take the room of so many directions.
_BESIDE = 3
# The window follows the choice, which is wild at first, by at most this factor at a step.
_STRIDE = 2.0


@dataclass
class _Fit:
    """One of the four."""

    #: 0 for b and 1 for z, and its μ over the window's.
    side: int
    factor: float
    #: The logarithm of how far its gradient was above the aim, and the window's μ at that time.
    gap: float = math.inf
    seen_at: float = math.nan
    #: Its solution at that time.
    y: np.ndarray | None = None

    def is_done(self, multiplier: float) -> bool:
        return self.gap <= 0 and abs(math.log(multiplier / self.seen_at)) < math.log(_STRIDE) / 2


class Sweep:
    #: The small problem, in the unit of KᵀK, with the coordinates of b and z.
    _R: np.ndarray
    _S: np.ndarray
    _sides: np.ndarray
    _small: DiagonalFit

    def __init__(self, run: Run, inverse: ShiftedInverse | None, booked: int) -> None:
        """The method has ``booked`` room for so many directions, which it is not using yet."""
        problem = run.problem
        assert isinstance(problem, FitProblem)
        self.problem, self.space, self._inverse = problem, problem.space, inverse
        metric, self._signs = problem.metric, cross_validation.random_signs(problem)
        L = metric.factor if metric else None
        self._basis = QRBasis(
            problem.operator, problem.left, metric, L, problem.metric_unit, self._signs
        )
        self._fits = [_Fit(side, factor) for factor in WINDOW for side in (0, 1)]
        spaces = [self.space, problem.operator.pair.range]
        spaces += [L.pair.range if L else self.space] if metric else []
        lengths = [self.space.ranks.largest(space.vector_bytes) for space in spaces]
        each = sum(lengths) / lengths[0]
        more = problem.workspace.available(math.ceil(each * max(_USUAL + _BESIDE - booked, 0)))
        self._capacity = booked + int(more / each) - _BESIDE
        if self._capacity < _SMALLEST and problem.workspace.is_explicit:
            raise ValueError(
                "noise='auto' with a metric or a preconditioner needs room for "
                f"{_SMALLEST + _BESIDE} "
                f"directions of {sum(lengths):.0f} bytes, but memory leaves "
                f"room for {self._capacity + _BESIDE}; raise memory"
            )
        self._capacity, self._unit = max(self._capacity, _SMALLEST), 1.0
        self._booked, self._steps = more, 0
        problem.workspace.take(more)

    def release(self) -> None:
        self.problem.workspace.take(-self._booked)
        self._booked = 0

    def directions(self) -> list[Array]:
        """The four solutions, for another method to start from."""
        known = [fit.y for fit in self._fits if fit.y is not None and fit.y.any()]
        size = len(self._basis)
        return [self._basis.V.combine(np.pad(y / norm(y), (0, size - y.size))) for y in known]

    def settle(self, run: Run, target: CrossValidation, seeds: list[Array]) -> Steps[Array]:
        """Settle the target's μ, and give the direction of a rough x for it. It can resume."""
        problem, basis, fits = self.problem, self._basis, self._fits
        if not len(basis):
            basis.append(self.space.copy(problem.g_direction))
        while seeds:
            basis.append(seeds.pop())
        # The window's μ is in the solver's units, since the small problem's unit may change.
        window, errors = target.multiplier * problem.metric_unit, []
        turns = itertools.cycle(fits)
        while True:
            self._steps += 1
            chosen = self._choose(run, target) * self._unit
            window = min(max(chosen, window / _STRIDE), window * _STRIDE)
            if window == chosen and all(fit.is_done(window) for fit in fits):
                break
            # The products that are left let the method take in this x.
            if self._steps > len(fits) * MOST_STEPS or run.spare_products < 4:
                target.give_up()
                break
            if len(basis) >= self._capacity:
                self._restart(window)
                self._choose(run, target)
            fit = next(turns)
            while fit.is_done(window) and not all(one.is_done(window) for one in fits):
                fit = next(turns)
            gradient, size = self._examine(fit, window, target)
            gap = sum(max(one.gap, 0.0) for one in fits) / len(fits)
            errors.append(math.exp(min(gap, 100.0)))
            run.count(iterations=1, eigensolves=1)
            relative = size * math.sqrt(self._unit) / problem.first_entry
            run.note("search", chosen, residual=math.nan if fit.side else relative)
            yield Convergence("search", self._steps, gap, window, 1.0)
            if fit.gap > 0 and not self._expand(run, fit, gradient, errors):
                fit.gap = 0.0  # The gradient is orthogonal to the basis, so it was all rounding.
            del gradient
        y = self._small.solution(self._sides[0], chosen / self._unit)
        return basis.V.combine(y / (norm(y) or 1.0))

    def _choose(self, run: Run, target: CrossValidation) -> float:
        operator = self.problem.operator
        R, _, self._S = self._basis.matrices()
        operator.observe_norm(norm(R[:, -1]) ** 2)
        self._unit = math.ldexp(1.0, math.frexp(operator.norm_seen)[1] // 2 * 2)
        self._R, self._sides = R / math.sqrt(self._unit), self._basis.sides
        self._small = DiagonalFit(self._R, self._S, NULL_ROUNDINGS * self.space.eps)
        data, probe = map(self._small.spectrum, self._sides)
        return target.choose(run, data, probe, self._unit)

    def _examine(self, fit: _Fit, window: float, target: CrossValidation) -> tuple[Array, float]:
        """The direction of its gradient r, and ‖r‖. About ‖r‖²/λ is left to gain."""
        multiplier, c = window * fit.factor / self._unit, self._sides[fit.side]
        y = self._small.solution(c, multiplier)
        misfit, roughness = self._R @ y + c, self._S @ y
        basis, length = self._basis, norm(misfit) or 1.0
        # K and L may lend the same buffer.
        pull = self.space.copy(basis.K.pull_back(misfit / length))
        factors, images = basis.M.gradient(basis.V.weights @ y, roughness)
        weights = [length / math.sqrt(self._unit), *(multiplier * factor for factor in factors)]
        gradient, found = self.space.combine_dots(weights, [pull, *images], out=pull)
        if not math.isfinite(size := float(found[0])):
            raise Halt(Status.NOT_FINITE)
        # The basis may have met only K's strong directions. Along the weak ones λ is about μ.
        lowest = min(self._small.lowest_pair(multiplier)[0], multiplier)
        allowed = target.allowed_error(length**2, multiplier * norm(roughness) ** 2)
        rounding = 10 * self.space.eps * (length + multiplier * norm(roughness))
        aim = math.sqrt(allowed * lowest) + rounding
        fit.gap, fit.seen_at, fit.y = log_ratio(size, aim), window, y
        return self.space.divide(gradient, size), size

    def _expand(self, run: Run, fit: _Fit, gradient: Array, errors: list[float]) -> bool:
        """False if the basis has gained nothing."""
        inverse, precondition = self._inverse, None
        if inverse is not None:
            shift = min(max(fit.seen_at, run.rounding(100)), self._unit / (100 * self.space.eps))
            inverse.follow(run, shift, np.zeros(1), errors, 1.0)
            precondition = partial(inverse.apply, run)
        # Restarts spoil the rate of single steps, so runs of CG take over, ever longer ones.
        if self._steps >= self._capacity and (inverse is None or inverse.is_definite):
            correction = self._correction(run, fit, self.space.copy(gradient), precondition)
            if self._basis.append(correction):
                return True
        elif precondition and self._basis.append(precondition(gradient)):
            return True
        return self._basis.append(gradient)

    def _correction(
        self, run: Run, fit: _Fit, gradient: Array, precondition: Product | None
    ) -> Array:
        """The direction of about (KᵀK + μM)⁻¹r, by conjugate gradients."""
        space, operator, metric = self.space, self.problem.operator, self.problem.metric
        weights = [1 / self._unit, fit.seen_at * fit.factor / self._unit]

        def multiply(v: Array) -> Image:
            image = space.combine(weights, [operator.apply(v), metric.apply(v) if metric else v])
            return Image([1.0], [image], space.dots(v, image)[0])

        goal, left = math.exp(-fit.gap) / 2, min(self._steps // 4, run.spare_products // 2 - 3)
        cg = ConjugateGradients(space, multiply, gradient, precondition, goal, space.zeros())
        with suppress(NotDefinite):
            while left > 0 and not cg.has_ended:
                cg.queue(min(left, STEPS_PER_LOOK), operator.runs_user_code)
                cg.look()
                left -= STEPS_PER_LOOK
        self._steps += cg.steps
        return space.divide(cg.solution, space.norm(cg.solution))

    def _restart(self, window: float) -> None:
        """Keep the solutions; then the last ones, for the rate of CG; then singular vectors."""
        small, size, multiplier = self._small, len(self._basis), window / self._unit
        kept = [small.solution(self._sides[f.side], multiplier * f.factor) for f in self._fits]
        for fit, y in zip(self._fits, kept.copy(), strict=True):
            if fit.y is not None:
                kept.append(y - np.pad(fit.y, (0, size - fit.y.size)))
        kept += [small.lowest_pair(multiplier)[1], *small.vectors.T]
        count = max(self._capacity // 2, min(self._capacity - 2, 2 * len(self._fits)))
        columns = self._basis.restart(np.stack(kept[:count], axis=1))
        for fit, y in zip(self._fits, columns.T, strict=False):
            fit.y = y
