"""One solve at one radius: its units, its budget of products, and its progress."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._backends.space import Array
from .._result import Halt, Progress, Status
from .problem import Problem

# In ε‖A‖. It is far below what the promise allows.
_FLOOR_AIMED = 8


@dataclass
class Point:
    """x = radius·length·direction, with a unit direction or none for x = 0."""

    direction: Array | None
    length: float
    multiplier: float
    status: Status
    #: Both come from a real product, in ``Run.measure``.
    objective: float = math.nan
    residual: float = math.nan


class Run:
    """Lengths are in radii here, so that ‖g‖/Δ, μ and residuals all have the units of A."""

    def __init__(self, problem: Problem, radius: float, spent_before: int) -> None:
        self.problem, self.space, self.operator = problem, problem.space, problem.operator
        self.rtol = problem.rtol
        self.set_radius(radius)
        self.limit = problem.settings.max_matvecs or 200_000 + 100 * self.space.size
        self.iterations = self.eigensolves = 0
        self.history: list[Progress] = []
        self._spent_before = spent_before

    def set_radius(self, radius: float) -> None:
        g_norm = self.problem.g_norm
        self.radius, self.gamma = radius, g_norm / radius
        if g_norm and not 1e-305 < self.gamma < 1e305:
            raise ValueError(
                f"‖g‖/radius = {g_norm:.1e}/{radius:.1e} is beyond the range of floats; "
                "rescale the problem"
            )

    @property
    def matvecs(self) -> int:
        return self.operator.products - self._spent_before

    @property
    def spare_products(self) -> int:
        """What is left beside the products of the last check."""
        return self.limit - self.matvecs - self.operator.check_cost

    @property
    def unit(self) -> float:
        """A power of two near the size of the problem's numbers."""
        return math.ldexp(1.0, math.frexp(max(self.operator.norm_seen, self.gamma))[1])

    def note(self, phase: str, multiplier: float, **fields: float) -> None:
        record = Progress(phase, self.matvecs, multiplier, **fields)
        self.history.append(record)
        if not self.problem.has_callback:
            return
        stop = False
        try:
            if (callback := self.problem.settings.callback) is not None:
                callback(record)
        except StopIteration:
            stop = True
        if self.space.ranks.total(stop)[0]:
            raise Halt(Status.STOPPED)

    def reference(self, multiplier: float) -> float:
        """What residuals are relative to: ‖g‖, or μΔ if g = 0."""
        return self.gamma or abs(multiplier)

    def rounding(self, multiple: float) -> float:
        return multiple * self.space.eps * self.operator.norm_seen

    def target(self, multiplier: float, length: float) -> float:
        """The residual to aim for."""
        rtol = max(0.9 * self.rtol, self.space.eps / 4)
        return rtol * self.reference(multiplier) + self.rounding(_FLOOR_AIMED) * min(length, 1.0)

    def relative(self, residual: float, multiplier: float) -> float:
        reference = self.reference(multiplier)
        return residual / reference if reference else residual / self.unit

    def measure(self, point: Point) -> None:
        """Fill in the objective and the residual."""
        if point.direction is None:
            point.objective, point.residual = self.problem.objective_at_zero(), self.gamma
            return
        if self.spare_products < 0:
            raise Halt(Status.MAX_MATVECS)
        unit = max(self.operator.norm_seen, abs(point.multiplier), self.gamma / point.length) or 1.0
        norm = self.radius * point.length
        gradient, point.objective = self.problem.gradient_at(point.direction, norm, unit)
        gradient = self.space.axpy(point.multiplier / unit, point.direction, gradient)
        point.residual = self.space.norm(gradient) * unit * point.length

    def look_at_norm(self) -> None:
        if self.spare_products >= self.operator.check_cost:
            direction = self.space.random_direction(self.problem.settings.seed, 1)
            size = self.space.norm(self.operator.apply(direction))
            if not math.isfinite(size):
                raise Halt(Status.NOT_FINITE)
            self.operator.norm_seen = max(self.operator.norm_seen, size)

    def point(self, vector: Array, length: float, multiplier: float, status: Status) -> Point:
        """The point of a given length along ``vector``, which it takes over."""
        size = self.space.norm(vector)
        if not 0 < size < math.inf or not length:
            return Point(None, 0.0, multiplier, status)
        return Point(self.space.divide(vector, size), length, multiplier, status)
