"""Least squares as a trust-region problem."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

from ..._backends.vectors.space import Array
from ..._krylov.golub_kahan import GolubKahan
from ..._operators import arrays
from ..._operators.column_lengths import SAMPLES
from ..._operators.rectangular import NormalOperator
from ..box.box import Box
from ..candidate import Candidate, Measurement
from ..problem import Predecessor, Problem, require_unit
from ..region import Metric, Region
from ..settings import Settings
from ..sizes import EVEN, Sizes, smallest_entry
from .result import LeastSquaresResult, Projection

#: ‖Lx‖ counts as zero below this many ε‖L‖‖x‖, and xᵀMx below this many ε‖M‖‖x‖².
NULL_ROUNDINGS = 64


def region_rounding(metric: Metric, length: float) -> float:
    """What rounding may add to ‖Lx‖, or without a factor to xᵀMx, for ‖x‖ = length."""
    size = math.sqrt(metric.norm_proved) * length
    return NULL_ROUNDINGS * metric.space.eps * (size if metric.factor else size * size)


class FitProblem(Problem):
    """A = KᵀK and g = −Kᵀb, with the objective ½‖Kx − b‖²."""

    operator: NormalOperator
    # Those of x0, of Kᵀb and of the adjoint's test, with an estimate of the columns.
    posing_cost = 3 * SAMPLES
    #: The bounds on x itself, if there are any.
    bounds: Box | None = None
    #: A flat guess at x, in the user's variables.
    start: Array | None = None

    def __init__(
        self,
        operator: NormalOperator,
        b: Array,
        settings: Settings,
        restore: Callable[[Array], Any],
        region: Region,
        shape: tuple[int, ...],
        centre: Array | None = None,
        earlier: Predecessor | None = None,
    ) -> None:
        """``restore`` gives a flat x the user's ``shape``. With x0 as ``centre``, b is b − K x0."""
        self.shape, self.centre = shape, centre
        range_ = operator.pair.range
        self.b_norm = range_.norm(b)
        arrays.require_finite("b", self.b_norm, range_)
        #: u₁ = −b/‖b‖, so that v₁ is the direction of g.
        self.left = range_.scale(range_.divide(range_.copy(b), self.b_norm), -1.0)
        g = operator.space.copy(operator.adjoint(self.left))
        arrays.require_finite("the product with K", operator.space.norm(g), range_)
        super().__init__(operator, g, settings, restore, region, earlier)
        self.first_entry, self.g_norm = self.g_norm, self.g_norm * self.b_norm
        if self.first_entry and not 1e-145 < self.first_entry < 1e150:
            raise ValueError(
                f"K is of size {self.first_entry:.0e}, whose square is beyond the range of "
                "floats; rescale the problem"
            )
        if self.first_entry and not 1e-300 < self.g_norm < 1e300:
            raise ValueError("Kᵀb is beyond the range of floats; rescale the problem")
        operator.prove_norm(self.first_entry**2)

    @property
    def natural_radius(self) -> float:
        return self.b_norm / (self.first_entry or 1.0) or 1.0

    @property
    def unreachable_radius(self) -> float:
        """No x that rounding leaves any meaning is this long."""
        return self.natural_radius / self.space.eps**2

    @property
    def stored_numbers(self) -> float | None:
        return None if self.operator.pair.is_code else self.operator.pair.stored

    @property
    def takes_units(self) -> bool:
        return self.scaling is None or self.scaling.is_explicit

    @cached_property
    def rows(self) -> None:
        """A fit is tested by its columns."""
        return None

    @cached_property
    def column_lengths(self) -> Sizes:
        """kⱼ, in the solver's variables unless it ``has_matrix_scaling``."""
        scaling, operator, seed = self.scaling, self.operator, self.settings.seed

        def lengths() -> Array:
            found = operator.column_lengths(seed, scaling is None or scaling.is_explicit)
            is_diagonal = scaling is not None and scaling.diagonal is not None
            return self.space.xp.abs(scaling.solve(found)) if scaling and is_diagonal else found

        return Sizes(self.space, cache(lengths))

    @cached_property
    def least_column(self) -> float:
        """At most min(k), from Kᵀb."""
        return self.first_entry * smallest_entry(self.space, self.space.xp.abs(self.g_direction))

    @cached_property
    def resolution(self) -> float:
        """K's precision, relative to ‖K‖.

        float32 data stays as coarse as it was when it goes on in float64, but column by column.
        """
        eps, given = self.space.eps, self.answer_space.eps
        return eps if given == eps else max(given * min(EVEN / self.column_lengths.spread, 1), eps)

    def to_user(self, x: Array) -> Any:
        x = x if self.scaling is None else self.scaling.solve(x)
        return self.restore_x(x if self.centre is None else x + self.centre)

    def without_metric(self) -> FitProblem:
        """The same fit in the Euclidean norm. It shares the operator, and so its count."""
        other = copy.copy(self)
        other.metric = None
        return other

    def without_bounds(self) -> FitProblem:
        """It shares the operator too."""
        other = copy.copy(self)
        other.bounds = None
        return other

    def guessed_directions(self) -> list[Array]:
        """``start`` as a new vector in the solver's variables, if there is one."""
        start, scaling = self.start, self.scaling
        if start is None or not (scaling is None or scaling.is_explicit):
            return []
        step = self.space.copy(start) if self.centre is None else start - self.centre
        return [step if scaling is None else scaling.multiply(step)]

    def measure(self, point: Candidate, radius: float, unit: float) -> Measurement:
        require_unit(self.space, self.space.dot(point.direction, point.direction))
        unit = unit if unit < math.inf else self.operator.norm_seen
        operator, range_, root = self.operator, self.operator.pair.range, math.sqrt(unit)
        direction, norm = point.direction, radius * point.length
        # Kx − b in units of its larger term, so that neither weight overflows.
        terms, larger = (operator.forward(direction), self.left), max(root * norm, self.b_norm)
        residual, found = range_.combine_dots((norm / larger, self.b_norm / larger), terms)
        size = float(found[0])
        misfit = size * larger
        region_norm = point.length * (self.metric.norm(direction) if self.metric else 1.0)
        if point.multiplier == math.inf:
            return Measurement(misfit * misfit / 2, 0.0, region_norm, misfit)
        # r/(‖x‖·unit) = (Kᵀ(Kx − b)/‖x‖ + μ M d)/unit
        image = self.metric.apply(direction) if self.metric else direction
        gradient = operator.adjoint(range_.divide(residual, size))
        weights = (size * (larger / root / norm / root), point.multiplier / unit)
        vector, found = self.space.combine_dots(weights, (gradient, image))
        size = float(found[0]) * (unit * point.length)
        return Measurement(misfit * misfit / 2, size, region_norm, misfit, vector)

    def measure_zero(self, radius: float) -> Measurement:
        return Measurement(self.b_norm * self.b_norm / 2, self.g_norm / radius, 0.0, self.b_norm)

    def result(self, point: Candidate, unit: float, **fields: Any) -> LeastSquaresResult:
        projection = None
        # With a metric, a bidiagonalisation holds the L-curve of another norm.
        if isinstance(point.evidence, GolubKahan) and self.metric is None:
            projection = Projection(point.evidence.matrix(unit), unit, self.b_norm)
        return LeastSquaresResult(**fields, misfit=point.misfit, _projection=projection)
