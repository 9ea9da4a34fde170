"""Algebraic multigrid: PyAMG chooses the levels, and our kernels run the cycle."""

from __future__ import annotations

import dataclasses
import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._backends.multigrid.levels import MatrixLevel
from . import costs
from .cycle import cycle, dense_inverse
from .inverse import Builder, Inverse
from .pencil import Pencil, RowSums, row_sums

_COARSEST = 150
# The levels and their transfers, on the host and on the device, for each entry of A.
_BYTES_PER_ENTRY = 130
# In a matrix like a Laplacian, positive entries off the diagonal are at most this share.
_POSITIVE_SHARE = 0.05


def is_like_a_laplacian(rows: RowSums) -> bool:
    """Whether its couplings are negative, and in most rows about cancel the diagonal."""
    diagonal, others, positive = rows
    usual = (positive <= _POSITIVE_SHARE * others) & (diagonal >= 0.9 * others)
    return bool(others.any() and usual.mean() > 0.95)


class Algebraic(Builder):
    name = "multigrid"

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, space, entries = pencil, pencil.space, pencil.entries
        size = _BYTES_PER_ENTRY * (pencil.matrix.nnz + space.n)
        pencil.require_room("'multigrid'", size)
        self.vectors = pencil.in_vectors(size)
        count = int(space.ranks.total(pencil.matrix.nnz)[0])
        entries = dataclasses.replace(entries, count=count, streamed=count)
        self.setup_cost = 5e6 + costs.host_passes(entries, 110)
        self.apply_cost = costs.sweeps(space, 70, 35) + 12 * costs.product(space, entries)

    def set_up(self, multiplier: float, margin: float) -> Inverse:
        space = self.pencil.space.alone(self.pencil.space.n)
        if not space.n:
            return Inverse(self.pencil.in_ball(space.copy), multiplier)
        levels, hierarchy = [], _hierarchy(self.pencil.at(multiplier), space.eps)
        for level in hierarchy[:-1]:
            coarse = space.alone(level.P.shape[1])
            levels.append(MatrixLevel(space, coarse, level.A, level.P))
            space = coarse
        if space.n <= 4 * _COARSEST:
            bottom = dense_inverse(space, hierarchy[-1].A.toarray())
        else:
            # Coarsening stops early only where the diagonal is all that is left.
            weights = space.adopt(1 / abs(hierarchy[-1].A).sum(axis=1))
            bottom = weights.__mul__
        return Inverse(self.pencil.in_ball(partial(cycle, levels, bottom)), multiplier)


def _hierarchy(matrix: Any, eps: float) -> list[Any]:
    import pyamg

    classical, diagonal = is_like_a_laplacian(row_sums(matrix)), matrix.diagonal()
    # Turn what makes the matrix indefinite into its absolute value.
    deficit = -matrix.sum(axis=1) if classical else -diagonal
    lift = 2 * np.maximum(deficit, 0) + 100 * eps * (np.abs(diagonal) + eps)
    matrix = scipy.sparse.csr_array(matrix + scipy.sparse.diags_array(lift))
    matrix.indices, matrix.indptr = (a.astype(np.int32) for a in (matrix.indices, matrix.indptr))
    options = {"max_coarse": _COARSEST, "max_levels": 30, "presmoother": None, "postsmoother": None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if classical:
            return pyamg.ruge_stuben_solver(matrix, **options).levels
        # Local weights, because the default estimates an eigenvalue from an unseeded vector.
        smooth = ("jacobi", {"weighting": "local"})
        return pyamg.smoothed_aggregation_solver(
            matrix, smooth=smooth, improve_candidates=None, **options
        ).levels
