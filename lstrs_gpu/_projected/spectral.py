"""The trust-region problem of a small matrix, in the basis of its eigenvectors."""

from __future__ import annotations

import math

import numpy as np

from .hot_start import Projected
from .tridiagonal import EPS, norm

_MOST_STEPS = 200


def solve_diagonal(
    values: np.ndarray, slopes: np.ndarray, least: float, rounding: float, negligible: float
) -> tuple[Projected, bool]:
    """Minimise ½Σ values·y² + slopes·y in the unit ball, and say whether the case is hard.

    ``values`` ascend, and μ is at least ``least``. Values within ``rounding`` of zero count as
    zero where that costs a residual below ``negligible``, so a singular matrix gets the short y.
    """
    lowest = values.item(0)
    if least == 0 and abs(lowest) <= rounding:
        null = np.abs(values) <= rounding
        if norm(slopes[null]) <= negligible:
            values, slopes, lowest = np.where(null, 0.0, values), np.where(null, 0.0, slopes), 0.0
    # In terms of shift = μ + values[0], a root next to the pole keeps all its digits.
    gaps, downhill, smallest = values - lowest, -slopes, max(lowest + least, 0.0)
    shift = max(smallest, *(abs(slopes) - gaps).tolist())
    for _ in range(_MOST_STEPS):
        shifted = gaps + (shift or 1e-300)
        y = downhill / shifted
        length = norm(y)
        if length <= 1 + 4 * EPS:
            break
        # Newton's method on 1/‖y‖ = 1 rises to the root without passing it.
        shift += (length - 1) * length * length / float(y.dot(y / shifted))
    if shift > smallest or length >= 1:
        return Projected(max(shift - lowest, least), y / length, 1.0), False
    if lowest + least >= 0:
        return Projected(least, y / (length or 1.0), length, interior=True), False
    y[0] = math.sqrt(1 - length * length)
    return Projected(-lowest, y, 1.0), True
