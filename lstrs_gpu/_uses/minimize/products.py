"""Products with the Hessian from differences of the gradient."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from ..._backends.vectors.space import Array
from .differences import LONGEST_SHARE, SAFETY, Estimate, Line
from .objective import Objective
from .point import CurvatureTolerance, Point


class Curvature(NamedTuple):
    """The real Hessian in any form of A, and how far from it a check has found that to be."""

    hessian: Any
    gap: float = 0.0


class DifferenceProducts:
    """v → Hv at one point, by one of SciPy's schemes."""

    def __init__(self, objective: Objective, point: Point, scheme: str) -> None:
        self._objective, self._space, self._point = objective, objective.space, point
        self._scheme, self._sizes, eps = scheme, objective.sizes(point.x), objective.gradient_eps
        #: No variable moves by more than this share of its size.
        self._share = eps ** {"2-point": 1 / 2, "3-point": 1 / 3, "cs": 1}[scheme]
        self._noise = objective.gradient_noise(point.x, point.value) + eps * point.gradient_norm

    def __call__(self, given: Any) -> Any:
        return self._space.for_user(self.product(self._space.adopt(given)))

    def product(self, v: Array) -> Array:
        self._objective.nhev += 1
        scale = self._space.largest_entry(v / self._sizes)
        if not 0 < scale < math.inf:
            return v * scale
        return self._derivative(v / scale) * scale

    def _derivative(self, direction: Array) -> Array:
        if self._scheme == "cs":
            point = self._point.x + 1j * self._share * direction
            return self._objective.complex_gradient(point) / self._share
        line = self._line(direction)
        return line.forward(self._share) if self._scheme == "2-point" else line.central(self._share)

    def _line(self, direction: Array) -> Line:
        x, restrict, gradient = (
            self._point.x,
            self._point.restrict,
            self._objective.sampled_gradient,
        )
        return Line(
            lambda t: restrict(gradient(x + t * direction)),
            restrict(self._point.gradient),
            self._noise,
            self._space.norm,
        )


class MeasuredProducts(DifferenceProducts):
    """Each product measures its own error, and seeks a better step if that is too large.

    Differences are not linear in v, so one random vector says little about the others. Their
    error is largest along the very eigenvectors that a probe converges to.
    """

    def __init__(self, objective: Objective, point: Point, tolerance: CurvatureTolerance) -> None:
        super().__init__(objective, point, "3-point")
        self._tolerance, self._attainable = tolerance, 0.0
        #: The error of the last product and the largest so far, for a v of length 1.
        self.last_error = self.error = 0.0
        #: The largest product so far, for a v of length 1.
        self.size = 0.0

    def _derivative(self, direction: Array) -> Array:
        space, line = self._space, self._line(direction)
        rule, length = self._with_rounding_of_x(line.cubic), space.norm(direction)
        estimate = rule(self._share)
        goal = self._tolerance.at(estimate.variation / length) / SAFETY
        if not estimate.error <= max(goal, SAFETY * self._attainable) * length:
            estimate = line.improved(rule, estimate, goal * length, LONGEST_SHARE)
            self._share, self._attainable = estimate.step, estimate.error / length
        self.last_error = estimate.error / length
        self.error = max(self.error, self.last_error)
        self.size = max(self.size, estimate.variation / length)
        return estimate.value

    def _with_rounding_of_x(self, rule: Callable[[float], Estimate]) -> Callable[[float], Estimate]:
        def estimate(step: float) -> Estimate:
            found = rule(step)
            rounding = found.variation * self._objective.eps / step
            return found._replace(rounding=found.rounding + rounding)

        return estimate
