"""What every preconditioner offers: for a shift, a map that is roughly (A + shift·M)⁻¹."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from .._backends.vectors.space import Array, Product, Space


class Inverse(NamedTuple):
    #: Returns a new vector, in units in which A has a norm of about 1.
    apply: Product
    shift: float
    #: A lower bound on A's eigenvalues that making it has proved.
    lower_bound: float = -math.inf
    #: Whether it was made for another matrix.
    stale: bool = False
    #: The cycles that its set-up spent on learning. Each came with a product with the matrix.
    cycles: int = 0


class Builder(ABC):
    name: str
    #: Whether each inverse is a fixed, symmetric, positive definite map.
    definite = True
    #: The counted work to make an inverse and to apply it, and the first in iterations.
    setup_cost = apply_cost = 0.0
    cost = 1.0
    #: The products with the operator that the next set-up needs, and those that it may take.
    setup_products = 0
    spare_products = math.inf
    #: The work space that an inverse holds, in vectors.
    vectors = 1
    #: An inverse for a nearby matrix, to start with.
    inherited: Inverse | None = None
    #: What it has learnt from the sparsity pattern alone, which the next matrix may share.
    analysis: Any = None

    @property
    def first_cost(self) -> float:
        """The counted work of the first set-up, which may do more than the later ones."""
        return self.setup_cost

    def restrict(self, free: Array) -> bool:
        """From now on, invert only the block of the variables in this mask. False if it cannot."""
        return False

    @abstractmethod
    def set_up(self, multiplier: float, margin: float) -> Inverse:
        """``margin`` guesses how far A + multiplier·M may be from semidefinite."""


class Inherited(Builder):
    """Starts with the inverse of an earlier matrix, and looks at this one only once that fails."""

    def __init__(self, earlier: Builder, inverse: Inverse, make: Callable[[Any], Builder]) -> None:
        """``make`` takes the earlier analysis, and gives the builder for this matrix."""
        self.name, self.definite = earlier.name, earlier.definite
        self.cost, self.vectors = earlier.cost, earlier.vectors
        self.inherited = Inverse(inverse.apply, inverse.shift, stale=True)
        self.analysis = earlier.analysis
        self._make = functools.cache(functools.partial(make, earlier.analysis))

    def set_up(self, multiplier: float, margin: float) -> Inverse:
        self.inherited, builder = None, self._make()
        builder.spare_products, self.analysis = self.spare_products, builder.analysis
        return builder.set_up(multiplier, margin)


def steady(space: Space, apply: Product) -> Product:
    """The same linear map, times a constant that brings its first result near 1."""
    sizes: list[float] = []

    def scaled(v: Array) -> Array:
        result = apply(v)
        if not sizes:
            size = space.norm(result) / (space.norm(v) or 1.0)
            if not math.isfinite(size):
                raise ValueError("the preconditioner gave NaN or infinity")
            sizes.append(size or 1.0)
        return result if 1e-4 < sizes[0] < 1e4 else space.divide(result, sizes[0])

    return scaled
