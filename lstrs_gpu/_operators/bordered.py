"""B_α = [[α, gᵀ], [g, A]], applied but never formed."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from .._backends import libraries
from .._backends.backend import Backend
from .._backends.matrices.operator import Operator
from .._backends.vectors.space import Array
from .._result import Halt, Status


class Bordered:
    """B_α/unit, with g = g_norm·direction. Under MPI the first entry lives on rank 0."""

    def __init__(self, operator: Operator, direction: Array, g_norm: float, unit: float) -> None:
        self.operator, self.direction, self.unit = operator, direction, unit
        self.g_norm = g_norm / unit
        self.alpha = 0.0
        #: The count of the operator's products at which to stop.
        self.last_product = math.inf
        self._head = int(operator.space.ranks.rank == 0)
        self.space = cast(Backend, operator.space).resized(operator.space.n + self._head)

    def apply(self, y: Array) -> Array:
        if self.operator.products >= self.last_product:
            raise Halt(Status.MAX_MATVECS)
        inner, u = self.operator.space, self.rest(y)
        shared = inner.on_host or inner.ranks.count > 1
        nu = float(self.firsts(y[None, :])[0]) if shared else y[0]
        first = self.alpha * nu + self.g_norm * inner.dots(u, self.direction)[0]
        rest = inner.scale(self.operator.apply(u), 1 / self.unit)
        return self.join(first, inner.axpy(self.g_norm * nu, self.direction, rest))

    def rest(self, y: Array) -> Array:
        return y[self._head :]

    def firsts(self, rows: Array) -> np.ndarray:
        """The first entry of each row, on the host."""
        own = libraries.to_host(rows[:, 0]) if self._head else np.zeros(rows.shape[0])
        return self.space.ranks.total_array(own.astype(np.float64))

    def join(self, first: float, rest: Array) -> Array:
        y = self.space.zeros()
        y[self._head :] = rest
        if self._head:
            y[0] = first
        return y
