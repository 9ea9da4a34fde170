"""While μ is 0 the metric plays no part, and Golub-Kahan is far better at an ill-conditioned K."""

from __future__ import annotations

from dataclasses import replace

from .._result import Halt, Status
from .._trs.candidate import Candidate
from .._trs.fit.problem import BoundedCandidate, FitProblem
from .._trs.fit.side_run import SideRun, in_region
from .._trs.region import Region
from .._trs.run import Run
from .._trs.steps import Steps
from .golub_kahan import DiscrepancyMethod, FittingMethod
from .method import Method


class UnconstrainedMethod(Method):
    """Finds the best fit of all, or that none reaches the noise. It stalls if the metric binds."""

    problem: FitProblem

    def __init__(self, problem: FitProblem, run: Run) -> None:
        super().__init__(problem)
        other = in_region(problem, Region())
        # No x that rounding leaves any meaning is this long.
        radius = problem.b_norm / problem.first_entry / self.space.eps**2
        self._side = SideRun(other, radius, run)
        is_noise = problem.noise is not None
        self._method = DiscrepancyMethod(other) if is_noise else FittingMethod(other, reused=False)
        self._point: Candidate | None = None

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        point = yield from self._method.propose(self._side, attempt, tolerance_factor)
        assert self.problem.metric is not None
        assert isinstance(point, BoundedCandidate)
        size = point.length * self._side.radius
        if point.direction is None:
            return point
        region_norm = self.problem.metric.norm(point.direction) * size
        if self.problem.noise is not None:
            run.set_radius(region_norm or size)
        # Its basis holds the L-curve of another norm.
        self._point = point = replace(point, length=size / run.radius, projection=None)
        if point.multiplier or region_norm > run.radius:
            raise Halt(Status.STALLED)
        return point

    def reconsider(self, run: Run, point: Candidate, last: bool) -> None:
        self._method.reconsider(self._side, point, last)

    def hand_over(self, run: Run) -> Candidate | None:
        return self._point
