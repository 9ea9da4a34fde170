"""The layouts of a Cholesky factor, each of which knows its cost before it is made."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from . import costs

Solve = Callable[[np.ndarray], np.ndarray]

# SuperLU holds L and U, and copies both to show the pivots.
_BYTES_PER_ENTRY = 48


class Layout(ABC):
    #: Its bytes, and the counted work to make it and to solve with it.
    size: float
    setup_cost: float
    solve_cost: float

    @abstractmethod
    def factor(self, matrix: Any) -> Solve | None:
        """None if the matrix is not positive definite."""


class Dense(Layout):
    def __init__(self, n: int) -> None:
        self.size, self.setup_cost, self.solve_cost = (
            24.0 * n * n,
            costs.dense_factor(n),
            float(n * n),
        )

    def factor(self, matrix: Any) -> Solve | None:
        factor, failed = lapack.dpotrf(matrix.toarray().T, clean=0, overwrite_a=1)
        # A rank may hold no rows.
        return None if failed else lambda v: lapack.dpotrs(factor, v)[0] if v.size else v


class Band(Layout):
    """In the given order or in reverse Cuthill-McKee's, whichever is the narrower."""

    def __init__(self, pattern: Any) -> None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        n, lengths = pattern.shape[0], np.diff(pattern.indptr)
        self._width = n
        for order in (np.arange(n), reverse_cuthill_mckee(pattern, symmetric_mode=True)):
            places = np.empty(n, pattern.indices.dtype)
            places[order] = np.arange(n)
            distances = np.repeat(places, lengths) - places.take(pattern.indices)
            if (width := int(np.abs(distances).max(initial=0))) <= self._width:
                self._width, self._order, self._places = width, order, places
        self.size = 8.0 * n * (self._width + 1) + _BYTES_PER_ENTRY * pattern.nnz
        self.setup_cost = costs.band_factor(n, self._width, pattern.nnz)
        self.solve_cost = costs.band_solve(n, self._width)

    def factor(self, matrix: Any) -> Solve | None:
        order, places = self._order, self._places
        columns = places.take(matrix.indices)
        depths = np.repeat(places, np.diff(matrix.indptr)) - columns
        lower, band = depths >= 0, np.zeros((self._width + 1, order.size), order="F")
        band[depths[lower], columns[lower]] = matrix.data[lower]
        factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        return None if failed else lambda v: lapack.dpbtrs(factor, v[order], lower=1)[0][places]


class Sparse(Layout):
    def __init__(self, pattern: Any) -> None:
        from . import fill

        pattern = abs(pattern) + scipy.sparse.eye_array(pattern.shape[0], format="csr")
        self._order = order = fill.minimum_degree(pattern)
        counts = fill.column_counts(pattern[order][:, order]).astype(float)
        self.size = _BYTES_PER_ENTRY * (counts.sum() + pattern.nnz)
        self.setup_cost, self.solve_cost = costs.sparse_factor(counts), costs.sparse_solve(counts)

    def factor(self, matrix: Any) -> Solve | None:
        """Elimination on the diagonal, with all pivots positive, is Cholesky's."""
        from scipy.sparse.linalg import splu

        from .fill import SYMMETRIC

        order = self._order
        try:
            factors = splu(matrix[order][:, order].tocsc(), "NATURAL", **SYMMETRIC)
        except RuntimeError:
            return None
        if not ((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all()):
            return None
        back = np.argsort(order)
        return lambda v: factors.solve(v[order])[back]
