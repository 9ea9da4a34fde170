"""The projected method: a few directions on the free variables, which find μ and y together.

Each step solves the fit on a few directions, at one product with K and one with Kᵀ. The steps
ignore the bounds until those matter more than the residual that is left. A projected search then
returns to the box, and the free variables are chosen again (after Moré and Toraldo, SIAM J. Optim.
1, 1991).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._backends.vectors.space import Array
from ..._operators.metric import require_semidefinite
from ..._preconditioners.inverse import Builder, Inverse
from ..._result import Halt, Status
from ..._trs.candidate import Candidate
from ..._trs.fit.bounded import PrimalDual
from ..._trs.fit.bounded_optimality import BoundedOptimality
from ..._trs.fit.scaled import Iterate, weights
from ..._trs.run import Run
from ..._trs.steps import Convergence, Steps, log_ratio
from ..method import Method, SetUp
from . import tradeoff
from .damping import Damping
from .tilt import Tilt
from .tradeoff import Term

# A face is left once its residual is below these shares of the gradient that is held back on the
# bounds, or of the residual that a return to the box would cause.
_HELD_BACK_SHARE, _OUTSIDE_SHARE = 0.3, 0.1
# The share of its first-order gain that a projected step must bring, and the lengths to try.
_ARMIJO, _TRIALS = 0.01, 5
# Steps without the residual halving after which the search has stalled, at the least.
_PATIENCE = 2000
# How often an infeasible point is tried as a proof that all are.
_STEPS_BETWEEN_PROOFS = 8
# The error in a direction's images, in roundings, beyond which they are multiplied anew.
_MOST_DRIFT = 30
# Steps without the residual halving after which the last step is first forgotten.
_FIRST_REST = 40.0


class Direction(NamedTuple):
    """v, Kv and its ``metric_image``."""

    vector: Array
    image: Array
    metric_image: Array
    #: An estimate of the images' errors, in roundings of a product with a unit vector.
    drift: float = 1.0


class ProjectedMethod(Method):
    def __init__(
        self, optimality: BoundedOptimality, builder: Builder | None, most_steps: float
    ) -> None:
        """It stalls after ``most_steps``, so that another method may take over."""
        super().__init__(optimality)
        self.optimality, self.fit, self._most_steps = optimality, optimality.fit, most_steps
        self._builder = builder
        self._inverse: Inverse | None = None
        self._steps = self._steps_at_set_up = 0

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        fit, space, optimality = self.fit, self.space, self.optimality
        self.at, self.multiplier = fit.start()
        #: The last iterate that lay in the box.
        self._anchor = self.at
        self._directions: list[Direction] = []
        #: The Lagrangian's curvature along the last residual.
        self._stiffness = first_size = 0.0
        self._damping = Damping()
        self._free = fit.box.free(self.at.y, fit.gradient(self.at, self.multiplier))
        if self.at.length and 0 < self.multiplier < math.inf:
            self._change_face(False)
        best, best_at, is_new_face = math.inf, self._steps, True
        restarted_at, rest = self._steps, _FIRST_REST
        # A point that has just been refused is not offered again.
        first_offer = next_proof = self._steps + (attempt > 0)
        while True:
            at, multiplier = self.at, self.multiplier
            gradient, nearest = fit.gradient(at, multiplier), fit.box.project(at.y)
            residual, projected = (
                self._free * gradient,
                fit.box.projected_gradient(nearest, gradient),
            )
            size, outside = space.norm(residual), space.norm(at.y - nearest)
            held_back, whole = space.norm(projected - self._free * projected), space.norm(projected)
            fit.note(run, "search", at, multiplier, whole)
            allowed = tolerance_factor * 0.9 * optimality.allowed_residual(at, multiplier)
            if not outside:
                self._anchor, candidate = at, fit.record(at, multiplier)
                may_exclude = self._steps >= next_proof and not fit.is_feasible(at)
                if may_exclude or (whole <= allowed and self._steps >= first_offer):
                    if offer := self._convincing(candidate):
                        return self.optimality.candidate(offer)
                    if whole <= optimality.duality.negligible(at, multiplier):
                        fit.raises_aim(at, multiplier)
                    next_proof = self._steps + _STEPS_BETWEEN_PROOFS
                if (relative := fit.relative(whole, at, multiplier)) < best / 2:
                    best, best_at = relative, self._steps
                    self._damping.note_progress()
            first_size = size if is_new_face else first_size
            if self._steps > min(_PATIENCE + 4 * best_at, self._most_steps):
                raise Halt(Status.STALLED)
            yield Convergence("search", self._steps, log_ratio(whole, allowed), multiplier, 1.0)
            elsewhere = max(
                _HELD_BACK_SHARE * held_back, _OUTSIDE_SHARE * self._stiffness * outside
            )
            if self._damping.is_binding:
                elsewhere = max(elsewhere, allowed, first_size / 10)
            is_resting = self._steps > max(best_at, restarted_at) + rest
            if is_resting and outside:
                # Coarse products may keep the residual above what a slight overshoot is worth.
                elsewhere = max(elsewhere, allowed)
            if is_new_face := size <= elsewhere and not is_new_face:
                self._change_face(bool(outside))
                continue
            if is_resting:
                # A step that has lost its conjugacy never regains it (Powell).
                restarted_at, rest = self._steps, 1.5 * rest
                self._directions = self._directions[1:]
            self._step(self._direction(self._preconditioned(residual)))
            self._steps += 1
            run.count(iterations=1, eigensolves=1)

    @property
    def preconditioner(self) -> SetUp | None:
        return SetUp(self._builder, self._inverse) if self._builder and self._inverse else None

    def _convincing(self, candidate: PrimalDual) -> PrimalDual | None:
        """What ``verify`` would accept, if real products bear out the recurrences."""
        if self.optimality.would_settle(candidate, candidate.at, self._steps):
            return candidate
        if candidate.multiplier == 0 and self._steps >= _STEPS_BETWEEN_PROOFS:
            tilted = self._tilt.applied(candidate)
            return tilted if tilted and self.optimality.would_settle(tilted, candidate.at) else None
        return None

    @cached_property
    def _tilt(self) -> Tilt:
        return Tilt(self.fit)

    def _change_face(self, is_outside: bool) -> None:
        self._damping.recentre(self.multiplier)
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
            builder.spare_products = fit.run.spare_products // 2 - 2
            self._inverse, self._steps_at_set_up = builder.set_up(shift, 0.0), self._steps
        fit.run.count_application(builder.name)
        unit = self.space.divide(residual, self.space.norm(residual))
        return self._free * self._inverse.apply(unit)

    def _direction(self, v: Array) -> Direction:
        self.fit.require_products(2)
        v = self.space.divide(v, self.space.norm(v))
        return Direction(v, self.fit.forward(v), self.fit.metric_image(v))

    def _step(self, newest: Direction) -> None:
        fit, space, at = self.fit, self.space, self.at
        directions = [*self._directions, newest]
        vectors, images, metric_images, _ = zip(*directions, strict=True)
        K_gram, M_gram = (
            tradeoff.gram(fit.range, images, images),
            tradeoff.gram(
                fit.metric_range, metric_images if fit.factor else vectors, metric_images
            ),
        )
        if fit.metric and not fit.factor:
            require_semidefinite(fit.metric, float(np.linalg.eigvalsh(M_gram)[0]))
        basis, *curvatures = tradeoff.diagonalise(
            K_gram, M_gram, self.multiplier, space.eps, bool(fit.factor)
        )
        misfit, norm = (
            Term(values, (values > 0) * (space.fetch(space.dots(gradient, *vectors)) @ basis))
            for values, gradient in zip(
                curvatures, (at.fit_gradient, at.norm_gradient), strict=True
            )
        )
        self.multiplier = self._damping.limited(tradeoff.best_multiplier(fit, at, misfit, norm))
        factors = basis @ tradeoff.step(misfit, norm, self.multiplier)
        a, c = weights(self.multiplier)
        self._stiffness = float(a * K_gram[-1, -1] + c * M_gram[-1, -1])
        step = self._combine(factors.tolist(), directions)
        y = at.y + step.vector
        self.at = fit.iterate(
            y, at.error + step.image, at.roughness + step.metric_image if fit.metric else y
        )
        # The step keeps the rate of conjugate gradients, and dy/dμ lets μ change at no loss of it.
        tangent = self._combine(
            (basis @ tradeoff.tangent(misfit, norm, self.multiplier)).tolist(), directions
        )
        self._directions = [self._normalised(kept) for kept in (step, tangent)]

    def _normalised(self, direction: Direction) -> Direction:
        """Of length 1. Where cancellation has spoilt its images, they are multiplied anew."""
        length = self.space.norm(direction.vector)
        if direction.drift > _MOST_DRIFT * length > 0:
            return self._direction(direction.vector)
        return self._combine([1 / (length or 1.0)], [direction])

    def _combine(self, factors: Sequence[float], directions: Sequence[Direction]) -> Direction:
        vectors, images, metric_images, drifts = zip(*directions, strict=True)
        v = self.space.combine(factors, vectors)
        metric_image = (
            self.fit.metric_range.combine(factors, metric_images) if self.fit.metric else v
        )
        drift = math.hypot(*(factor * own for factor, own in zip(factors, drifts, strict=True)))
        return Direction(v, self.fit.range.combine(factors, images), metric_image, drift)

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
            image, metric_image = fit.forward(step), fit.metric_image(step)
            slope = space.dot(gradient, step)
            curvature = a * fit.range.norm(image) ** 2 + c * fit.square(step, metric_image)
            if slope + curvature / 2 <= _ARMIJO * slope:
                break
            if length == shortest:
                # The path is straight up to here, so its minimum takes no product.
                share = min(-slope / curvature, 1.0) if slope < 0 < curvature else 0.0
                y = fit.box.project(anchor.y + share * step)
                image, metric_image = share * image, share * metric_image
                break
            shrunk = length * (min(max(-slope / curvature, 0.1), 0.5) if curvature > 0 else 0.1)
            length = max(shrunk, shortest) if trial < _TRIALS - 1 else shortest
        roughness = anchor.roughness + metric_image if fit.metric else y
        return fit.iterate(y, anchor.error + image, roughness)
