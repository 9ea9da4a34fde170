"""When a gradient is small enough.

A given ``gtol`` is a plain bound on its norm. Without one, no bound can do, because it would
depend on the units of f and x. So the decrease that the model still predicts, half the square of
the Newton decrement, must be negligible too.
"""

from __future__ import annotations

from typing import NamedTuple

from .point import Point

DEFAULT_GTOL = 1e-5
# The share of the decrease so far that may remain, and the larger one where the run has to end.
_NEGLIGIBLE, _TOLERABLE = 1e-10, 1e-6
# f or x has settled once the model's step changes it by less than this share.
_SETTLED = 1e-6
# Where f tends to zero, this share of the decrease so far may remain in any case.
_VANISHING = 1e-18
# A gradient this far below the largest one has vanished, however bad the start was.
_VANISHED_GRADIENT = 1e-13


class Remainder(NamedTuple):
    """What the step to the model's minimum would bring."""

    decrease: float
    #: The most by which it moves a variable, as a share of that variable's size.
    change: float


class Stationarity:
    def __init__(self, gtol: float | None) -> None:
        self.is_default = gtol is None
        self.gtol = DEFAULT_GTOL if gtol is None else gtol
        self.largest_gradient = 0.0
        self._first_value: float | None = None

    def record(self, point: Point) -> None:
        if self._first_value is None:
            self._first_value = point.value
        self.largest_gradient = max(self.largest_gradient, point.gradient_norm)

    @property
    def expected_gtol(self) -> float:
        """The gradient's likely norm at the end. Steps and differences need be no finer."""
        if self.is_default and 0 < self.largest_gradient < 1:
            return self.gtol * self.largest_gradient
        return self.gtol

    def _decrease_to(self, point: Point) -> float:
        assert self._first_value is not None
        return self._first_value - point.value

    def is_tolerable(self, decrease: float, point: Point, rounding: float) -> bool:
        return decrease <= max(rounding, _TOLERABLE * self._decrease_to(point))

    def is_small(self, decrease: float, point: Point) -> bool:
        return decrease <= _NEGLIGIBLE * self._decrease_to(point)

    def is_negligible(self, rest: Remainder, point: Point, rounding: float, eps: float) -> bool:
        if rest.decrease <= rounding or rest.change <= eps:
            return True
        so_far = self._decrease_to(point)
        # After a very bad start anything is small beside the decrease so far, so f or x must
        # settle too.
        return self.is_small(rest.decrease, point) and (
            rest.decrease <= _SETTLED * abs(point.value)
            or rest.change <= _SETTLED
            or rest.decrease <= _VANISHING * so_far
            or point.gradient_norm <= _VANISHED_GRADIENT * self.largest_gradient
        )
