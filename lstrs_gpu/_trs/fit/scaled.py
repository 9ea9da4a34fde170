"""A fit in units in which K, b and x are all of about size 1, and its products in those units.

The unknown is y = C(x − x0)/unit, where C is a change of variables or the identity. The solution
minimises the Lagrangian ½‖Ky − b‖² + ½μ·yᵀMy, within any bounds, for some μ in [0, ∞].
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from ..._backends.vectors.space import Array, Scalar
from ..._operators.metric import precision_of
from ..._result import Halt, Status
from ..box.box import Box
from ..candidate import Duals
from ..certificate.proof import ROUNDING_TOLERANCE
from ..run import Run
from .problem import FitProblem

# What rounding may add to ‖Ly‖ in ε‖L‖‖y‖, or without a factor L to yᵀMy in ε‖M‖‖y‖².
_ROUNDINGS_OF_NORM = 16


class Iterate(NamedTuple):
    """A point y with its products. None of its vectors is ever changed."""

    y: Array
    #: Ky − b, the ``metric_image`` of y, and the gradients Kᵀ(Ky − b) and My.
    error: Array
    roughness: Array
    fit_gradient: Array
    norm_gradient: Array
    #: ‖Ky − b‖, √(yᵀMy) and ‖y‖.
    misfit: float
    norm: float
    length: float


def weights(multiplier: float) -> tuple[float, float]:
    """Those of the Lagrangian's two terms, scaled so that μ may be infinite."""
    return (1.0, multiplier) if multiplier <= 1 else (1 / multiplier, 1.0)


def _power_of_two(size: float) -> float:
    return math.ldexp(1.0, math.frexp(size)[1] - 1) if size else 1.0


class ScaledFit:
    #: The bounds on y, if there are any.
    box: Box | None = None

    def __init__(self, problem: FitProblem, least_length: float = 0.0) -> None:
        """``least_length`` is one that x − x0 is known to reach."""
        self.problem, self.metric = problem, problem.metric
        self.space, self.range = problem.space, problem.operator.pair.range
        #: The user's L, if M is LᵀL, and the space of each ``metric_image``.
        self.factor = problem.metric.factor if problem.metric else None
        self.metric_range = self.factor.pair.range if self.factor else self.space
        self.K_unit = _power_of_two(math.sqrt(problem.operator.norm_seen))
        self.unit = _power_of_two(max(problem.b_norm / self.K_unit, least_length))
        self.misfit_unit, self.multiplier_unit = self.K_unit * self.unit, self.K_unit**2
        self.b_norm = problem.b_norm / self.misfit_unit
        self._last_made: Iterate | None = None

    @cached_property
    def b(self) -> Array:
        return self.range.scale(self.range.copy(self.problem.left), -self.b_norm)

    # Products

    def forward(self, v: Array) -> Array:
        return self.problem.operator.forward(v) * (1 / self.K_unit)

    def adjoint(self, u: Array) -> Array:
        return self.problem.operator.adjoint(u) * (1 / self.K_unit)

    def metric_image(self, v: Array) -> Array:
        """Lv, which keeps twice the digits of Mv. Without a factor Mv, which may be v itself."""
        if self.factor:
            return self.factor.forward(v) * (1 / math.sqrt(self.problem.metric_unit))
        return self.metric.apply(v) if self.metric else v

    def square(self, v: Array, metric_image: Array) -> float:
        """vᵀMv."""
        return float(self.pending_square(v, metric_image))

    def pending_square(self, v: Array, metric_image: Array) -> Scalar:
        """vᵀMv, for ``Space.fetch``."""
        space, left = (self.metric_range, metric_image) if self.factor else (self.space, v)
        return space.dots(left, metric_image)[0]

    def pending_sizes(self, y: Array, error: Array, roughness: Array) -> list[Scalar]:
        """What ``iterate`` must know of these vectors, for ``Space.fetch``."""
        sizes = [self.range.length(error), self.space.length(y)]
        if self.factor:
            return [*sizes, self.metric_range.length(roughness)]
        return [*sizes, self.pending_square(y, roughness) if self.metric else sizes[1]]

    def iterate(
        self, y: Array, error: Array, roughness: Array, sizes: Sequence[float] = ()
    ) -> Iterate:
        """At one product. The ``pending_sizes`` are fetched here, unless they are given."""
        sizes = sizes or self.space.fetch(self.pending_sizes(y, error, roughness)).tolist()
        (misfit, length, norm), pull, self._last_made = sizes, roughness, None
        if not math.isfinite(misfit + length + norm):
            raise Halt(Status.NOT_FINITE)
        if self.metric and not self.factor:
            norm = math.sqrt(max(norm, 0.0))
        if self.factor:
            pull = self.factor.adjoint(roughness) * (1 / math.sqrt(self.problem.metric_unit))
        at = Iterate(y, error, roughness, self.adjoint(error), pull, misfit, norm, length)
        self._last_made = at
        return at

    def checked(self, duals: Duals) -> Iterate | None:
        """A method's dual vectors with their real products. None if its My is not M times y."""
        at = self._last_made
        if at is None or not all(own is given for own, given in zip(at, duals, strict=False)):
            at = self.iterate(*duals)
        if self.factor or (self.metric is None and at.roughness is at.y):
            return at
        drift = self.space.norm(self.metric_image(at.y) - at.roughness)
        precision = precision_of(self.metric) if self.metric else self.space.eps
        return at if drift <= ROUNDING_TOLERANCE * precision * self.M_norm * at.length else None

    def measure(self, y: Array) -> Iterate:
        """By real products."""
        return self.iterate(y, self.forward(y) - self.b, self.metric_image(y))

    def gradient(self, at: Iterate, multiplier: float) -> Array:
        """The Lagrangian's, with ``weights``."""
        return self.space.combine(weights(multiplier), (at.fit_gradient, at.norm_gradient))

    def projected_gradient(self, at: Iterate, multiplier: float) -> Array:
        """Without the entries that lie on a bound and push outward."""
        gradient = self.gradient(at, multiplier)
        return gradient if self.box is None else self.box.projected_gradient(at.y, gradient)

    # Sizes

    @property
    def K_norm(self) -> float:
        """At most ‖K‖."""
        return math.sqrt(self.problem.operator.norm_proved) / self.K_unit

    @property
    def M_norm(self) -> float:
        """At most ‖M‖."""
        return self.metric.norm_proved if self.metric else 1.0

    @cached_property
    def g_norm(self) -> float:
        return self.problem.first_entry / self.K_unit * self.b_norm

    def misfit_rounding(self, length: float) -> float:
        return self.space.eps * (self.K_norm * length + self.b_norm)

    def norm_rounding(self, length: float) -> float:
        """What the rounding of y may add to ‖Ly‖. No such margin is given without a factor."""
        size = math.sqrt(self.M_norm) * length if self.factor else 0.0
        return _ROUNDINGS_OF_NORM * self.space.eps * size

    def sure_norm(self, at: Iterate) -> float:
        """The least that √(yᵀMy) may be taken for, given the rounding of y or of M."""
        if self.factor or not self.metric:
            return max(at.norm - self.norm_rounding(at.length), 0.0)
        blur = _ROUNDINGS_OF_NORM * self.space.eps * self.M_norm * at.length * at.length
        return math.sqrt(max(at.norm * at.norm - blur, 0.0))

    # Progress

    def relative(self, residual: float, at: Iterate, multiplier: float) -> float:
        """A residual with ``weights``, over ‖Kᵀb‖ or, where that has no weight, over ‖M‖‖y‖."""
        a, c = weights(multiplier)
        return residual / (a * self.g_norm or c * self.M_norm * at.length or 1.0)

    def note(self, run: Run, phase: str, at: Iterate, multiplier: float, residual: float) -> None:
        relative = self.relative(residual, at, multiplier)
        run.note(
            phase, multiplier * self.multiplier_unit, residual=relative, norm=at.norm * self.unit
        )
