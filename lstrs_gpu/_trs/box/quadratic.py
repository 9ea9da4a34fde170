"""Projected searches on the model m(z) = gᵀs + ½sᵀHs, with s = z − x and z in the box."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..._backends.vectors.space import Array, Product
from .box import Box

# The share of its first-order gain that a step must bring, and the most lengths to try.
_ARMIJO, _TRIALS = 0.01, 12


class Trial(NamedTuple):
    """A point z of the box, with m(z) and its gradient."""

    z: Array
    value: float
    gradient: Array


class BoxQuadratic:
    def __init__(self, box: Box, x: Array, gradient: Array, product: Product) -> None:
        self.box, self.space, self.product = box, box.space, product
        self.centre = Trial(x, 0.0, gradient)

    def moved(self, start: Trial, z: Array) -> tuple[Trial, float]:
        """At one product. Also the first-order part of the change."""
        step = z - start.z
        image = self.product(step)
        slope, curvature = self.space.fetch(self.space.dots(step, start.gradient, image)).tolist()
        return Trial(z, start.value + slope + curvature / 2, start.gradient + image), slope

    def search(self, start: Trial, path: Array) -> Trial:
        """Backtrack along ``path``, bent into the box. It gives ``start`` if nothing is lower."""
        box = self.box
        path = box.unblocked(start.z, path)
        length, straight = 1.0, min(box.reach(start.z, path), 1.0)
        for left in reversed(range(_TRIALS)):
            trial, slope = self.moved(start, box.advance(start.z, path, length))
            change = trial.value - start.value
            if change < 0 and change <= _ARMIJO * slope:
                return trial
            if length <= straight and not slope < 0:
                break
            # The minimum of a parabola, but the first bound in the way is always tried.
            best = slope / (2 * (slope - change)) if slope < min(change, 0.0) else 0.5
            shorter = length * min(max(best, 0.1), 0.5)
            length = (
                straight if length > straight and (shorter < straight or left <= 2) else shorter
            )
        return start

    def cauchy_point(self, descent: Array, radius: float, norm: Callable[[Array], float]) -> Trial:
        """Along a direction of steepest descent, from the best point that ignores the bounds."""
        descent = descent / (self.space.norm(descent) or 1.0)
        dots = self.space.dots(descent, self.centre.gradient, self.product(descent))
        slope, curvature = self.space.fetch(dots).tolist()
        best = -slope / curvature if curvature > 0 else math.inf
        return self.search(self.centre, descent * min(best, radius / (norm(descent) or 1.0)))
