"""The quadratic model of a minimisation: rough steps, and a certificate of its curvature."""

from __future__ import annotations

from typing import Any, NamedTuple

from .._backends.vectors.space import Array
from .._result import Halt, Status
from .api import Subproblem
from .bordered_route import first_look
from .route import Route
from .run import Point, Run

# A Hessian whose mirrored products differ by more than this share of its norm is wrong.
GROSS_ASYMMETRY = 0.1


class Step(NamedTuple):
    x: Array
    #: What the model gains by it, and its length in the ball's norm.
    gain: float
    length: float


class Model(Subproblem):
    """Its steps claim nothing: the function itself judges them."""

    def __init__(self, A: Any, g: Any, earlier: Model | None, **options: Any) -> None:
        """``earlier`` is the model before, whose preconditioner may still serve."""
        super().__init__(A, g, **options)
        self._problem.asymmetry, self._problem.is_rough = GROSS_ASYMMETRY, True
        if earlier is not None:
            self._plan.inherit(earlier._plan)

    @property
    def defect(self) -> float:
        """The most by which its products have been seen to miss symmetry."""
        return self._problem.operator.defect_seen

    def step(self, radius: float) -> Step | Status:
        problem = self._problem
        with self._ranks.together(), problem.space.activated():
            run = Run(problem, radius, problem.operator.products)

            def descend(route: Route) -> Point:
                point, space = route.propose(run, 0, 1.0), problem.space
                # The residual is orthogonal to x, so the model's value takes no product.
                norm, point.objective = radius * point.length, 0.0
                if point.direction is not None:
                    slope = problem.g_norm * space.dot(problem.g_direction, point.direction)
                    point.objective = norm * (slope - point.multiplier * norm) / 2
                if not point.objective <= 0:
                    raise Halt(Status.STALLED)
                return point

            point = self._plan.follow(run, descend)
            if isinstance(point, Halt):
                if point.status in (Status.NOT_FINITE, Status.NOT_SYMMETRIC):
                    return point.status
                result = self._plan.failure(run, point)
                return Step(result.x, -result.objective, radius)
            length = radius * point.length
            x = problem.space.zeros() if point.direction is None else point.direction
            return Step(problem.to_user(problem.space.scale(x, length)), -point.objective, length)

    def certified_curvature(self, absolute: float, relative: float, error: float) -> Any:
        """A t such that no eigenvalue lies below −t, None if one does, or a ``Halt``.

        t is min(absolute, relative·‖A‖), unless the products' ``error`` or defect is larger.
        """
        problem = self._problem
        with self._ranks.together(), problem.space.activated():
            # So long a radius that g adds nothing to the tolerance.
            run = Run(problem, 1e100 * problem.g_norm or 1.0, problem.operator.products)

            def certify(route: Route) -> float | None:
                first_look(run, route.certifier)
                wanted, tolerance = min(absolute, relative * problem.operator.norm_seen), -1.0
                while tolerance < (tolerance := max(wanted, 4 * max(error, self.defect))):
                    if route.certify(run, tolerance):
                        return tolerance
                return None

            return self._plan.follow(run, certify)
