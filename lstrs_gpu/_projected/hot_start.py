"""The hot start of §4.4: Moré and Sorensen's Newton iteration on the tridiagonal problem."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .tridiagonal import EPS, Factor, Tridiagonal, norm

_MOST_STEPS = 100


class Projected(NamedTuple):
    """y = length·direction with (T + multiplier·I) y ≈ −‖g‖e₁, for a radius of 1."""

    multiplier: float
    direction: np.ndarray
    length: float
    #: Whether the multiplier rests on its least value, with y inside the region.
    interior: bool = False

    def alpha(self, g_norm: float) -> float:
        """The α at which (1, y) is an eigenvector of B_α, by equation (3)."""
        return -self.multiplier - g_norm * self.length * float(self.direction[0])


def shifted_solution(factor: Factor, multiplier: float, g_norm: float) -> Projected:
    column = factor.first_column()
    size = norm(column)
    if not size < math.inf:
        return Projected(multiplier, np.zeros_like(column), math.inf)
    return Projected(multiplier, column * (-1 / size), g_norm * size)


def hot_start(
    matrix: Tridiagonal, g_norm: float, least: float, guess: float, tolerance: float
) -> Projected:
    """Newton's method on 1/‖y(μ)‖ = 1, for μ ≥ ``least``.

    Near the hard case ‖y‖ may be left far from 1, for the α iteration to finish.
    """
    multiplier, pole = max(guess, least), None
    for _ in range(_MOST_STEPS):
        factor = matrix.factor(multiplier)
        if factor is None:
            pole = max(-matrix.lowest_value() + 4 * EPS, least) if pole is None else pole
            multiplier = max(pole, multiplier)
            factor = matrix.factor_near(multiplier)
        point = shifted_solution(factor, multiplier, g_norm)
        if point.length <= 1 and multiplier == least:
            return point._replace(interior=True)
        if abs(point.length - 1) <= tolerance or (point.length < 1 and multiplier == pole):
            break
        slope = float(point.direction @ factor.solve(point.direction))
        step = (point.length - 1) / slope if 0 < slope < math.inf else EPS
        if abs(step) <= EPS * abs(multiplier):
            break
        multiplier = max(multiplier + step, least, -math.inf if pole is None else pole)
    return point
