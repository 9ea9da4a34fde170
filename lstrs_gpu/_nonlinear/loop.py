"""The outer trust-region loop, which every nonlinear problem shares.

A model proposes a step within the radius. The ratio of the function's decrease to the predicted
one decides whether x moves, and sets the next radius (Conn, Gould and Toint, Trust-Region
Methods, SIAM 2000, algorithm 6.1.1). When to stop is the model's decision.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from .._backends.vectors.space import Array
from .point import Point


class Proposal(NamedTuple):
    #: The trial point.
    x: Array
    #: The decrease that the model predicts there.
    predicted: float
    #: The gradient's inner product with the step, and the step's length in the region's norm.
    slope: float
    length: float


class LocalModel(Protocol):
    """A function with a quadratic model at its current point: Newton's or Gauss-Newton's."""

    point: Point

    @property
    def rounding(self) -> float:
        """A change of the function's value that its rounding may explain."""

    def propose(self) -> Proposal | enum.Enum | None:
        """The next trial, or the reason to stop. After None, the loop asks again."""

    def decrease_at(self, x: Array) -> float:
        """By how much the function is lower at x. It is not finite where the function is not."""

    def conclude(self, proposal: Proposal, decrease: float, ratio: float, is_cut: bool) -> bool:
        """Move to the trial point if the region accepts the ratio. A step ``is_cut`` by the radius.

        It returns False if the derivatives there are not finite, so that x had to stay.
        """


@dataclass
class TrustRegion:
    radius: float
    largest_radius: float = math.inf
    #: The least share of the predicted decrease that an accepted step brings.
    eta: float = 1e-4
    iterations: int = 0
    #: Whether the last trial has made the radius shrink.
    has_shrunk: bool = False

    def accepts(self, ratio: float) -> bool:
        return ratio > self.eta

    def run(self, model: LocalModel, observe: Callable[[], bool]) -> enum.Enum | None:
        """``observe`` hears of each iteration. If it asks to stop, the result is None."""
        while True:
            before, proposal = self.iterations, model.propose()
            if isinstance(proposal, enum.Enum):
                return proposal
            if proposal is not None:
                self.iterations += 1
                self._try(model, proposal)
            if self.iterations > before and observe():
                return None

    def _try(self, model: LocalModel, proposal: Proposal) -> None:
        decrease, length = model.decrease_at(proposal.x), proposal.length or self.radius
        had_shrunk, self.has_shrunk = self.has_shrunk, True
        if not math.isfinite(decrease):
            self.radius = length / 4
            return
        # Where both changes drown in the rounding of f, the ratio is near 1: trust the model.
        rounding, is_cut = model.rounding, length > 0.9 * self.radius
        expected = proposal.predicted + rounding
        ratio = (decrease + rounding) / expected if expected > 0 else -1.0
        self.has_shrunk = ratio < 0.25
        if self.has_shrunk:
            # This is the minimum of the parabola through f, its slope and the trial value.
            slope = proposal.slope
            best = slope / (2 * (decrease + slope)) if decrease + slope < 0 else 0.5
            self.radius = length * min(max(best, 0.25), 0.5)
        elif ratio > 0.75:
            # Straight back to a length that has just failed, every second trial would fail.
            growth = 4.0 if abs(ratio - 1) < 0.05 and not had_shrunk else 2.0
            self.radius = min(max(self.radius, growth * length), self.largest_radius)
        if not model.conclude(proposal, decrease, ratio, is_cut):
            self.radius, self.has_shrunk = length / 4, True
