"""A quadratic model that can also vouch for its curvature, as minimisation needs."""

from __future__ import annotations

from .._result import Halt
from .api import Subproblem
from .bordered_route import first_look
from .route import Route
from .run import Run


class Model(Subproblem):
    def curvature_is_above(self, absolute: float, relative: float) -> bool | Halt:
        """Whether no eigenvalue of A lies below −min(absolute, relative·‖A‖), certified.

        The probe is the one that a later ``solve`` goes on with.
        """
        problem = self._problem
        with self._ranks.together(), problem.space.activated():
            # So long a radius that g adds nothing to the tolerance.
            run = Run(problem, 1e100 * problem.g_norm or 1.0, problem.operator.products)

            def certify(route: Route) -> bool:
                first_look(run, route.certifier)
                tolerance = min(absolute, relative * problem.operator.norm_seen)
                return route.certify(run, tolerance) is not None

            return self._plan.follow(run, certify)
