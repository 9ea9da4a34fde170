"""Jacobi's preconditioner, 1/|diagonal of A + μM|. It stays on the device."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._backends.vectors.space import Array
from . import costs, probing
from .inverse import Builder, Inverse
from .pencil import Pencil


class Jacobi(Builder):
    name = "jacobi"

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, space = pencil, pencil.space
        self.vectors = 2 + (not pencil.is_euclidean)
        self.setup_cost, self.apply_cost = costs.sweeps(space, 10, 25), costs.sweeps(space, 1, 3)
        self.setup_products = 0 if pencil.has_entries else probing.DIAGONAL_PRODUCTS

    @cached_property
    def _diagonals(self) -> tuple[Array, Array | float]:
        self.setup_products = 0
        return self.pencil.diagonal(), self.pencil.metric_diagonal()

    def _sizes(self, multiplier: float) -> Array:
        """The positive numbers to divide by."""
        space, xp = self.pencil.space, self.pencil.space.xp
        diagonal, metric = self._diagonals
        sizes = xp.abs(diagonal + multiplier * metric)
        sizes = space.axpy(space.eps, xp.abs(diagonal), sizes)
        # A zero on the diagonal says nothing about its row.
        mean = space.ranks.total(float(xp.sum(sizes)))[0] / space.size
        is_positive = sizes > 0
        sizes += space.eps**2
        return xp.where(is_positive, sizes, space.adopt(np.array([mean or 1.0])))

    def spread(self, multiplier: float) -> float:
        """The most by which it can lower the condition number."""
        space, scaling, sizes = self.pencil.space, self.pencil.scaling, self._sizes(multiplier)
        if scaling is not None:
            if scaling.diagonal is None:
                return math.inf
            sizes = sizes / scaling.diagonal / scaling.diagonal
        least = space.ranks.smallest(float(space.xp.min(sizes)) if space.n else math.inf)
        spread = space.largest_entry(sizes) / least if least > 0 else math.inf
        return spread if spread >= 1 else 1.0

    def set_up(self, multiplier: float, margin: float) -> Inverse:
        if self.setup_products > max(self.spare_products, 0):
            return Inverse(self.pencil.space.copy, multiplier, stale=True)
        weights = 1 / self._sizes(multiplier + margin)
        return Inverse(self.pencil.in_ball(lambda v: weights * v), multiplier)
