"""One solve at one radius: its tolerances, its budget, and the gate to success."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .._backends.space import Array
from .._result import SUCCESS_MESSAGES, Certificate, Halt, Progress, Result, Status
from .problem import Problem

# The promise allows a floor of 1000·ε·‖A‖. We accept half of it, and aim far lower.
_FLOOR_ACCEPTED = 500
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

    def curvature_slack(self, multiplier: float) -> float:
        """How far below zero point 3 of the promise lets A + μI reach."""
        return 0.95 * self.rtol * max(abs(multiplier), self.gamma) + self.rounding(_FLOOR_ACCEPTED)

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

    def is_stationary(self, point: Point) -> bool:
        """Points 1 and 2 of the promise, by a real product."""
        self.measure(point)
        if not math.isfinite(point.residual):
            raise Halt(Status.NOT_FINITE)
        multiplier = point.multiplier
        residual = self.relative(point.residual, multiplier)
        self.note("check", multiplier, residual=residual, norm=self.radius * point.length)
        free = multiplier == 0 and not self.problem.settings.equality
        if multiplier < self.problem.least_multiplier or point.length > 1:
            return False
        if not free and point.length != 1:
            return False
        if not self._residual_passes(point) and self.spare_products > 0:
            # g may see only a quiet corner of A, while rounding goes by all of ‖A‖.
            self.look_at_norm()
        return self._residual_passes(point)

    def _residual_passes(self, point: Point) -> bool:
        allowed = 0.98 * self.rtol * self.reference(point.multiplier)
        return point.residual <= allowed + self.rounding(_FLOOR_ACCEPTED) * point.length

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

    def succeed(self, point: Point, certificate: Certificate) -> Result:
        message = SUCCESS_MESSAGES[point.status] + " " + _EVIDENCE[certificate]
        return self.result(point, True, point.status, message, certificate)

    def fail(self, point: Point | None, halt: Halt) -> Result:
        """Report the better of a feasible point and x = 0, which the sphere rules out."""
        zero, on_sphere = Point(None, 0.0, 0.0, halt.status), self.problem.settings.equality
        self.measure(zero)
        if on_sphere and (point is None or point.direction is None):
            downhill = self.space.scale(self.space.copy(self.problem.g_direction), -1.0)
            start = (
                downhill if self.gamma else self.space.random_direction(self.problem.settings.seed)
            )
            point = self.point(start, 1.0, 0.0, halt.status)
        if point is not None and math.isnan(point.objective) and self.spare_products >= 0:
            self.measure(point)
        if point is None or not (point.objective <= zero.objective or on_sphere):
            point = zero
        return self.result(point, False, halt.status, halt.message, "none")

    def result(
        self, point: Point, success: bool, status: Status, message: str, certificate: Certificate
    ) -> Result:
        space, norm = self.space, self.radius * point.length
        if point.direction is None:
            x = space.zeros()
        elif space.tiny / space.eps**0.5 < norm < space.huge:
            # With an rtol finer than rounding, only erring outwards keeps ‖x‖ ≥ (1 − rtol)Δ.
            x = space.scale(point.direction, norm * (1 + max(2 * space.eps - self.rtol, 0.0)))
        else:
            raise ValueError(
                f"x would have norm {norm:.1e}, beyond the range of {space.precision.__name__}; "
                "rescale the problem or the radius"
            )
        return Result(
            x=self.problem.to_user(x),
            objective=point.objective,
            multiplier=point.multiplier + 0.0,
            success=success,
            status=status,
            message=message,
            residual=self.relative(point.residual, point.multiplier),
            certificate=certificate,
            matvecs=self.matvecs,
            iterations=self.iterations,
            eigensolves=self.eigensolves,
            backend=space.name,
            history=tuple(self.history),
        )


_EVIDENCE: dict[Certificate, str] = {
    "bound": "A bound on the eigenvalues proves it global.",
    "probe": "A random probe certifies it global, with a chance of error below 1e-4.",
    "exact": "The whole spectrum was computed, and proves it global.",
    "none": "It was not certified to be global.",
}
