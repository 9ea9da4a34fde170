"""What every preconditioner offers: for a shift, a map that is roughly (A + shift·I)⁻¹."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from .._backends.space import Product


class Inverse(NamedTuple):
    #: Returns a new vector, in units in which A has a norm of about 1.
    apply: Product
    shift: float
    #: A lower bound on A's eigenvalues that making it has proved.
    lower_bound: float = -math.inf
    #: Whether it was made for another matrix.
    stale: bool = False


class Builder(ABC):
    name: str
    #: Whether each inverse is a fixed, symmetric, positive definite map.
    definite = True
    #: The time that an inverse takes to make, in iterations of the search.
    cost = 1.0
    #: The work space that an inverse holds, in vectors.
    vectors = 1
    #: An inverse for a nearby matrix, to start with.
    inherited: Inverse | None = None

    @abstractmethod
    def build(self, multiplier: float, margin: float) -> Inverse:
        """``margin`` guesses how far A + multiplier·I may be from semidefinite."""
