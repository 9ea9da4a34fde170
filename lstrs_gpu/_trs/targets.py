"""Targets: what settles the multiplier μ. They see numbers, and never a vector.

A target does two things. ``settle`` picks μ on a method's small problem, and ``is_met`` tells
``verify`` whether a measured point is the one that was asked for. All is in the user's units.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Protocol, TypeVar

T = TypeVar("T", covariant=True)


class SmallFit(Protocol[T]):
    """A fit on the few directions that a method holds, which it can solve in three ways."""

    def within_radius(self, run: Any) -> T:
        """The least misfit within the run's radius."""

    def within_noise(self, run: Any, noise: float) -> T:
        """The least norm with a misfit of at most ``noise``."""

    def with_multiplier(self, run: Any, multiplier: float) -> T:
        """The least misfit² + multiplier·norm²."""


class Reached(NamedTuple):
    """Where a measured value lies, as the interval that rounding and ``rtol`` make of it."""

    least: float
    most: float


class Target(ABC):
    #: Each is None unless the target prescribes it. With no radius, the run's radius follows x.
    radius: float | None = None
    noise: float | None = None
    multiplier: float | None = None
    #: Whether x must lie on the boundary, so that μ may be negative.
    on_sphere = False
    least_multiplier = 0.0

    @abstractmethod
    def settle(self, small: SmallFit[T], run: Any) -> T:
        """The solution of a small fit that meets this target, or comes nearest to it."""

    @abstractmethod
    def is_met(self, multiplier: float, norm: Reached, misfit: Reached) -> bool:
        """``norm`` is in radii, and ``misfit`` in units of ``noise``."""


class Radius(Target):
    """‖x‖ ≤ Δ, with μ ≥ 0 and μ(Δ − ‖x‖) = 0."""

    def __init__(self, radius: float) -> None:
        self.radius = radius

    def settle(self, small: SmallFit[T], run: Any) -> T:
        return small.within_radius(run)

    def is_met(self, multiplier: float, norm: Reached, misfit: Reached) -> bool:
        may_be_inside = multiplier == 0 and not self.on_sphere
        is_in_range = self.least_multiplier <= multiplier < math.inf
        return is_in_range and norm.least <= 1 and (may_be_inside or norm.most >= 1)


class Sphere(Radius):
    """‖x‖ = Δ, with μ of either sign."""

    on_sphere, least_multiplier = True, -math.inf


class Discrepancy(Target):
    """‖Kx − b‖ ≤ noise, with equality unless μ = ∞ (Morozov's discrepancy principle)."""

    noise: float

    def __init__(self, noise: float) -> None:
        self.noise = noise

    def settle(self, small: SmallFit[T], run: Any) -> T:
        return small.within_noise(run, self.noise)

    def is_met(self, multiplier: float, norm: Reached, misfit: Reached) -> bool:
        is_tight = multiplier == math.inf or misfit.most >= 1
        return multiplier >= 0 and misfit.least <= 1 and is_tight


class Multiplier(Target):
    """A given μ, which is Tikhonov's problem."""

    multiplier: float

    def __init__(self, multiplier: float) -> None:
        self.multiplier = multiplier

    def settle(self, small: SmallFit[T], run: Any) -> T:
        return small.with_multiplier(run, self.multiplier)

    def is_met(self, multiplier: float, norm: Reached, misfit: Reached) -> bool:
        return multiplier == self.multiplier
