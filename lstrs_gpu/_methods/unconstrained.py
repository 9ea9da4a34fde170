"""Golub-Kahan for a fit with a metric that does not bind.

While μ is 0 the metric plays no part, and Golub-Kahan copes far better than a restarted method with
an ill-conditioned K. It finds the best fit of all, or shows that no x reaches the noise.
"""

from __future__ import annotations

from dataclasses import replace

from .._result import Halt, Status
from .._trs.candidate import Candidate
from .._trs.fit.optimality import FitOptimality
from .._trs.run import Run
from .._trs.steps import Steps
from .._trs.targets import Radius
from .golub_kahan import GolubKahanMethod
from .method import Method


class UnconstrainedMethod(Method):
    """It stalls if the metric turns out to bind."""

    def __init__(self, optimality: FitOptimality, run: Run) -> None:
        super().__init__(optimality)
        other = optimality.problem.without_metric()
        target = run.target if run.target.noise else Radius(other.unreachable_radius)
        self._aside = run.aside(other, target)
        self._method = GolubKahanMethod(FitOptimality(other), reused=False)
        self._point: Candidate | None = None

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        point = yield from self._method.propose(self._aside, attempt, tolerance_factor)
        if point.direction is None:
            # x = 0 solves the fit for any μ, if it does for one.
            given = run.target.multiplier
            return replace(point, multiplier=given * self.problem.metric_unit) if given else point
        size, metric = point.length * self._aside.radius, self.problem.metric
        region_norm = size * (metric.norm(point.direction) if metric else 1.0)
        if run.target.radius is None:
            run.set_radius(region_norm or size)
        self._point = point = replace(point, length=size / run.radius)
        if point.multiplier or region_norm > run.radius:
            raise Halt(Status.STALLED)
        return point

    def reconsider(self, run: Run, point: Candidate, last: bool) -> None:
        self._method.reconsider(self._aside, point, last)

    def hand_over(self, run: Run) -> Candidate | None:
        return self._point
