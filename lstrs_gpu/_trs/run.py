"""One solve for one target: its units, its budget of products, and its progress."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from .._backends.system.ranks import Ranks
from .._backends.vectors.space import Array
from .._progress import progress_display
from .._result import Halt, Progress, Status
from .candidate import Candidate, Measurement
from .problem import Problem
from .settings import Settings
from .targets import Target

Display = Callable[[Progress], None]

#: In ε‖A‖. It is far below what the guarantee allows.
ROUNDING_AIMED = 8
# Steps of the power method that may go into proving ‖A‖, and the share of it that will do.
_POWER_STEPS, _ENOUGH = 4, 1 / 3


def reporting(settings: Settings, ranks: Ranks) -> AbstractContextManager[Display | None]:
    """The display that ``progress`` asks for, on the first rank."""
    return progress_display() if settings.progress and ranks.rank == 0 else nullcontext()


class Run:
    """Lengths are in radii here, so that ‖g‖/Δ, μ and residuals all have the units of A."""

    def __init__(
        self, problem: Problem, target: Target, display: Display | None = None, spent: int = 0
    ) -> None:
        """``spent`` are products that have gone into this solve already."""
        self.target, self._spent = target, spent
        self.enter_problem(problem)
        self.limit = problem.settings.max_matvecs or 200_000 + 100 * self.space.size
        self.iterations = self.eigensolves = 0
        self.history: list[Progress] = []
        #: The preconditioner that ran last, and how often any was applied.
        self.preconditioner: str | None = None
        self.preconditioner_calls = 0
        #: Whether the problem can still be posed anew: in float64, and in other units.
        self.has_float64: Callable[[], bool] = bool
        self.can_change_units = False
        self._display = display if problem.settings.progress else None

    def enter_problem(self, problem: Problem, spent: int = 0) -> None:
        """Go on with another form of the problem, whose posing has ``spent`` so many products."""
        self._spent += spent
        self.problem, self.space, self.operator = problem, problem.space, problem.operator
        self.rtol = problem.rtol
        self.set_radius(
            (self.target.radius or problem.natural_radius) / math.sqrt(problem.metric_unit)
        )
        self._spent_before = self.operator.products - self._spent
        self._proved_when_seen = -1.0

    def aside(self, problem: Problem, target: Target) -> Run:
        """A run on a problem with the same operator. It shares the products and the history."""
        other = copy.copy(self)
        other.target, other._spent = target, self.matvecs  # noqa: SLF001
        other.enter_problem(problem)
        return other

    def change(self, problem: Problem, target: Target) -> None:
        """Go on with another problem and target, for the same budget of products."""
        self.leave_problem()
        self.target = target
        self.enter_problem(problem)

    def leave_problem(self) -> None:
        """Let go of the problem, so that its memory is free before the next is made."""
        if hasattr(self, "problem"):
            self._spent = self.matvecs
            del self.problem, self.space, self.operator
            self.has_float64 = bool

    def set_radius(self, radius: float) -> None:
        g_norm = self.problem.g_norm
        self.radius, self.gamma = radius, g_norm / radius if radius else math.inf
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

    def can_promote(self) -> bool:
        return self.spare_products >= self.problem.posing_cost and self.has_float64()

    @property
    def unit(self) -> float:
        """A power of two near the size of the problem's numbers."""
        exponent = math.frexp(max(self.operator.norm_seen, self.gamma))[1]
        return math.ldexp(1.0, min(exponent, 1023))

    def count(self, iterations: int = 0, eigensolves: int = 0) -> None:
        self.iterations += iterations
        self.eigensolves += eigensolves

    def count_application(self, preconditioner: str, calls: int = 1) -> None:
        self.preconditioner = preconditioner
        self.preconditioner_calls += calls

    def note(self, phase: str, multiplier: float, **fields: float) -> None:
        if metric := self.problem.metric:
            multiplier /= metric.unit
            fields["norm"] = fields.get("norm", math.nan) * math.sqrt(metric.unit)
        record = Progress(phase, self.matvecs, multiplier, **fields)
        self.history.append(record)
        if self._display is not None:
            self._display(record)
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

    def rounding(self, multiple: float, multiplier: float = 0.0) -> float:
        """A multiple of ε‖A‖, or with a metric of ε(‖A‖ + |μ|‖M‖)."""
        size, metric = self.operator.norm_seen, self.problem.metric
        return (
            multiple
            * self.space.eps
            * (size + abs(multiplier) * metric.norm_seen if metric else size)
        )

    def aim(self, multiplier: float, length: float) -> float:
        """The residual to aim for."""
        rtol = max(0.9 * self.rtol, self.space.eps / 4)
        if self.problem.metric is None:
            return rtol * self.reference(multiplier) + self.rounding(ROUNDING_AIMED) * min(
                length, 1.0
            )
        # With g = 0 the residual is compared with ‖μ M x‖, which is at least |μ|Δ²/‖x‖.
        reference = self.gamma or abs(multiplier) / max(length, 1.0)
        return rtol * reference + self.rounding(ROUNDING_AIMED, multiplier) * length

    def relative(self, residual: float, multiplier: float) -> float:
        reference = self.reference(multiplier)
        return residual / reference if reference else residual / self.unit

    def measure(self, point: Candidate) -> Measurement:
        """Take a real product at the point, and note in it what that shows."""
        if point.direction is None:
            point.measured = self.problem.measure_zero(self.radius)
            point.measured.residual *= point.multiplier < math.inf
            return point.measured
        if self.spare_products < 0:
            raise Halt(Status.MAX_MATVECS)
        norm = self.radius * point.length
        if not (point.length > 1e-305 and norm > 1e-305):
            raise self.out_of_range(norm)
        unit = max(self.operator.norm_seen, abs(point.multiplier), self.gamma / point.length) or 1.0
        point.measured = self.problem.measure(point, self.radius, unit)
        return point.measured

    def out_of_range(self, norm: float) -> ValueError:
        return ValueError(
            f"x would have norm {norm:.1e} in a radius of {self.radius:.1e}, beyond the range of "
            f"{self.space.precision.__name__}; rescale the problem or the radius"
        )

    def prove_norm(self, reserve: int = 0) -> None:
        """Bring ``norm_proved`` near what has been seen of ‖A‖, by the power method."""
        operator = self.operator
        if operator.norm_seen <= 2 * self._proved_when_seen:
            return
        vector = self.space.random_direction(self.problem.settings.seed, 1)
        for _ in range(_POWER_STEPS):
            if self.spare_products - reserve < operator.check_cost:
                return
            vector, size = operator.power_step(vector)
            if not math.isfinite(size):
                raise Halt(Status.NOT_FINITE)
            if operator.norm_proved >= _ENOUGH * operator.norm_seen:
                break
        self._proved_when_seen = operator.norm_seen

    @property
    def norm_is_proved(self) -> bool:
        return self.operator.norm_proved >= _ENOUGH * self.operator.norm_seen

    def candidate(
        self, vector: Array, length: float, multiplier: float, status: Status
    ) -> Candidate:
        """The point along ``vector``, which it takes over, of this length in the region's norm.

        With a metric, the vector of an interior point must have about length 1 in that norm.
        """
        size = self.space.norm(vector)
        if not 0 < size < math.inf:
            return Candidate(None, 0.0, multiplier, status)
        direction = self.space.divide(vector, size)
        if metric := self.problem.metric:
            longest = self._longest(metric.norm(direction))
            length = min(length * size, longest) if status is Status.INTERIOR else longest
        if length == math.inf:
            return Candidate(None, 0.0, multiplier, status)
        return Candidate(direction, length, multiplier, status)

    def _longest(self, region_norm: float) -> float:
        """The multiple of a unit vector that is inside by about the rounding of xᵀM x."""
        if math.isnan(region_norm):
            raise Halt(Status.NOT_FINITE, "It is the metric's.")
        if region_norm < self.space.eps**2:
            return math.inf
        return (1 - min(4 * self.space.eps / region_norm**2, self.rtol / 20)) / region_norm
