"""The norm of the trust region: a change of variables C, or a metric M known by its products."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

from .._backends.backend import Backend
from .._backends.matrices.operator import Operator
from .._backends.vectors.space import Array
from .._operators import column_lengths
from .._operators.metric import bind_metric, bind_metric_factor, in_units, is_metric_factor
from .._operators.rectangular import NormalOperator
from .._operators.scaling import Scaling, make_scaling
from .settings import Settings
from .sizes import Sizes


class Metric(Operator):
    """M/unit, whose norm is near 1. With it the solver's Δ is Δ/√unit, and its μ is μ·unit."""

    def __init__(self, given: Operator, units: Scaling | None = None, seed: int = 0) -> None:
        """With ``units`` D it acts on D x. ``given`` stays the user's, for the preconditioners."""
        self.given, self._units = given, units
        self._own = given = given if units is None else in_units(given, units, seed)
        if not given.norm_proved:
            raise ValueError("the metric is zero, so the region does not bound x")
        # A power of four, so that neither it nor its root changes a digit.
        self.unit = math.ldexp(1.0, math.frexp(given.norm_proved)[1] // 2 * 2)
        space, statistics = given.space, given.statistics
        super().__init__(space, lambda v: space.scale(given.apply(v), 1 / self.unit))
        #: The user's L, if M = LᵀL.
        self.factor = given if isinstance(given, NormalOperator) else None
        self.symmetric, self.relative_precision = given.symmetric, given.relative_precision
        self.held_bytes = given.held_bytes + space.vector_bytes
        self.prove_norm(given.norm_proved / self.unit)
        #: Bounds on its eigenvalues.
        lowest = max(given.known_bound, statistics.lower_bound if statistics else -math.inf)
        self.known_bound = lowest / self.unit
        self.upper_bound = statistics.row_sum / self.unit if statistics else math.inf

    def lengths(self, seed: int) -> Array:
        """√mⱼⱼ. For an M that is only code, the root of row j's length stands in."""
        space, xp, given = self.space, self.space.xp, self.given
        if isinstance(given, NormalOperator):
            lengths = given.column_lengths(seed)
        elif given.entries is not None:
            lengths = xp.sqrt(xp.abs(space.adopt(given.entries.diagonal())))
        else:
            return xp.sqrt(column_lengths.estimated(self.apply, space, space, seed))
        lengths = lengths / math.sqrt(self.unit)
        return lengths if self._units is None else self._units.solve(lengths)

    def row_sizes(self, seed: int) -> Sizes:
        """Σⱼ|mᵢⱼ|. Where the entries are not known, the smaller mᵢᵢ."""
        own = self._own
        if self.factor is None and (sums := own.row_sums) is not None:
            return Sizes(self.space, lambda: sums() / self.unit, own.least_row_sum / self.unit)
        return Sizes(self.space, cache(lambda: self.lengths(seed) ** 2))

    def norm(self, v: Array) -> float:
        """√(vᵀM v), by a real product. With a factor it is ‖L v‖, which keeps twice the digits."""
        if (factor := self.factor) is not None:
            return factor.pair.range.norm(factor.forward(v)) / math.sqrt(self.unit)
        square = self.space.dot(v, self.apply(v))
        return 0.0 if square < 0 else math.sqrt(square)


class Region(NamedTuple):
    """Both are given only in a problem that has been posed anew in other ``units``."""

    scaling: Scaling | None = None
    metric: Metric | None = None


def bind_region(settings: Settings, space: Backend, shape: tuple[int, ...], room: float) -> Region:
    """``shape`` is that of x, and ``room`` the work space that a faster layout may take."""
    if settings.units is not None:
        return _region_in_units(settings, space, shape, room)
    if settings.metric is not None:
        return Region(
            metric=Metric(bind_metric(settings.metric, space, shape, room, settings.seed))
        )
    if is_metric_factor(settings.scaling, space, shape):
        return region_by_products(settings, space, shape, room)
    return Region(scaling=make_scaling(settings.scaling, space, shape))


def region_by_products(
    settings: Settings, space: Backend, shape: tuple[int, ...], room: float
) -> Region:
    """A ``scaling`` L as the metric LᵀL."""
    factored = bind_metric_factor(settings.scaling, space, shape, room, settings.seed)
    return Region(metric=Metric(factored))


def _region_in_units(
    settings: Settings, space: Backend, shape: tuple[int, ...], room: float
) -> Region:
    """The unknowns are D x for a diagonal D, and the norm of x becomes a metric for them."""
    units, seed = make_scaling(space.adopt(settings.units), space, shape), settings.seed
    if settings.metric is not None:
        given = bind_metric(settings.metric, space, shape, room, seed)
    else:
        factor = space.zeros() + 1.0 if settings.scaling is None else settings.scaling
        given = bind_metric_factor(factor, space, shape, room, seed)
    return Region(units, Metric(given, units, seed))
