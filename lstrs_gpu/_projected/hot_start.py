"""The hot start of §4.4: Moré and Sorensen's Newton iteration on the tridiagonal problem."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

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
    return Projected(multiplier, *_direction_and_length(factor.first_column(), g_norm))


def _direction_and_length(column: np.ndarray, g_norm: float) -> tuple[np.ndarray, float]:
    """Of −‖g‖ times a column, which is overwritten."""
    size = norm(column)
    if not size < math.inf:
        return np.zeros_like(column), math.inf
    return blas.dscal(-1 / size, column), g_norm * size


def hot_start(
    matrix: Tridiagonal, g_norm: float, least: float, guess: float, tolerance: float
) -> Projected:
    """Newton's method on 1/‖y(μ)‖ = 1, for μ ≥ ``least``.

    Near the hard case ‖y‖ may be left far from 1, for the α iteration to finish.
    """
    multiplier, pole = max(guess, least), None
    first = np.zeros(matrix.alphas.size)
    first[0] = 1.0
    for steps_left in reversed(range(_MOST_STEPS)):
        factor = matrix.factor(multiplier)
        if factor is None:
            pole = max(-matrix.lowest_value() + 4 * EPS, least) if pole is None else pole
            multiplier = max(pole, multiplier)
            factor = matrix.factor_near(multiplier)
        direction, length = _direction_and_length(factor.solve(first), g_norm)
        if length <= 1 and multiplier == least:
            return Projected(multiplier, direction, length, True)
        if abs(length - 1) <= tolerance or (length < 1 and multiplier == pole):
            break
        slope = blas.ddot(direction, factor.solve(direction))
        step = (length - 1) / slope if 0 < slope < math.inf else EPS
        if abs(step) <= EPS * abs(multiplier) or not steps_left:
            break
        multiplier = max(multiplier + step, least, -math.inf if pole is None else pole)
    return Projected(multiplier, direction, length)
