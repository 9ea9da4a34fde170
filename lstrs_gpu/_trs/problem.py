"""A checked problem on its backend, with g reduced to a direction and a length."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, NamedTuple, cast

from .._backends.backend import Backend
from .._backends.matrices.operator import Operator
from .._backends.vectors.space import Array
from .._backends.vectors.workspace import Workspace
from .._krylov.eigensolvers import choose_eigensolver
from .._krylov.lanczos import LanczosBasis
from .._operators import arrays
from .._result import Halt, Result, Status
from .candidate import Candidate, Measurement
from .region import Region
from .risk import FIRST_DRAW, RiskBudget
from .settings import Settings
from .sizes import Ones, RowSizes, Sizes

# A Hessian whose mirrored products differ by more than this share of its norm is wrong.
GROSS_ASYMMETRY = 0.1


class Predecessor(NamedTuple):
    """What a problem that is posed anew keeps of the first one."""

    space: Backend
    risk: RiskBudget


def require_unit(space: Backend, square: float) -> None:
    """The conditions take a candidate's length from its method, so its direction must have none."""
    if abs(square - 1) > 1000 * space.eps:
        raise Halt(Status.STALLED)


class Problem:
    """All that depends on A and g but not on the radius."""

    #: The most products that it takes to pose it anew.
    posing_cost = 0

    def __init__(
        self,
        operator: Operator,
        g: Array,
        settings: Settings,
        restore: Callable[[Array], Any],
        region: Region,
        earlier: Predecessor | None = None,
    ) -> None:
        """``restore`` turns a flat vector into what the user expects as x."""
        self.operator, self.settings = operator, settings
        self.scaling, self.metric = scaling, metric = region
        self.space = space = cast(Backend, operator.space)
        self._restore = restore
        #: None stands for the shared Lanczos basis.
        self.eigensolver = choose_eigensolver(settings.eigensolver)
        if metric and self.eigensolver is not None:
            raise ValueError(
                "a metric, or a scaling that is used by its products, goes only with eigensolver "
                "'auto' or 'lanczos'"
            )
        self.rtol = settings.rtol or (1e-4 if space.itemsize == 4 or space.saw_float32 else 1e-8)
        #: The asymmetry that passes as noise: a loose rtol admits finite-difference products.
        self.asymmetry = GROSS_ASYMMETRY if settings.inexact else min(self.rtol, 1e-6)
        held = operator.held_bytes + (metric.held_bytes if metric else 0)
        self.workspace = Workspace(space, settings.memory, held)
        self.has_callback = space.ranks.largest(settings.callback is not None) > 0
        self.g_norm = space.norm(g)
        arrays.require_finite("g", self.g_norm, space)
        self.g_direction = space.divide(space.copy(g), self.g_norm)
        #: Every Lanczos probe starts from one vector. Any other probe draws a new one.
        self.lanczos_draw, self.risk = FIRST_DRAW, RiskBudget()
        if earlier is not None:
            self.lanczos_draw, self.risk = earlier.risk.draw(), earlier.risk
        #: The backend whose float type x is returned in.
        self.answer_space = earlier.space if earlier else space
        #: The user's bound on the eigenvalues, if it carries over to this operator.
        self.stated_bound = settings.lower_bound
        if scaling is not None and self.stated_bound is not None:
            self.stated_bound = scaling.carry_bound(self.stated_bound)

    @property
    def has_matrix_scaling(self) -> bool:
        """Such a change of variables mixes the unknowns, so their sizes are those in x."""
        return self.scaling is not None and self.scaling.entries is not None

    @cached_property
    def metric_lengths(self) -> Sizes:
        """√mⱼⱼ."""
        space, scaling, metric = self.space, self.scaling, self.metric
        if metric is not None:
            return Sizes(space, cache(lambda: metric.lengths(self.settings.seed)))
        if scaling is None or not self.has_matrix_scaling:
            return Ones(space)
        return Sizes(space, cache(lambda: space.adopt(scaling.matrix().power(2).sum(0) ** 0.5)))

    @cached_property
    def rows(self) -> RowSizes | None:
        """For the test by rows. It needs a matrix, and a step of a minimisation has none."""
        operator, entries, lengths = self.operator, self.operator.entries, self.metric_lengths
        sums, least, of_metric = operator.row_sums, operator.least_row_sum, lengths
        if self.has_matrix_scaling and entries is not None:
            sums, least = entries.row_sums, entries.statistics.smallest_row_sum
            of_metric = Sizes(self.space, lambda: lengths.values() ** 2)
        if sums is None or self.settings.inexact:
            return None
        of_metric = self.metric.row_sizes(self.settings.seed) if self.metric else of_metric
        return RowSizes(self.space, sums, least, of_metric)

    @property
    def natural_radius(self) -> float:
        """The radius to start from, for a target that gives none."""
        return 1.0

    @property
    def metric_unit(self) -> float:
        return self.metric.unit if self.metric else 1.0

    @property
    def has_entries(self) -> bool:
        """Whether A is a matrix or a stencil, and no product runs the user's code."""
        scaling, metric = self.scaling, self.metric
        plain = (scaling is None or scaling.is_explicit) and (metric is None or metric.symmetric)
        return plain and self.stored_numbers is not None

    @property
    def stored_numbers(self) -> float | None:
        """What a copy of A would hold on this rank. None if A is only code."""
        entries = self.operator.entries if self.operator.symmetric else None
        if entries is None or entries.row_sums is None:
            return None
        return entries.streamed / self.space.ranks.count

    @property
    def is_promotable(self) -> bool:
        """Whether the type is float32, and float64 could form every product."""
        return self.space.itemsize == 4 and self.has_entries and not self.settings.inexact

    @property
    def is_promoted(self) -> bool:
        return self.answer_space.itemsize < self.space.itemsize

    @property
    def takes_units(self) -> bool:
        """Whether other units for the unknowns might help, and could be given."""
        return self.metric is not None or self.has_matrix_scaling

    def new_basis(self, start: Callable[[], Array], reused: bool = False) -> LanczosBasis:
        return LanczosBasis(self.operator, start, self.workspace, self.asymmetry, reused)

    def measure(self, point: Candidate, radius: float, unit: float) -> Measurement:
        """By a real product. ``unit`` is about the size of the residual's terms, over ‖x‖."""
        space, direction, norm = self.space, point.direction, radius * point.length
        product = self.operator.apply(direction)
        image = self.metric.apply(direction) if self.metric else direction
        others = [product, self.g_direction, direction, *([image] if self.metric else [])]
        found = space.dots(direction, *others)
        del others
        # r/(‖x‖·unit) = (A d + g/‖x‖ + μ M d)/unit, for x = ‖x‖ d.
        weights = (1 / unit, self.g_norm / norm / unit, point.multiplier / unit)
        if not 1 / unit < space.huge:
            product, weights = space.scale(product, unit**-0.5), (unit**-0.5, *weights[1:])
        vector, size = space.combine_dots(weights, (product, self.g_direction, image), out=product)
        residual, curvature, slope, own, *square = space.fetch([*size, *found]).tolist()
        require_unit(space, own)
        region_norm = point.length * (math.sqrt(max(square[0], 0.0)) if square else 1.0)
        objective = norm * (norm * curvature / 2 + self.g_norm * slope)
        residual *= unit * point.length
        return Measurement(objective, residual, region_norm, residual_vector=vector)

    def measure_zero(self, radius: float) -> Measurement:
        return Measurement(0.0, self.g_norm / radius, 0.0)

    def result(self, point: Candidate, unit: float, **fields: Any) -> Result:
        return Result(**fields)

    def to_user(self, x: Array) -> Any:
        """From the solver's variables."""
        return self.restore_x(x if self.scaling is None else self.scaling.solve(x))

    def restore_x(self, x: Array) -> Any:
        """A flat x in the user's shape, library and float type."""
        if not self.is_promoted:
            return self._restore(x)
        space, size = self.answer_space, self.space.largest_entry(x)
        if size and not space.tiny / space.eps < size < space.huge:
            raise ValueError(
                f"x would have entries of size {size:.1e}, beyond the range of float32; rescale "
                "the problem or the radius"
            )
        return self._restore(space.adopt(x))
