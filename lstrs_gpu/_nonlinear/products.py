"""Products with the Hessian from differences of the gradient."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._backends.vectors.space import Array
from .differences import LONGEST_SHARE, SAFETY, Estimate, Line, with_rounding_of_x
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
        scale = self._space.largest_entry(v / self._sizes)
        if not 0 < scale < math.inf:
            return v * scale
        self._objective.nhev += 1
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
        self._longest = LONGEST_SHARE
        #: The least product at which shorter steps have been compared with ours.
        self._flattest = math.inf
        #: The error of the last product and the largest so far, for a v of length 1.
        self.last_error = self.error = 0.0
        #: The largest product so far, for a v of length 1.
        self.size = 0.0
        #: How often the step has proved too long, after products had been taken with it.
        self.retractions = 0
        self._measures = True

    @property
    def goal(self) -> float:
        """An error that the tolerance would hardly notice."""
        return self._tolerance.at(self.size) / SAFETY

    def unmeasured(self, v: Array) -> Array:
        """The central difference alone, at the step that the measured products have found."""
        self._measures = False
        try:
            return self.product(v)
        finally:
            self._measures = True

    def product(self, v: Array) -> Array:
        """A step that suits small variables is lost on far larger ones, which so go apart."""
        space, objective = self._space, self._objective
        scale = space.largest_entry(v / self._sizes)
        if not 0 < scale < math.inf:
            return super().product(v)
        reach = space.largest_entry(v) / scale / objective.eps ** (1 / 3)
        large = space.xp.where(self._sizes > reach, v, 0 * v)
        if not space.norm(large):
            return super().product(v)
        image, error = self.product(large), self.last_error * space.norm(large)
        image = image + self.product(v - large)
        self.last_error = (error + self.last_error * space.norm(v - large)) / space.norm(v)
        self.error = max(self.error, self.last_error)
        return image

    def _derivative(self, direction: Array) -> Array:
        if not self._measures:
            return self._central(direction, self._share)
        line, length = self._line(direction), self._space.norm(direction)
        rule = with_rounding_of_x(self._rule(line, direction), self._spacing(direction))
        estimate = rule(self._share)
        goal = self._tolerance.at(estimate.variation / length) / SAFETY
        # A better step is of no use below an error that has been counted already.
        if not estimate.error <= max(goal, SAFETY * self._attainable, self.error) * length:
            estimate = line.improved(rule, estimate, goal * length, self._longest)
            self._share, self._attainable = estimate.step, estimate.error / length
            self._flattest = math.inf
        if estimate.error > goal * length and SAFETY * estimate.variation / length < self._flattest:
            estimate = self._confirmed(line, self._off_line(rule, direction), estimate, length)
        self.last_error = estimate.error / length
        self.error = max(self.error, self.last_error)
        self.size = max(self.size, estimate.variation / length)
        return estimate.value

    def columns(self, units: list[Array]) -> list[Array]:
        """Each variable seeks a step of its own. ``error`` becomes that of the whole matrix."""
        start, columns, errors = (self._share, self._longest, 0.0, math.inf, 0.0), [], []
        for unit in units:
            self._share, self._longest, self._attainable, self._flattest, self.last_error = start
            self.error = 0.0
            columns.append(self.product(unit))
            errors.append(self.last_error)
        self._share, self._longest, self._attainable, self._flattest, self.last_error = start
        self.error = math.hypot(*errors)
        return columns

    def _spacing(self, direction: Array) -> float:
        """The rounding of x, as a share of the sizes. In a thin box they are far below |x|."""
        shares = (direction / self._sizes) * (self._point.x / self._sizes)
        return self._objective.eps * max(self._space.largest_entry(shares), 1.0)

    def _rule(self, line: Line, direction: Array) -> Callable[[float], Estimate]:
        return line.cubic

    def _central(self, direction: Array, step: float) -> Array:
        return self._line(direction).central(step)

    def _off_line(
        self, rule: Callable[[float], Estimate], direction: Array
    ) -> Callable[[float], Estimate]:
        """Rounding takes a sample off its line, and so from a flat direction into steep ones."""
        x, space = self._point.x, self._space

        def estimate(step: float) -> Estimate:
            found, path = rule(step), step * direction
            stray = self.size * space.norm(x + path - x - path) / step
            return found._replace(rounding=max(found.rounding, stray / SAFETY))

        return estimate

    def _confirmed(
        self, line: Line, rule: Callable[[float], Estimate], estimate: Estimate, length: float
    ) -> Estimate:
        """A ripple shows best in a flat direction, where the rest of the product is small."""
        self._flattest = estimate.variation / length
        found = line.confirmed(rule, estimate, self._objective.eps ** (2 / 3))
        if found is not estimate:
            self._share = self._longest = found.step
            self._attainable = found.error / length
            self.retractions += self.size > 0
        return found


class ValueProducts(MeasuredProducts):
    """From values alone.

    A gradient by differences is that of a smoothed function, and differences of it cannot show
    what the smoothing has removed. So here its steps shrink and grow with the outer one.
    """

    def __init__(self, objective: Objective, point: Point, tolerance: CurvatureTolerance) -> None:
        super().__init__(objective, point, tolerance)
        assert objective.differences is not None
        self._differences = objective.differences
        # The inner and the outer step add up.
        steps = self._differences.steps_for_curvature(point.x) / 2
        self._sizes, self._share, self._longest = steps, 1.0, 1.0

    def _spacing(self, direction: Array) -> float:
        objective, point, xp = self._objective, self._point, self._space.xp
        sizes = point.restrict(xp.maximum(objective.sizes(point.x), xp.abs(point.x)))
        return objective.eps * self._space.largest_entry(sizes / self._sizes)

    def _rule(self, line: Line, direction: Array) -> Callable[[float], Estimate]:
        objective, point, norm = self._objective, self._point, self._space.norm
        noise = objective.rounding_of(point.value) * norm(point.restrict(1 / self._sizes)) / 2

        def estimate(step: float) -> Estimate:
            with np.errstate(all="ignore"):
                near = self._central(direction, step)
                excess = (self._central(direction, 2 * step) - near) / 3
                return Estimate(near - excess, step, norm(excess), noise / step**2, norm(near))

        return estimate

    def _central(self, direction: Array, step: float) -> Array:
        point = self._point
        ahead, back = (
            self._differences.central(point.x + t * direction, step * self._sizes, point.free)
            for t in (step, -step)
        )
        with np.errstate(all="ignore"):
            return (ahead - back) / (2 * step)

    def _confirmed(
        self, line: Line, rule: Callable[[float], Estimate], estimate: Estimate, length: float
    ) -> Estimate:
        """Each variable's own step has been confirmed already."""
        return estimate


def measured_products(
    objective: Objective, point: Point, tolerance: CurvatureTolerance
) -> MeasuredProducts:
    from_values = objective.differences is not None and objective.differences.scheme != "cs"
    return (ValueProducts if from_values else MeasuredProducts)(objective, point, tolerance)


def products_for_steps(objective: Objective, point: Point) -> MeasuredProducts:
    return measured_products(objective, point, CurvatureTolerance(math.inf, 1e-3))
