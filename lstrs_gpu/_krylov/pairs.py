"""Eigenpairs of B_α as the α iteration sees them: a few floats and a handle."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol


@dataclass(frozen=True, eq=False)
class Pair:
    """An eigenvalue with a unit eigenvector (ν, u), signed so that ν ≥ 0."""

    alpha: float
    value: float
    nu: float
    #: ‖u‖.
    rest: float
    #: u, which only its source looks into.
    vector: Any
    #: ‖B_α z − value·z‖.
    error: float = 0.0
    #: Whether its source stopped early, and would do better if asked to.
    rough: bool = False

    @property
    def norm(self) -> float:
        """‖x‖ for x = u/ν."""
        return self.rest / self.nu if self.nu else math.inf

    def quotient_at(self, alpha: float) -> float:
        """This vector's Rayleigh quotient at another α, which bounds λ₁ there from above."""
        return self.value + (alpha - self.alpha) * self.nu**2


#: Says whether estimates of the two lowest pairs are accurate enough for now.
PairTest = Callable[[Pair, Pair], bool]


class PairSource(Protocol):
    def lowest(self, alpha: float, suffices: PairTest) -> Pair:
        """Solve the eigenproblem for a new α."""

    def second(self) -> Pair:
        """The next pair for the same α."""

    def overlap(self, one: Pair, other: Pair) -> float:
        """The inner product of two pairs' u."""
