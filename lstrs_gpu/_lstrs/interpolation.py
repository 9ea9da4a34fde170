"""The next α, from a rational model of φ (§4.1)."""

from __future__ import annotations

import math
from typing import NamedTuple


class Iterate(NamedTuple):
    """α with an eigenvalue λ and ‖x‖, so that φ(λ) = α − λ and φ′(λ) = ‖x‖²."""

    alpha: float
    value: float
    norm: float


def one_point(point: Iterate, radius: float) -> float:
    """Equation (13). NaN where it is undefined, which the safeguard replaces."""
    alpha, value, norm = point
    if not norm:
        return math.nan
    return alpha + (alpha - value) / norm * (radius - norm) / radius * (radius + 1 / norm)


def two_point(old: Iterate, new: Iterate, radius: float, delta_upper: float) -> float:
    """Equations (15) and (17), written about the newer point to keep their digits."""
    spread, rise = new.value - old.value, new.norm - old.norm
    if not spread or not rise:
        return math.nan
    omega = old.norm * (new.norm - radius) / (radius * rise)
    if new.value - omega * spread > delta_upper:
        omega = (new.value - delta_upper) / spread
    blend = omega * new.norm + (1 - omega) * old.norm
    if not blend:
        return math.nan
    curvature = old.norm * new.norm * rise / blend * (omega - 1) * omega * spread
    return new.alpha + omega * (old.alpha - new.alpha) + curvature


def tangent(point: Iterate, delta_upper: float) -> float:
    """The linear model of φ, taken to the bound on A's lowest eigenvalue (Figure 4)."""
    return point.alpha + (1 + point.norm * point.norm) * (delta_upper - point.value)
