"""The levels of the algebraic multigrid, on the host, from PyAMG's building blocks.

In smoothed aggregation each level is held as S A S, where S is the inverse root of A's diagonal
blocks. A point smoother on that is a block smoother on A, and the rows' sizes drop out.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._backends.matrices import csr
from .._backends.matrices.sampling import spread_sample
from .pencil import RowSums
from .probing import with_short_indices

COARSEST = 150
_MOST_LEVELS = 30
# In a matrix like a Laplacian, positive entries off the diagonal are at most this share.
_POSITIVE_SHARE = 0.05
# A coupling is strong from this share of its two nodes' strongest, and never below the second.
_STRONG, _NEGLIGIBLE = 0.15, 1e-3
_POWER_STEPS = 8
# All levels together hold at most so many times the entries of the first.
_MOST_FILL, _SAMPLED_ROWS = 5, 64
# In mean lengths of a row.
_LONG_ROW = 20


class Hierarchy(NamedTuple):
    matrices: list[Any]
    #: Each leads from a level to the one above it.
    interpolations: list[Any]


def is_like_a_laplacian(rows: RowSums) -> bool:
    """Whether its couplings are negative, and in most rows about cancel the diagonal."""
    diagonal, others, positive = rows
    usual = (positive <= _POSITIVE_SHARE * others) & (diagonal >= 0.9 * others)
    return bool(others.any() and usual.mean() > 0.95)


def classical(matrix: Any) -> Hierarchy | None:
    """Ruge and Stüben's levels; None if they would fill in, as on a graph with short paths."""
    from pyamg.classical.interpolate import classical_interpolation
    from pyamg.classical.split import RS
    from pyamg.strength import classical_strength_of_connection

    hierarchy = Hierarchy([matrix := _for_pyamg(matrix)], [])
    while matrix.shape[0] > COARSEST and len(hierarchy.matrices) < _MOST_LEVELS:
        # Only negative couplings count: the interpolation divides by sums of those.
        strong = classical_strength_of_connection(matrix, theta=0.25, norm="min")
        is_coarse = RS(strong, second_pass=False)
        is_coarse[_long_rows(matrix)] = 1
        if is_coarse.all() or not is_coarse.any():
            break
        interpolation = classical_interpolation(matrix, strong, is_coarse)
        if not (np.isfinite(interpolation.data).all() and _has_room(hierarchy, interpolation)):
            return None
        matrix = _for_pyamg(interpolation.T.tocsr() @ (matrix @ interpolation))
        hierarchy.matrices.append(matrix)
        hierarchy.interpolations.append(interpolation)
    return hierarchy


def _long_rows(matrix: Any) -> np.ndarray:
    """Such as a constraint on the mean, whose interpolation would join all its neighbours."""
    lengths = np.diff(matrix.indptr)
    return lengths > _LONG_ROW * lengths.mean()


def _has_room(hierarchy: Hierarchy, interpolation: Any) -> bool:
    """Whether A P and PᵀA P will fit beside the levels so far, by a sample of their rows."""
    matrix, pattern = _pattern(hierarchy.matrices[-1]), _pattern(interpolation)
    height, width = getattr(interpolation, "blocksize", (1, 1))
    fine, coarse = (spread_sample(count, _SAMPLED_ROWS) for count in pattern.shape)
    half = (matrix[fine] @ pattern).nnz * height * pattern.shape[0] / fine.size
    whole = (pattern[:, coarse].T.tocsr() @ matrix @ pattern).nnz * width
    entries = width * max(half, whole * pattern.shape[1] / coarse.size)
    held = sum(level.nnz for level in hierarchy.matrices)
    return held + entries <= _MOST_FILL * hierarchy.matrices[0].nnz + COARSEST**2


def _pattern(matrix: Any) -> Any:
    """Of the blocks, if it has any."""
    shape = np.floor_divide(matrix.shape, getattr(matrix, "blocksize", 1))
    marks = np.ones(matrix.indices.size, bool)
    return scipy.sparse.csr_array((marks, matrix.indices, matrix.indptr), tuple(shape))


class Scaled(NamedTuple):
    """S A S, whose diagonal blocks are ±I, and the blocks of S and of its inverse."""

    matrix: Any
    blocks: np.ndarray
    inverse_blocks: np.ndarray

    def from_unscaled(self, vectors: np.ndarray) -> np.ndarray:
        """The columns of S⁻¹·vectors."""
        count, size, _ = self.blocks.shape
        return (self.inverse_blocks @ vectors.reshape(count, size, -1)).reshape(vectors.shape)

    def to_unscaled(self, vectors: np.ndarray) -> np.ndarray:
        count, size, _ = self.blocks.shape
        return (self.blocks @ vectors.reshape(count, size, -1)).reshape(vectors.shape)


def block_diagonal(blocks: np.ndarray) -> Any:
    numbers = np.arange(len(blocks) + 1, dtype=np.int32)
    return scipy.sparse.bsr_array((blocks, numbers[:-1], numbers), (blocks[:, 0].size,) * 2)


def scaled(matrix: Any, eps: float) -> Scaled:
    """Of a BSR matrix, which it overwrites."""
    size, count = matrix.blocksize[0], matrix.indptr.size - 1
    rows = np.repeat(np.arange(count), np.diff(matrix.indptr))
    own, diagonal = np.flatnonzero(rows == matrix.indices), np.zeros((count, size, size))
    diagonal[rows[own]] = matrix.data[own]
    # A zero or tiny diagonal entry takes its size from its row.
    row_sums = csr.with_values(matrix, np.abs(matrix.data)) @ np.ones(count * size)
    roots = np.maximum(np.abs(np.einsum("nii->ni", diagonal)), 1e-6 * row_sums.reshape(-1, size))
    roots = np.sqrt(np.where(roots > 0, roots, np.median(row_sums) or 1.0))
    if size == 1:
        blocks = 1 / roots[:, :, None]
        matrix.data *= blocks[rows] * blocks[matrix.indices]
        return Scaled(_without_empty_rows(matrix), blocks, roots[:, :, None])
    values, vectors = np.linalg.eigh(diagonal / roots[:, :, None] / roots[:, None, :])
    values = np.sqrt(np.where(np.abs(values) > 100 * eps, np.abs(values), 1.0))[:, None, :]
    blocks = vectors / values / roots[:, :, None]
    matrix.data = blocks.mT[rows] @ matrix.data @ blocks[matrix.indices]
    return Scaled(_without_empty_rows(matrix), blocks, (vectors * values * roots[:, :, None]).mT)


def _without_empty_rows(matrix: Any) -> Any:
    """An unknown that nothing is coupled to, such as one that a node lacks, gets a unit row."""
    size, empty = matrix.blocksize[0], _absolute_row_sums(matrix) < _NEGLIGIBLE
    if not empty.any():
        return matrix
    units = block_diagonal(empty.reshape(-1, size, 1) * np.eye(size))
    return (matrix + units).tobsr(matrix.blocksize)


def smoothed_aggregation(finest: Scaled, modes: np.ndarray, eps: float) -> Hierarchy:
    """Levels whose interpolation reproduces the ``modes``, columns in the unscaled variables."""
    from pyamg.aggregation import fit_candidates

    level, hierarchy = finest, Hierarchy([finest.matrix], [])
    while level.matrix.shape[0] > COARSEST and len(hierarchy.matrices) < _MOST_LEVELS:
        matrix, modes = level.matrix, level.from_unscaled(modes)
        aggregates = _aggregates(matrix)
        if not aggregates.nnz or aggregates.shape[1] * modes.shape[1] > 0.8 * matrix.shape[0]:
            break
        weights = 1 / np.maximum(_absolute_row_sums(matrix), 1.0)
        if level is finest:
            # The modes must obey supports and penalties, which a little smoothing sees to.
            for _ in range(2):
                modes = modes - weights[:, None] * (matrix @ modes)
        tentative, modes = fit_candidates(aggregates, modes)
        # P = (I − ω W A) T, with ω = 4/3 over the spectral radius of W A.
        change = matrix @ tentative
        rows = np.repeat(weights.reshape(-1, matrix.blocksize[0]), np.diff(change.indptr), axis=0)
        rows[np.repeat(_long_rows(matrix), np.diff(change.indptr))] = 0
        change.data *= rows[:, :, None] * (4 / 3 / _spectral_radius(matrix, weights))
        if not _has_room(hierarchy, interpolation := tentative - change):
            interpolation = tentative
        coarse = interpolation.T @ (matrix @ interpolation)
        level = scaled(coarse.tobsr((modes.shape[1],) * 2), eps)
        interpolation = interpolation.tobsr(change.blocksize)
        interpolation.data = interpolation.data @ level.blocks[interpolation.indices]
        hierarchy.matrices.append(level.matrix)
        hierarchy.interpolations.append(interpolation)
    return hierarchy


def _for_pyamg(matrix: Any) -> Any:
    """PyAMG 5.2 takes no sparse arrays."""
    return scipy.sparse.csr_matrix(with_short_indices(matrix))


def _absolute_row_sums(matrix: Any) -> np.ndarray:
    return csr.with_values(matrix, np.abs(matrix.data)) @ np.ones(matrix.shape[0])


def _aggregates(matrix: Any) -> Any:
    """A node with a long row stays alone, or it would gather all of its neighbours."""
    from pyamg.aggregation import standard_aggregation

    is_long = _long_rows(matrix)
    aggregates = standard_aggregation(_strong_couplings(matrix, is_long))[0]
    if not is_long.any():
        return aggregates
    alone = scipy.sparse.eye_array(is_long.size, format="csr")[:, np.flatnonzero(is_long)]
    return _for_pyamg(scipy.sparse.hstack([aggregates, alone], format="csr"))


def _strong_couplings(matrix: Any, left_out: np.ndarray) -> Any:
    count = matrix.indptr.size - 1
    rows, columns = np.repeat(np.arange(count), np.diff(matrix.indptr)), matrix.indices
    sizes = np.sqrt(np.einsum("nij,nij->n", matrix.data, matrix.data)) * (rows != columns)
    if left_out.any():
        sizes[left_out[rows] | left_out[columns]] = 0
    strongest = np.zeros(count)
    np.maximum.at(strongest, rows, sizes)
    strongest = np.sqrt(strongest)
    strong = sizes >= np.maximum(_STRONG * strongest[rows] * strongest[columns], _NEGLIGIBLE)
    graph = scipy.sparse.csr_array(
        (strong * 1.0, columns, matrix.indptr), (count, count), copy=True
    )
    graph.eliminate_zeros()
    return _for_pyamg(graph)


def _spectral_radius(matrix: Any, weights: np.ndarray) -> float:
    """Of W A, by a few steps of Lanczos. It is at most 1."""
    roots = np.sqrt(weights)
    v, before = np.random.default_rng(0).standard_normal(roots.size), np.zeros(roots.size)
    v /= np.sqrt(np.sum(v * v))
    tridiagonal, beta = np.zeros((_POWER_STEPS + 1, _POWER_STEPS + 1)), 0.0
    for step in range(_POWER_STEPS):
        w = roots * (matrix @ (roots * v)) - beta * before
        tridiagonal[step, step] = alpha = np.sum(v * w)
        w -= alpha * v
        tridiagonal[step + 1, step] = beta = np.sqrt(np.sum(w * w))
        v, before = w / (beta or 1.0), v
    largest = np.abs(np.linalg.eigvalsh(tridiagonal[:-1, :-1])).max()
    return float(np.clip(1.05 * largest, 0.1, 1.0))
