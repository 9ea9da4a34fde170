"""The iterative route: a search on the free variables, which finds μ and y together.

Each step solves the fit on a few directions, at one product with K and one with Kᵀ. The steps
ignore the bounds until those matter more than the residual that is left. A projected search then
returns to the box, and the free variables are chosen again (after Moré and Toraldo, SIAM J. Optim.
1, 1991).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._backends.vectors.space import Array, Space
from ...._preconditioners.inverse import Builder, Inverse
from ...._result import Halt, Status
from ...routes.route import Route
from ...state.point import Point
from ...state.run import Run
from ...state.task import Convergence, Steps, log_ratio
from . import tradeoff
from .problem import Iterate, weights
from .promise import BoundedPromise, proposal
from .tradeoff import Term

# A face is left once its residual is below these shares of the gradient that is held back on the
# bounds, or of the residual that a return to the box would cause.
_HELD_BACK_SHARE, _OUTSIDE_SHARE = 0.3, 0.1
# The share of its first-order gain that a projected step must bring, and the lengths to try.
_ARMIJO, _TRIALS = 0.01, 5
# Steps without the residual halving after which the search has stalled, at the least.
_PATIENCE = 2000


class Direction(NamedTuple):
    """v, Kv and Mv."""

    vector: Array
    image: Array
    metric_image: Array


class FaceSearch(Route):
    def __init__(self, promise: BoundedPromise, builder: Builder | None, most_steps: float) -> None:
        """It stalls after ``most_steps``, so that another route may take over."""
        super().__init__(promise.fit.problem)
        self.promise, self.fit, self._most_steps = promise, promise.fit, most_steps
        self._builder = builder
        self._inverse: Inverse | None = None
        self._steps = self._steps_at_set_up = 0

    def propose(self, run: Run, attempt: int, strictness: float) -> Steps[Point]:
        fit, space, promise = self.fit, self.space, self.promise
        self.at, self.multiplier = fit.start()
        #: The last iterate that lay in the box.
        self._anchor = self.at
        self._directions: list[Direction] = []
        #: The Lagrangian's curvature along the last residual.
        self._stiffness = 0.0
        self._free = fit.box.free(self.at.y, fit.gradient(self.at, self.multiplier))
        first, best, best_at = self._steps, math.inf, self._steps
        while True:
            at, multiplier = self.at, self.multiplier
            gradient, nearest = fit.gradient(at, multiplier), fit.box.project(at.y)
            residual, projected = (
                self._free * gradient,
                fit.box.projected_gradient(nearest, gradient),
            )
            size, outside = space.norm(residual), space.norm(at.y - nearest)
            held_back, whole = space.norm(projected - self._free * projected), space.norm(projected)
            fit.note("search", at, multiplier, whole)
            allowed = strictness * 0.9 * promise.allowed_residual(at, multiplier)
            if not outside:
                self._anchor, candidate = at, fit.record(at, multiplier)
                is_due = whole <= allowed or (not fit.is_feasible(at) and self._steps % 8 == 0)
                if is_due and (self._steps > first or not attempt):
                    if promise.verdict(candidate, at):
                        return proposal(candidate)
                    if whole <= promise.negligible_residual(at, multiplier):
                        fit.raises_aim(at, multiplier)
            if (relative := fit.relative(whole, at, multiplier)) < best / 2:
                best, best_at = relative, self._steps
            if self._steps > min(_PATIENCE + 4 * best_at, self._most_steps):
                raise Halt(Status.STALLED)
            yield Convergence("search", self._steps, log_ratio(whole, allowed), multiplier, 1.0)
            if size <= max(
                _HELD_BACK_SHARE * held_back, _OUTSIDE_SHARE * self._stiffness * outside
            ):
                self._change_face(bool(outside))
                residual = self._free * fit.gradient(self.at, self.multiplier)
            self._step(self._direction(self._preconditioned(residual)))
            self._steps += 1
            run.count(iterations=1, eigensolves=1)

    def _change_face(self, is_outside: bool) -> None:
        if is_outside:
            self.at = self._anchor = self._projected_search()
            self.fit.record(self.at, self.multiplier)
        self._free = self.fit.box.free(self.at.y, self.fit.gradient(self.at, self.multiplier))
        # y itself starts the direction along which μ moves the solution.
        carried = [*(direction.vector for direction in self._directions[:1]), self.at.y]
        self._directions = [self._direction(self._free * v) for v in carried]

    def _preconditioned(self, residual: Array) -> Array:
        """The free variables' block of the inverse, which is positive definite as that is."""
        builder, fit = self._builder, self.fit
        if builder is None or self.multiplier == math.inf:
            return residual
        shift = self.multiplier * fit.multiplier_unit / self.problem.metric_unit
        has_served = self._steps - self._steps_at_set_up > builder.cost + 4
        if self._inverse is None or (
            has_served and not self._inverse.shift / 4 <= shift <= 4 * self._inverse.shift
        ):
            self._inverse, self._steps_at_set_up = builder.set_up(shift, 0.0), self._steps
        fit.run.count_application(builder.name)
        unit = self.space.divide(residual, self.space.norm(residual))
        return self._free * self._inverse.apply(unit)

    def _direction(self, v: Array) -> Direction:
        self.fit.require_products(2)
        v = self.space.divide(v, self.space.norm(v))
        return Direction(v, self.fit.forward(v), self.fit.metric_product(v))

    def _step(self, newest: Direction) -> None:
        fit, space, at = self.fit, self.space, self.at
        directions = [*self._directions, newest]
        vectors, images, metric_images = zip(*directions, strict=True)
        K_gram, M_gram = _gram(fit.range, images, images), _gram(space, vectors, metric_images)
        basis, *curvatures = _diagonalise(K_gram, M_gram, self.multiplier, space.eps)
        misfit, norm = (
            Term(values, (values > 0) * (space.fetch(space.dots(gradient, *vectors)) @ basis))
            for values, gradient in zip(
                curvatures, (at.fit_gradient, at.norm_gradient), strict=True
            )
        )
        self.multiplier = tradeoff.best_multiplier(fit, at, misfit, norm)
        factors = basis @ tradeoff.step(misfit, norm, self.multiplier)
        a, c = weights(self.multiplier)
        self._stiffness = float(a * K_gram[-1, -1] + c * M_gram[-1, -1])
        step = self._combine(factors.tolist(), directions)
        y = at.y + step.vector
        self.at = fit.iterate(
            y, at.error + step.image, at.norm_gradient + step.metric_image if fit.metric else y
        )
        # The step keeps the rate of conjugate gradients, and dy/dμ lets μ change at no loss of it.
        tangent = self._combine(
            (basis @ tradeoff.tangent(misfit, norm, self.multiplier)).tolist(), directions
        )
        self._directions = [
            self._combine([1 / (space.norm(kept.vector) or 1.0)], [kept])
            for kept in (step, tangent)
        ]

    def _combine(self, factors: Sequence[float], directions: Sequence[Direction]) -> Direction:
        vectors, images, metric_images = zip(*directions, strict=True)
        v = self.space.combine(factors, vectors)
        metric_image = self.space.combine(factors, metric_images) if self.fit.metric else v
        return Direction(v, self.fit.range.combine(factors, images), metric_image)

    def _projected_search(self) -> Iterate:
        """From the anchor towards the present iterate, with the path bent into the box."""
        fit, space, anchor = self.fit, self.space, self._anchor
        (a, c), gradient = weights(self.multiplier), fit.gradient(anchor, self.multiplier)
        path = self.at.y - anchor.y
        path *= fit.box.mask(fit.box.room(anchor.y, path) > 0)
        shortest, length = min(fit.box.reach(anchor.y, path), 1.0), 1.0
        for trial in range(_TRIALS + 1):
            fit.require_products(2)
            y = fit.box.advance(anchor.y, path, length)
            step = y - anchor.y
            image, metric_image = fit.forward(step), fit.metric_product(step)
            slope = space.dot(gradient, step)
            curvature = a * fit.range.norm(image) ** 2 + c * space.dot(step, metric_image)
            if slope + curvature / 2 <= _ARMIJO * slope or length == shortest:
                break
            shrunk = length * (min(max(-slope / curvature, 0.1), 0.5) if curvature > 0 else 0.1)
            length = max(shrunk, shortest) if trial < _TRIALS - 1 else shortest
        norm_gradient = anchor.norm_gradient + metric_image if fit.metric else y
        return fit.iterate(y, anchor.error + image, norm_gradient)


def _gram(space: Space, vectors: Sequence[Array], images: Sequence[Array]) -> np.ndarray:
    """The symmetric matrix of their inner products."""
    dots = [dot for j, v in enumerate(vectors) for dot in space.dots(v, *images[: j + 1])]
    gram, entries = np.empty((len(vectors),) * 2), iter(space.fetch(dots).tolist())
    for j in range(len(vectors)):
        for i in range(j + 1):
            gram[i, j] = gram[j, i] = next(entries)
    return gram


def _diagonalise(
    K_gram: np.ndarray, M_gram: np.ndarray, multiplier: float, eps: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A basis in which both matrices of unit directions are diagonal, and the two diagonals."""
    K_floor, M_floor = (4 * eps) ** 2, 4 * eps
    ratios = (K_gram.diagonal() + K_floor) / (np.abs(M_gram.diagonal()) + M_floor)
    both = K_gram + min(max(multiplier, ratios.min()), ratios.max()) * M_gram
    scales = 1 / np.sqrt(np.abs(both.diagonal()) + K_floor)
    values, vectors = np.linalg.eigh(both * np.outer(scales, scales))
    independent = values > 100 * eps
    basis = scales[:, None] * vectors[:, independent] / np.sqrt(values[independent])
    basis = basis @ np.linalg.eigh(basis.T @ K_gram @ basis)[1]
    K_values, M_values = ((basis * (gram @ basis)).sum(axis=0) for gram in (K_gram, M_gram))
    K_noise = (4 * eps * K_gram.diagonal() + K_floor) @ basis**2
    M_noise = M_floor * (basis**2).sum(axis=0)
    return basis, K_values * (K_values > K_noise), M_values * (M_values > M_noise)
