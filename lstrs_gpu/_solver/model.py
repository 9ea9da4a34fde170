"""The quadratic model of a minimisation: inexact steps, and a proof of its curvature."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

from .._backends.vectors.space import Array
from .._operators import distributed
from .._result import Halt, Status
from .certificate.proof import Claim, Proof
from .plan import Plan
from .routes.route import Route, SetUp
from .state.point import Point
from .state.prepare import prepare
from .state.run import Run
from .state.settings import Settings
from .state.task import Steps


class Step(NamedTuple):
    x: Array
    #: What the model gains by it, and its length in the region's norm.
    gain: float
    length: float


class Model:
    """Its steps claim nothing: the function itself judges them."""

    def __init__(self, A: Any, g: Any, earlier: Model | None, **options: Any) -> None:
        """``earlier`` is the model before, whose preconditioner may still serve."""
        self._ranks = distributed.ranks_of(options.get("comm"), g)
        with self._ranks.together():
            settings = dataclasses.replace(Settings.from_options(options), inexact=True)
            self._problem = prepare(A, g, settings, self._ranks)
            with self._problem.space.activated():
                inherited = earlier.preconditioner if earlier else None
                self._plan = Plan(self._problem, reused=True, inherited=inherited)

    @property
    def preconditioner(self) -> SetUp | None:
        return self._plan.preconditioner

    @property
    def defect(self) -> float:
        """The most by which its products have been seen to miss symmetry."""
        return self._problem.operator.defect_seen

    def step(self, radius: float) -> Step | Status:
        problem, space = self._problem, self._problem.space
        with self._ranks.together(), space.activated():
            run = Run(problem, radius)

            def descend(route: Route) -> Steps[tuple[Point, float]]:
                point, gain = (yield from route.propose(run, 0, 1.0)), 0.0
                if point.direction is not None:
                    # The residual is orthogonal to x, so m(x) = (gᵀx − μΔ²)/2 takes no product.
                    slope = problem.g_norm * space.dot(problem.g_direction, point.direction)
                    gain = (point.multiplier * radius * radius - slope * radius * point.length) / 2
                if not gain >= 0:
                    raise Halt(Status.STALLED)
                return point, gain

            found = self._plan.follow(run, descend)
            if isinstance(found, Halt):
                if found.status in (Status.NOT_FINITE, Status.NOT_SYMMETRIC):
                    return found.status
                result = self._plan.failure(run, found)
                return Step(result.x, -result.objective, radius)
            point, gain = found
            length = radius * point.length
            x = space.zeros() if point.direction is None else point.direction
            return Step(problem.to_user(space.scale(x, length)), gain, length)

    def certified_curvature(
        self, absolute: float, relative: float, error: float
    ) -> Proof | Halt | None:
        """A lower bound on the eigenvalues of the products given, or None if one is too low.

        Too low is below −min(absolute, relative·‖A‖), or below what the products' ``error``,
        their defect and rounding can explain.
        """
        problem = self._problem
        with self._ranks.together(), problem.space.activated():
            # So long a radius that g adds nothing to the tolerance.
            run = Run(problem, 1e100 * problem.g_norm or 1.0)

            def certify(route: Route) -> Steps[Proof | None]:
                route.estimate_norm(run)
                wanted, tolerance = min(absolute, relative * problem.operator.norm_seen), -1.0
                while tolerance < (tolerance := max(wanted, 4 * max(error, self.defect))):
                    if proof := (yield from route.certify(run, Claim(tolerance))):
                        return proof
                return None

            return self._plan.follow(run, certify)
