"""A run of conjugate gradients for the correction d to x, at a fixed μ.

Each restart of Davidson's basis disturbs the recurrence that makes CG fast. So where the
preconditioner is weak, one direction comes from a whole run of CG on

    (A + μM) d + δ·M x = −r,    with xᵀM d = 0 on the boundary, and δ = 0 inside it.

That is Newton's step for x and μ. Directions W from the basis are deflated: every step is kept
conjugate to them. The run ends once its residual is near what Newton's step neglects.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import repeat
from typing import NamedTuple

from ..._backends.matrices.operator import Operator
from ..._backends.vectors.space import Array, Product, Scalar, Space
from ..._krylov.cg import STEPS_PER_LOOK, ConjugateGradients, Image

#: The vectors of a run: r, p, d, P r or B p, M x and P M x. A metric's M p fits beside them.
RUN_VECTORS = 6
#: The most iterates that a run keeps on its way. Their differences are rich in low eigenvectors.
SNAPSHOTS = 3
# The tangent plane stands for the sphere until dᵀM d has reached this share of Δ².
_LONGEST_SQUARE = 0.25
# A residual within this factor of what Newton's step neglects is not worth lowering.
_MARGIN = 10.0


class Deflated(NamedTuple):
    """A direction w, wᵀB w, and a term of B w. With two terms, w is listed twice."""

    vector: Array
    curvature: float
    weight: float
    term: Array


class Linearisation(NamedTuple):
    """The problem at a solution x in the subspace, with B = (A + μM)/unit and lengths in radii."""

    multiply: Callable[[Array], Image]
    unit: float
    metric: Operator | None
    #: M x and xᵀM x, and whether x is held to the boundary.
    normal: Array
    square: float
    is_on_boundary: bool
    #: g is ``gamma`` times this.
    g: Array
    gamma: float
    #: Conjugate to each other, and tangent to the boundary if x is held to it.
    deflated: list[Deflated]
    #: How many snapshots there is room for.
    snapshots: int


class Correction:
    """It solves B y = r/‖r‖, so d is −y times ``_scale``."""

    def __init__(
        self,
        space: Space,
        at: Linearisation,
        residual: Array,
        size: float,
        aim: float,
        precondition: Product | None,
    ) -> None:
        """``residual`` is along r, whose length is ``size``. It is taken over."""
        self._space, self._at, self._aim = space, at, aim
        self._equation = equation = _Projected(space, at, precondition)
        r = space.divide(residual, space.norm(residual))
        if at.deflated:
            # Wᵀr is only rounding, but deflated CG would diverge once it got down to that.
            # The step along W that removes it need not be kept, since W stays in the basis.
            vectors, curvatures, weights, terms = zip(*at.deflated, strict=True)
            along = space.fetch(space.dots(r, *vectors)) / curvatures
            r = space.combine_dots([1.0, *(-along * weights).tolist()], [r, *terms], out=r)[0]
        #: δ over −‖r‖, from the start and the steps that have been counted.
        self._change, self._counted = 0.0, 0
        if equation.solved_normal is not None:
            self._change = space.dot(r, equation.solved_normal)
            r = space.axpy(-self._change, at.normal, r)
        length = space.norm(r) or 1.0
        r, y = space.divide(r, length), space.zeros()
        self._change, self._first = self._change / length, size * length
        self._scale = self._first / at.unit
        solve = equation.precondition if precondition or at.deflated else None
        self._cg = ConjugateGradients(space, equation.multiply, r, solve, aim / self._first, y)
        self._snapshots: list[Array] = []
        self._stride = 2 * STEPS_PER_LOOK
        self.has_ended = False

    @property
    def steps(self) -> int:
        return self._cg.steps

    @property
    def size(self) -> float:
        """The residual of Newton's equation."""
        return self._cg.size * self._first

    def advance(self, count: int, is_costly: bool) -> None:
        """Take up to so many steps, and see whether more are of use."""
        space, at, cg, scale = self._space, self._at, self._cg, self._scale
        cg.queue(count, is_costly)
        y = cg.solution
        image = at.metric.apply(y) if at.metric else y
        dots = [*space.dots(image, y, image, at.g), *space.dots(y, at.normal)]
        del image
        square, image_square, slope, outward, *removed = cg.look(*dots, *self._equation.removed)
        self._equation.removed.clear()
        for weight, part in zip(cg.weights[self._counted :], removed, strict=False):
            self._change -= weight * part
        self._counted, square = cg.steps, max(square, 0.0) * scale * scale
        if at.is_on_boundary:
            # Newton's step neglects δ·M d, and that x + d has to be scaled back to the sphere.
            moved = self._change * scale
            shrunk = square / (math.sqrt(1 + square) + 1) * at.gamma / self._first
            neglected = moved * (moved * image_square + 2 * shrunk * slope) + shrunk * shrunk
            neglected = math.sqrt(max(neglected, 0.0))
            is_far = square > _LONGEST_SQUARE
        else:
            neglected, is_far = 0.0, at.square - 2 * scale * outward + square > 1
        aim = self._aim / self._first
        cg.goal = max(aim - neglected, _MARGIN * neglected)
        self.has_ended = cg.has_ended or is_far or not cg.size < space.huge**0.25
        if cg.size + neglected <= aim:
            self._snapshots = []  # No other run is likely to follow.
        if at.snapshots and not (self.has_ended or cg.steps % self._stride):
            if len(self._snapshots) == at.snapshots:
                self._snapshots, self._stride = self._snapshots[1::2], 2 * self._stride
            if not cg.steps % self._stride:
                self._snapshots.append(space.copy(y))

    def directions(self) -> list[Array]:
        """What is worth adding to the basis, the best first. They are its own vectors."""
        cg = self._cg
        if cg.is_curved:
            return [cg.solution, *self._snapshots]
        return [cg.solution, cg.direction, *self._snapshots[1:]]


class _Projected:
    """B and P on the directions that are tangent to the boundary and conjugate to W."""

    def __init__(self, space: Space, at: Linearisation, precondition: Product | None) -> None:
        self._space, self._at, self._precondition = space, at, precondition
        self._vectors, self._terms = [w.vector for w in at.deflated], [w.term for w in at.deflated]
        self._factors = [-w.weight / w.curvature for w in at.deflated]
        #: P M x, scaled so that its product with M x is 1. With it, δ takes its part of each B p.
        self.solved_normal: Array | None = None
        self.removed: list[Scalar] = []
        if at.is_on_boundary:
            solved = (precondition or space.copy)(at.normal)
            self.solved_normal = space.divide(solved, abs(space.dot(solved, at.normal)))

    def multiply(self, p: Array) -> Image:
        space, image = self._space, self._at.multiply(p)
        if self.solved_normal is None:
            return image
        (total,) = image.vectors
        self.removed += space.dots(total, self.solved_normal)
        total = space.sub_scaled(total, self.removed[-1], self._at.normal)[0]
        return image._replace(vectors=[total])

    def precondition(self, r: Array) -> Array:
        space, at = self._space, self._at
        z = self._precondition(r) if self._precondition else r
        if not at.deflated:
            return z
        parts = space.dots(z, *self._terms)
        weights = [(1.0, 1.0, 1.0), *zip(self._factors, parts, repeat(1.0))]
        return space.combine_quotients(weights, [z, *self._vectors], out=None if z is r else z)[0]
