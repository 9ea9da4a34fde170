"""The projected method: a few directions on the free variables, which find μ and y together.

Each step solves the fit on a few directions, at one product with K and one with Kᵀ. The steps
ignore the bounds until those matter more than the residual that is left. A projected search then
returns to the box, and the free variables are chosen again (after Moré and Toraldo, SIAM J. Optim.
1, 1991).
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple, TypeAlias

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
from .active_set import Price
from .damping import Damping
from .tilt import Tilt
from .tradeoff import Term

# A face is left once its residual is below these shares of the gradient that is held back on the
# bounds, or of the residual that a return to the box would cause.
_HELD_BACK_SHARE, _OUTSIDE_SHARE = 0.3, 0.1
# The share of its first-order gain that a projected step must bring, and the lengths to try.
_ARMIJO, _TRIALS = 0.01, 5
# Steps without the residual halving after which the method has stalled, at the least.
_PATIENCE = 2000
# How often an infeasible point is tried as a proof that all are.
_STEPS_BETWEEN_PROOFS = 8
# The error in a direction's images, in roundings, beyond which they are multiplied anew.
_MOST_DRIFT = 30
# Steps without the residual halving after which the last step is first forgotten.
_FIRST_REST = 40.0
# What it holds at the most, in vectors: of the size of x, and images under K and the metric.
_OWN_VECTORS, _IMAGES = 22, 7

Vectors: TypeAlias = tuple[Array, ...]


class Direction(NamedTuple):
    """v, Kv and its ``metric_image``."""

    vector: Array
    image: Array
    metric_image: Array
    #: An estimate of the images' errors, in roundings of a product with a unit vector.
    drift: float = 1.0
    #: ‖v‖, which is near 1. Noting it saves the sweeps that would divide by it.
    length: float = 1.0


class ProjectedMethod(Method):
    def __init__(
        self, optimality: BoundedOptimality, builder: Builder | None, price: Price
    ) -> None:
        """It stalls once it has cost the ``price`` of the direct method, which then takes over."""
        super().__init__(optimality)
        self.optimality, self.fit, self._price = optimality, optimality.fit, price
        self._builder = builder
        self._inverse: Inverse | None = None
        #: Whether the face has changed since an inverse was made for it.
        self._has_left_face = False
        self._steps = self._steps_at_set_up = self._steps_without_ball = 0
        fit, own = self.fit, _OWN_VECTORS + (builder.vectors if builder else 0)
        images = (fit.range.size + bool(fit.metric) * fit.metric_range.size) / fit.space.size
        wanted = own + math.ceil(_IMAGES * images)
        fit.is_lean = self.problem.workspace.room_for(wanted) < wanted

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        fit, space, optimality = self.fit, self.space, self.optimality
        self.at, self.multiplier = fit.start()
        self._directions: list[Direction] = []
        #: The Lagrangian's curvature along the last residual.
        self._stiffness = first_size = 0.0
        self._damping = Damping()
        self._free = fit.box.free(self.at.y, fit.gradient(self.at, self.multiplier))
        if self.at.length and 0 < self.multiplier < math.inf:
            self._change_face(is_outside=False)
        best, best_at, is_new_face = math.inf, self._steps, True
        restarted_at, rest = self._steps, _FIRST_REST
        # A point that has just been refused is not offered again.
        first_offer = next_proof = self._steps + (attempt > 0)
        while True:
            multiplier = self.multiplier
            residual, lengths = fit.box.split_gradient(
                self.at.y, fit.gradient(self.at, multiplier), self._free
            )
            size, held_back, whole, outside = space.fetch(lengths).tolist()
            fit.note(run, "search", self.at, multiplier, whole)
            allowed = tolerance_factor * 0.9 * optimality.allowed_residual(self.at, multiplier)
            if not outside:
                fit.record(self.at, multiplier)
                may_exclude = self._steps >= next_proof and not fit.is_feasible(self.at)
                if may_exclude or (whole <= allowed and self._steps >= first_offer):
                    if offer := self._convincing(PrimalDual(self.at, multiplier)):
                        self._directions = []  # The check needs their room.
                        return self.optimality.candidate(offer)
                    if whole <= optimality.duality.negligible(self.at, multiplier):
                        fit.raises_aim(self.at, multiplier)
                    next_proof = self._steps + _STEPS_BETWEEN_PROOFS
                if (relative := fit.relative(whole, self.at, multiplier)) < best / 2:
                    best, best_at = relative, self._steps
                    self._damping.note_progress()
            first_size = size if is_new_face else first_size
            if self._steps > _PATIENCE + 4 * best_at or self._has_cost_enough:
                raise Halt(Status.STALLED)
            shift = multiplier * fit.multiplier_unit
            yield Convergence("search", self._steps, log_ratio(whole, allowed), shift, 1.0)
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
                del residual
                self._change_face(bool(outside))
                continue
            if is_resting:
                # A step that has lost its conjugacy never regains it (Powell).
                restarted_at, rest = self._steps, 1.5 * rest
                self._directions = self._directions[1:]
            self._directions.append(self._search_direction(space.divide(residual, size)))
            del residual
            self._step()
            self._steps += 1
            # Above the noise, or far inside the ball, the direct method starts with a plain fit.
            is_plain = not self.multiplier and (fit.has_noise or self.at.norm < fit.limit / 2)
            self._steps_without_ball += is_plain
            run.count(iterations=1, eigensolves=1)

    @property
    def _has_cost_enough(self) -> bool:
        price = self._price
        return self._steps > price.with_ball or self._steps_without_ball > price.without_ball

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
        fit, space = self.fit, self.space
        self._damping.recentre(self.multiplier)
        carried, self._directions = [own.vector for own in self._directions[:1]], []
        if is_outside:
            self.at = fit.record(self._projected_search(), self.multiplier).at
        self._free = fit.box.free(self.at.y, fit.gradient(self.at, self.multiplier))
        self._has_left_face = True
        # y itself starts the direction along which μ moves the solution.
        carried = [self._free * v for v in (*carried, self.at.y)]
        self._directions = [self._direction(space.divide(v, space.length(v))) for v in carried]

    def _search_direction(self, residual: Array) -> Direction:
        """From a unit residual. Any inverse is cut down to the face, and so stays definite."""
        builder, fit, space = self._builder, self.fit, self.space
        if builder is None or self.multiplier == math.inf:
            return self._direction(residual)
        shift = self.multiplier * fit.multiplier_unit / self.problem.metric_unit
        if (inverse := self._inverse) is None or self._steps - self._steps_at_set_up > builder.cost:
            # The inverse of the face's own block is far better than a block of the whole inverse.
            is_restricted = (self._has_left_face or inverse is None) and builder.restrict(
                self._free
            )
            self._has_left_face = False
            if is_restricted or inverse is None or not shift / 4 <= inverse.shift <= 4 * shift:
                builder.spare_products = fit.run.spare_products // 2 - 2
                inverse = self._inverse = None  # Its room is needed for the next one.
                inverse = self._inverse = builder.set_up(shift, 0.0)
                self._steps_at_set_up = self._steps
        fit.run.count_application(builder.name)
        v = self._free * inverse.apply(residual)
        return self._direction(space.divide(v, space.length(v)))

    def _direction(self, unit: Array) -> Direction:
        self.fit.require_products(2)
        return Direction(unit, self.fit.forward(unit), self.fit.metric_image(unit))

    def _step(self) -> None:
        """Solve the fit on the directions, and keep the two that the next step needs."""
        fit, space = self.fit, self.space
        vectors, images, metric_images, drifts, lengths = zip(*self._directions, strict=True)
        self._directions = []
        factors = self._solve(vectors, images, metric_images, np.array(lengths))
        sizes = np.linalg.norm(factors, axis=1)
        factors /= np.where(sizes > 0, sizes, 1.0)[:, None]
        rotation, drifts = factors / lengths, np.linalg.norm(factors * drifts, axis=1).tolist()
        # In place, so that a step needs no more vectors than the directions and the iterate.
        kept = [space.rotate(rotation, list(vectors)), fit.range.rotate(rotation, list(images))]
        kept.append(
            fit.metric_range.rotate(rotation, list(metric_images)) if fit.metric else kept[0]
        )
        del vectors, images, metric_images
        weights, (y, error, roughness, *_) = (1.0, float(sizes[0])), self.at
        del self.at, _
        y = space.combine(weights, (y, kept[0][0]))
        error = fit.range.combine(weights, (error, kept[1][0]))
        roughness = fit.metric_range.combine(weights, (roughness, kept[2][0])) if fit.metric else y
        pending = [*fit.pending_sizes(y, error, roughness), *map(space.length, kept[0])]
        found = space.fetch(pending).tolist()
        self.at = fit.iterate(y, error, roughness, found[:3])
        for direction in map(Direction, *kept, drifts, found[3:]):
            # Where cancellation has spoilt the images, they are multiplied anew.
            is_spoilt = direction.drift > _MOST_DRIFT * direction.length > 0
            self._directions.append(
                self._direction(space.divide(direction.vector, direction.length))
                if is_spoilt
                else direction._replace(length=direction.length or 1.0)
            )

    def _solve(
        self, vectors: Vectors, images: Vectors, metric_images: Vectors, lengths: np.ndarray
    ) -> np.ndarray:
        """Set μ. The rows are the step and dy/dμ, as multiples of the unit directions.

        The step keeps the rate of conjugate gradients, and dy/dμ lets μ change at no loss of it.
        """
        fit, at = self.fit, self.at
        *grams, slopes = tradeoff.inner_products(fit, at, vectors, images, metric_images)
        K_gram, M_gram = (gram / np.outer(lengths, lengths) for gram in grams)
        if fit.metric and not fit.factor:
            require_semidefinite(fit.metric, float(np.linalg.eigvalsh(M_gram)[0]))
        basis, *curvatures = tradeoff.diagonalise(
            K_gram, M_gram, self.multiplier, self.space.eps, bool(fit.factor)
        )
        misfit, norm = (
            Term(values, (values > 0) * (own @ basis))
            for values, own in zip(curvatures, slopes / lengths, strict=True)
        )
        self.multiplier = self._damping.limited(tradeoff.best_multiplier(fit, at, misfit, norm))
        a, c = weights(self.multiplier)
        self._stiffness = float(a * K_gram[-1, -1] + c * M_gram[-1, -1])
        kinds = (tradeoff.step, tradeoff.tangent)[: len(vectors)]
        return np.array([basis @ kind(misfit, norm, self.multiplier) for kind in kinds])

    def _projected_search(self) -> Iterate:
        """From the last point in the box towards the present one, with the path bent into it."""
        fit, space = self.fit, self.space
        assert fit.latest is not None
        path = fit.box.unblocked(fit.latest.at.y, self.at.y - fit.latest.at.y)
        del self.at
        anchor = fit.restored(fit.latest.at)
        (a, c), gradient = weights(self.multiplier), fit.gradient(anchor, self.multiplier)
        shortest, length = math.nan, 1.0
        for trial in range(_TRIALS + 1):
            fit.require_products(2)
            y = fit.box.advance(anchor.y, path, length)
            step = y - anchor.y
            image, metric_image = fit.forward(step), fit.metric_image(step)
            pending = [*space.dots(gradient, step), fit.range.length(image)]
            slope, size, square = space.fetch(
                [*pending, fit.pending_square(step, metric_image)]
            ).tolist()
            curvature = a * size * size + c * square
            if slope + curvature / 2 <= _ARMIJO * slope:
                break
            shortest = shortest if trial else min(fit.box.reach(anchor.y, path), 1.0)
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
