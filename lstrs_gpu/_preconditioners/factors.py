"""The layouts of a Cholesky factor, each of which knows its cost before it is made."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from .._backends import elimination
from .._backends.matrices import csr
from . import costs
from .ordering import band_orders, fill_reducing
from .pencil import TooLarge
from .probing import with_short_indices

Solve = Callable[[np.ndarray], np.ndarray]

# SuperLU holds L and U, and copies both to show the pivots.
_BYTES_PER_ENTRY = 48
# SuperLU counts in 32 bits, and starts with room for 30 times the matrix's entries.
_MOST_ENTRIES, _MOST_FILL = 2**31 // 30, 2**30
_PANEL = 8


class Layout(ABC):
    #: Its bytes, and the counted work to make it and to solve with it.
    size: float
    setup_cost: float
    solve_cost: float

    @abstractmethod
    def factor(self, matrix: Any) -> Solve | None:
        """None if the matrix, which has the layout's pattern, is not positive definite.

        It may overwrite the last factor, and raises MemoryError for lack of room.
        """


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
    """A band B with a border C, D of dense rows, in the cheapest of ``band_orders``.

    The factor of [B C; Cᵀ D] is [L 0; Wᵀ Rᵀ], with LLᵀ = B, W = L⁻¹C and RᵀR = D − WᵀW.
    """

    def __init__(self, pattern: Any) -> None:
        n, (filled,) = pattern.shape[0], np.diff(pattern.indptr).nonzero()
        # The orders are tried only while a better one could repay the search for it.
        self.setup_cost, search = math.inf, costs.band_ordering(n, pattern.nnz)
        for order, border in band_orders(pattern):
            places = np.empty(n, pattern.indices.dtype)
            places[order] = np.arange(n)
            rows, columns = places[filled], places.take(pattern.indices)
            depths = rows - np.minimum.reduceat(columns, pattern.indptr[filled])
            width = int(depths[rows < n - border].max(initial=0))
            if (cost := costs.band_factor(n, width + 2 * border, pattern.nnz)) <= self.setup_cost:
                self.setup_cost, self.width, self._border = cost, width, border
                self._order, self._places = order, places
            if self.setup_cost < costs.band_factor(n, 0, pattern.nnz) + search:
                break
        self.size = 8.0 * n * (self.width + 1 + self._border) + _BYTES_PER_ENTRY * pattern.nnz
        self.solve_cost = costs.band_solve(n, self.width + self._border)
        self._last_order = order

    def longest_column(self, pattern: Any) -> int:
        """Of a sparse factor in the last order tried, which goes by levels. A tree's is short."""
        return int(elimination.column_counts(pattern, self._last_order).max())

    def factor(self, matrix: Any) -> Solve | None:
        order, places, inner = self._order, self._places, self._order.size - self._border
        rows, columns = np.repeat(places, np.diff(matrix.indptr)), places.take(matrix.indices)
        depths, band = rows - columns, np.zeros((self.width + 1, inner), order="F")
        lower = (depths >= 0) & (rows < inner)
        band[depths[lower], columns[lower]] = matrix.data[lower]
        L, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
        if failed:
            return None
        if not self._border:
            return lambda v: lapack.dpbtrs(L, v[order], lower=1)[0][places]
        dense = matrix[order[inner:]]
        W = lapack.dtbtrs(L, dense[:, order[:inner]].toarray().T, uplo="L", overwrite_b=1)[0]
        with np.errstate(over="ignore", invalid="ignore"):
            R, failed = lapack.dpotrf(dense[:, order[inner:]].toarray() - W.T @ W)

        def solve(v: np.ndarray) -> np.ndarray:
            v = v[order]
            y = lapack.dtbtrs(L, v[:inner], uplo="L")[0]
            v[inner:] = lapack.dpotrs(R, v[inner:] - y @ W)[0]
            v[:inner] = lapack.dtbtrs(L, y - W @ v[inner:], uplo="L", trans="T")[0]
            return v[places]

        # A W that has overflowed leaves NaN, which LAPACK may not count as a failure.
        return None if failed or not np.isfinite(R).all() else solve


class SuperLU(Layout):
    """Elimination on the diagonal, with all pivots positive, is Cholesky's."""

    def __init__(self, pattern: Any) -> None:
        _require_short_indices(pattern.nnz, _MOST_ENTRIES)
        self._order = fill_reducing(pattern, _minimum_degree)
        counts = elimination.column_counts(pattern, self._order).astype(float)
        _require_short_indices(counts.sum(), _MOST_FILL)
        self.size = _BYTES_PER_ENTRY * (counts.sum() + pattern.nnz)
        self.setup_cost = costs.superlu_factor(counts, pattern.nnz)
        self.solve_cost = costs.superlu_solve(counts)

    def factor(self, matrix: Any) -> Solve | None:
        from scipy.sparse.linalg import splu

        order = self._order
        # The transpose of a symmetric CSR matrix is the same matrix as CSC.
        permuted = with_short_indices(matrix[order][:, order]).T
        try:
            factors = splu(permuted, "NATURAL", **_superlu_options(order.size))
        except (RuntimeError, SystemError) as error:
            if "singular" in str(error):
                return None
            raise MemoryError from error
        if not ((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all()):
            return None
        back = np.argsort(order)
        return lambda v: factors.solve(v[order])[back]


def _require_short_indices(count: float, most: float) -> None:
    if count > most:
        raise TooLarge(
            "for the preconditioner, the factor of 'cholesky' is too large for SuperLU's 32-bit "
            "indices; install the extra 'cholmod', or choose another"
        )


def _superlu_options(n: int) -> dict[str, Any]:
    """Relaxed supernodes assume an unsymmetric tree, and fill a symmetric factor with zeros."""
    # The work space is 8·(panel + 3)·n bytes, counted in 32 bits.
    panel = min(_PANEL, (2**31 - 1) // (8 * max(n, 1)) - 3)
    _require_short_indices(1, panel)
    options = {"SymmetricMode": True}
    return {"diag_pivot_thresh": 0.0, "relax": 1, "panel_size": panel, "options": options}


def _minimum_degree(matrix: Any) -> np.ndarray:
    """SuperLU's ordering, from an incomplete factorisation that keeps nothing."""
    from scipy.sparse.linalg import spilu

    n, pattern = matrix.shape[0], csr.with_values(matrix, np.ones(matrix.nnz))
    dominant = with_short_indices(pattern + n * scipy.sparse.eye_array(n, format="csr"))
    limits = {"drop_tol": 1e300, "fill_factor": 1, "permc_spec": "MMD_AT_PLUS_A"}
    try:
        return np.argsort(spilu(dominant.T, **limits, **_superlu_options(n)).perm_c)
    except (RuntimeError, SystemError) as error:
        raise MemoryError from error
