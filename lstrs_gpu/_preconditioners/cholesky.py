"""A Cholesky factor of A + sI, with s raised until there is one. It lives on the host."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from .._backends import libraries
from .._backends.space import Array
from . import costs
from .inverse import Builder, Inverse
from .pencil import Pencil

Solve = Callable[[np.ndarray], np.ndarray]

# SuperLU holds L and U, and copies both to show the pivots.
_BYTES_PER_ENTRY = 48
# From this share of nonzeros on, LAPACK is the faster.
_DENSE_SHARE = 0.1
# In ε‖A‖: what keeps a semidefinite matrix clear of rounding, and what rounding may then hide.
_CLEARANCE, _HIDDEN = 20, 50
# After a failure the margin is this many times larger, and at least this share of ‖A‖.
_GROWTH, _LEAST_MARGIN = 16, 1e-7


class Cholesky(Builder):
    name = "cholesky"

    def __init__(self, pencil: Pencil) -> None:
        from . import fill

        self.pencil, space = pencil, pencil.space
        n, pattern = space.n, abs(pencil.matrix) + abs(pencil.metric)
        self._order: np.ndarray | None = None
        if pattern.nnz >= _DENSE_SHARE * n * n:
            size, making, solving = 24.0 * n * n, costs.dense_factor(n), float(n * n)
        else:
            self._order = fill.minimum_degree(pattern)
            counts = fill.column_counts(pattern[self._order][:, self._order]).astype(float)
            size = _BYTES_PER_ENTRY * (counts.sum() + pattern.nnz)
            making, solving = costs.sparse_factor(counts), costs.sparse_solve(counts)
        pencil.require_room("the factor of 'cholesky'", size)
        self.vectors = pencil.in_vectors(size)
        self.making, self.applying = map(space.ranks.largest, (making, solving))
        self._failed = -math.inf

    def build(self, multiplier: float, margin: float) -> Inverse:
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

    def _factor(self, shift: float) -> Solve | None:
        matrix = self.pencil.at(shift)
        if not (matrix.diagonal() > 0).all():
            return None
        return _dense(matrix) if self._order is None else _sparse(matrix, self._order)


def _dense(matrix: Any) -> Solve | None:
    try:
        factor = scipy.linalg.cho_factor(matrix.toarray().T, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    return lambda v: scipy.linalg.cho_solve(factor, v, check_finite=False)


def _sparse(matrix: Any, order: np.ndarray) -> Solve | None:
    """Elimination on the diagonal, with all pivots positive, is Cholesky's."""
    from scipy.sparse.linalg import splu

    from .fill import SYMMETRIC

    try:
        factors = splu(matrix[order][:, order].tocsc(), "NATURAL", **SYMMETRIC)
    except RuntimeError:
        return None
    if not ((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all()):
        return None
    back = np.argsort(order)
    return lambda v: factors.solve(v[order])[back]
