"""The numbers that make up a ``Stencil``, and what is derived from them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends import libraries
from .._backends.matrices.statistics import MatrixStatistics
from .._backends.matrices.stencil_form import StencilForm
from .._backends.placement import backend_of
from .._backends.vectors.space import Array, Space
from . import arrays
from .couplings import Couplings, Shift


@dataclass(eq=False)
class Coefficients:
    """Either constant weights and a diagonal, or couplings that vary."""

    grid: tuple[int, ...]
    boundaries: tuple[str, ...]
    #: The constant weights that reach another point, and the sum of those that never do.
    taps: tuple[tuple[Shift, float], ...]
    centre: float
    #: A number, or an array that the user may still change.
    diagonal: Any
    #: Where the coefficients vary: all of them, the diagonal included.
    varying: Couplings | None = None
    #: The statistics of ``varying``, kept only while nobody else can change its diagonal.
    kept_statistics: MatrixStatistics | None = None

    @classmethod
    def from_weights(
        cls, grid: tuple[int, ...], boundaries: tuple[str, ...], weights: np.ndarray, diagonal: Any
    ) -> Coefficients:
        """Weights that always land on one point are summed exactly, since they may cancel."""
        landed: dict[Shift, list[float]] = defaultdict(list)
        for index in np.argwhere(weights).tolist():
            steps = (i - extent // 2 for i, extent in zip(index, weights.shape, strict=True))
            shift: Any = tuple(map(_shortest_step, steps, grid, boundaries))
            if None not in shift:
                landed[shift].append(float(weights[tuple(index)]))
        sums = {shift: _exact_sum(values) for shift, values in landed.items()}
        centre = sums.pop((0,) * len(grid), 0.0)
        return cls(grid, boundaries, tuple(tap for tap in sums.items() if tap[1]), centre, diagonal)

    @property
    def statistics(self) -> MatrixStatistics | None:
        """Of coefficients that vary, as they are now."""
        if self.varying is None or self.kept_statistics is not None:
            return self.kept_statistics
        with self.varying.space.activated(), np.errstate(over="ignore", invalid="ignore"):
            return self.varying.statistics()

    @contextmanager
    def being_varied(self, fields: list[Any]) -> Iterator[Couplings]:
        """Couplings on the device of the first field that has one, for the caller to fill."""
        given = [field for field in (*fields, self.diagonal) if not isinstance(field, float)]
        given.sort(key=lambda field: isinstance(field, np.ndarray))
        space = backend_of(given[0] if given else np.empty(0), np.float64, math.prod(self.grid))
        with space.activated(), np.errstate(over="ignore", invalid="ignore"):
            couplings = Couplings(space, self.grid, self.boundaries)
            couplings.diagonal += couplings.field(self.diagonal)
            yield couplings
            self.varying, self.kept_statistics = couplings, couplings.statistics()
        self.diagonal = couplings.diagonal
        arrays.require_finite("the stencil, in these units,", self.kept_statistics.row_sum)

    def form(self, space: Space, points: slice | None = None) -> StencilForm:
        """With the arrays on a device. ``points`` takes only a part of them."""

        def placed(field: Array) -> Array:
            field = libraries.native(field)
            with libraries.device_of(field):
                field = libraries.namespace_of(field).reshape(field, (-1,))
                field = field if points is None else field[points]
            return space.adopt(field)

        grid, diagonal, varying = self.grid, self.diagonal, self.varying
        if varying is not None:
            couplings = tuple((shift, placed(values)) for shift, values in varying.values.items())
            return StencilForm(grid, varying.boundaries, (), 0.0, placed(diagonal), couplings)
        if isinstance(diagonal, float):
            return StencilForm(grid, self.boundaries, self.taps, self.centre + diagonal, None)
        return StencilForm(grid, self.boundaries, self.taps, self.centre, placed(diagonal))


def _shortest_step(step: int, extent: int, boundary: str) -> int | None:
    """A step along one axis that lands where this one does. None if it never lands."""
    if boundary == "dirichlet":
        return step if abs(step) < extent else None
    period = 2 * extent if boundary == "neumann" and extent > 1 else extent
    return int(math.fmod(step, period))


def _exact_sum(values: list[float]) -> float:
    try:
        return math.fsum(values)
    except OverflowError:
        return math.inf
