"""Least squares as a trust-region problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..._backends.vectors.space import Array
from ..._operators import arrays
from ..._operators.rectangular import NormalOperator, Rectangular
from ..candidate import Candidate, Measurement
from ..problem import Problem
from ..region import Region
from ..settings import Settings
from .result import LeastSquaresResult, Projection


@dataclass
class Fit(Measurement):
    #: ‖Kx − b‖.
    misfit: float


@dataclass
class BoundedCandidate(Candidate):
    """A point with what its basis knows."""

    #: A lower bound on the misfit in the ball.
    least_misfit: float = 0.0
    projection: Projection | None = None


def misfit_of(point: Candidate) -> float:
    return point.measured.misfit if isinstance(point.measured, Fit) else math.nan


class FitProblem(Problem):
    """A = KᵀK and g = −Kᵀb, with the objective ½‖Kx − b‖²."""

    operator: NormalOperator
    #: The same fit in x, if a change of variables has been tried as a metric too.
    as_metric: FitProblem | None = None
    #: What the caller of a successful fit must be warned of.
    warning = ""

    def __init__(
        self,
        operator: NormalOperator,
        b: Array,
        noise: float | None,
        settings: Settings,
        restore: Callable[[Array], Any],
        region: Region,
        shape: tuple[int, ...],
        centre: Array | None = None,
        unscaled: Rectangular | None = None,
    ) -> None:
        """``restore`` gives a flat x the user's ``shape``. With x0 as ``centre``, b is b − K x0."""
        self.shape, self.centre, self.restore_x = shape, centre, restore
        #: K itself, where the operator is that of K C⁻¹.
        self.unscaled = unscaled or operator.pair
        range_ = operator.pair.range
        self.b_norm, self.noise = range_.norm(b), noise
        arrays.require_finite("b", self.b_norm, range_)
        #: u₁ = −b/‖b‖, so that v₁ is the direction of g.
        self.left = range_.scale(range_.divide(range_.copy(b), self.b_norm), -1.0)
        g = operator.space.copy(operator.adjoint(self.left))
        arrays.require_finite("the product with K", operator.space.norm(g), range_)
        from_centre = restore if centre is None else lambda step: restore(step + centre)
        super().__init__(operator, g, settings, from_centre, region)
        self.first_entry, self.g_norm = self.g_norm, self.g_norm * self.b_norm
        if self.first_entry and not 1e-145 < self.first_entry < 1e150:
            raise ValueError(
                f"K is of size {self.first_entry:.0e}, whose square is beyond the range of "
                "floats; rescale the problem"
            )
        if self.first_entry and not 1e-300 < self.g_norm < 1e300:
            raise ValueError("Kᵀb is beyond the range of floats; rescale the problem")

    def measure(self, point: Candidate, radius: float, unit: float) -> Fit:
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
            return Fit(misfit * misfit / 2, 0.0, region_norm, misfit)
        # r/(‖x‖·unit) = (Kᵀ(Kx − b)/‖x‖ + μ M d)/unit
        image = self.metric.apply(direction) if self.metric else direction
        gradient = operator.adjoint(range_.divide(residual, size))
        weights = (size * (larger / root / norm / root), point.multiplier / unit)
        found = self.space.combine_dots(weights, (gradient, image))[1]
        return Fit(
            misfit * misfit / 2, float(found[0]) * (unit * point.length), region_norm, misfit
        )

    def measure_zero(self, radius: float) -> Fit:
        return Fit(self.b_norm * self.b_norm / 2, self.g_norm / radius, 0.0, self.b_norm)

    def result(self, point: Candidate, **fields: Any) -> LeastSquaresResult:
        projection = point.projection if isinstance(point, BoundedCandidate) else None
        return LeastSquaresResult(**fields, misfit=misfit_of(point), _projection=projection)
