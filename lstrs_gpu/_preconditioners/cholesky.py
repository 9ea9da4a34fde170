"""A Cholesky factor of A + sI, with s raised until there is one. It lives on the host."""

from __future__ import annotations

import math

import numpy as np

from .._backends import libraries
from .._backends.vectors.space import Array
from . import costs, factors
from .inverse import Builder, Inverse
from .pencil import Pencil

#: Iterations that a search and its certificate usually take.
ITERATIONS = 16
# From this share of nonzeros on, LAPACK is the faster.
_DENSE_SHARE = 0.1
# In ε‖A‖: what keeps a semidefinite matrix clear of rounding, and what rounding may then hide.
_CLEARANCE, _HIDDEN = 20, 50
# After a failure the margin is this many times larger, and at least this share of ‖A‖.
_GROWTH, _LEAST_MARGIN = 16, 1e-7


class Cholesky(Builder):
    name = "cholesky"

    def __init__(self, pencil: Pencil, thorough: bool = True) -> None:
        """Only a ``thorough`` one looks for a sparse ordering, which takes far longer."""
        self.pencil, space = pencil, pencil.space
        self._layout = layout = _best_layout(pencil, thorough)
        pencil.require_room("the factor of 'cholesky'", layout.size)
        self.vectors = pencil.in_vectors(layout.size)
        self.setup_cost, self.apply_cost = map(
            space.ranks.largest, (layout.setup_cost, layout.solve_cost)
        )
        self._failed = -math.inf

    def set_up(self, multiplier: float, margin: float) -> Inverse:
        pencil, space = self.pencil, self.pencil.space
        # The size of A in the multiplier's units, row by row at its smallest.
        survey, metric = pencil.entries.survey, float(pencil.metric.diagonal().max(initial=1e-300))
        size = (survey.largest_entry * pencil.scale or 1e-3) / metric
        margin = max(margin, _CLEARANCE * space.eps * size)
        while multiplier + margin <= self._failed or not (
            solve := self._factor(multiplier + margin)
        ):
            self._failed = max(self._failed, multiplier + margin)
            margin = max(_GROWTH * margin, _LEAST_MARGIN * size)

        def apply(v: Array) -> Array:
            return space.adopt(solve(libraries.to_host(v).astype(np.float64, copy=False)))

        inverse = Inverse(pencil.in_ball(apply), multiplier)
        if space.ranks.count > 1 or pencil.scaling is not None:
            return inverse._replace(shift=space.ranks.largest(multiplier + margin))
        shift = multiplier + margin
        return inverse._replace(shift=shift, lower_bound=-shift - _HIDDEN * space.eps * size)

    def _factor(self, shift: float) -> factors.Solve | None:
        matrix = self.pencil.at(shift)
        return self._layout.factor(matrix) if (matrix.diagonal() > 0).all() else None


def _best_layout(pencil: Pencil, thorough: bool) -> factors.Layout:
    n, pattern = pencil.space.n, pencil.matrix
    if pencil.scaling is not None:
        pattern = abs(pattern) + abs(pencil.metric)
    if pattern.nnz >= _DENSE_SHARE * n * n or not n:
        return factors.Dense(n)

    def cost(layout: factors.Layout) -> tuple[float, float]:
        return layout.size - pencil.room(
            layout.size
        ), layout.setup_cost + ITERATIONS * layout.solve_cost

    band = factors.Band(pattern)
    if not thorough or cost(band) <= (0, costs.ordering(pencil.entries)):
        return band
    return min(band, factors.Sparse(pattern), key=cost)
