"""SciPy's CSR matrices, read and multiplied with nothing to compile."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
import scipy.sparse

from ..vectors.space import Array, Product, Space
from .statistics import MatrixStatistics


def canonical(matrix: Any) -> Any:
    """With sorted rows and repeated entries summed; a copy if that changes anything."""
    # SciPy's cached flags may be stale.
    falls = np.flatnonzero(matrix.indices[1:] <= matrix.indices[:-1]) + 1
    starts = np.zeros(matrix.indices.size + 1, bool)
    starts[matrix.indptr] = True
    if starts[falls].all() and matrix.indptr[-1] == matrix.data.size:
        return matrix
    parts = (matrix.data, matrix.indices, matrix.indptr)
    matrix = scipy.sparse.csr_array(parts, matrix.shape, copy=True)
    matrix.sum_duplicates()
    return matrix


def with_values(matrix: Any, values: np.ndarray) -> Any:
    other = copy.copy(matrix)
    other.data = values
    return other


def statistics(matrix: Any) -> MatrixStatistics:
    n, sizes = matrix.shape[0], np.abs(matrix.data)
    largest = float(sizes.max(initial=0))
    if not math.isfinite(largest):
        return MatrixStatistics(math.nan, math.nan, math.nan, math.nan)
    row_sums = np.bincount(np.repeat(np.arange(n), np.diff(matrix.indptr)), sizes, n)
    row_sums = row_sums.astype(np.float64, copy=False)  # With no entries, they are integers.
    diagonal, mirror = matrix.diagonal(), matrix.tocsc()
    if np.array_equal(mirror.indptr, matrix.indptr) and (mirror.indices == matrix.indices).all():
        differences = mirror.data - matrix.data
    else:
        differences = (matrix - matrix.T).data
    return MatrixStatistics(
        float((diagonal - (row_sums - np.abs(diagonal))).min(initial=math.inf)),
        float(row_sums.max(initial=0)),
        largest,
        float(diagonal.min(initial=math.inf)),
        float(np.abs(differences).max(initial=0)),
        float(row_sums.min(initial=math.inf)),
    )


def host_product(matrix: Any) -> Product:
    """SciPy's CSR kernel without its dispatch, which on a small matrix takes twice as long."""
    kernel = getattr(getattr(scipy.sparse, "_sparsetools", None), "csr_matvec", None)
    if kernel is None or matrix.format != "csr":
        return matrix.__matmul__
    parts = (*matrix.shape, matrix.indptr, matrix.indices, matrix.data)
    rows, dtype = matrix.shape[0], matrix.dtype

    def multiply(v: np.ndarray) -> np.ndarray:
        product = np.zeros(rows, dtype)
        kernel(*parts, v, product)
        return product

    return multiply


def padded_product(space: Space, matrix: Any) -> Product:
    """On the array API: rows are grouped by length, and padded to a power of two."""
    xp, lengths, groups = space.xp, np.diff(matrix.indptr), []
    widths = 1 << np.frexp(np.maximum(lengths - 1, 0))[1]
    values, columns = np.append(matrix.data, 0), np.append(matrix.indices, 0).astype(np.int64)
    for width in np.unique(widths).tolist():
        rows, slots = np.flatnonzero(widths == width)[:, None], np.arange(width)
        at = np.where(slots < lengths[rows], matrix.indptr[rows] + slots, -1)
        groups.append((space.adopt(values[at]), space.indices(columns[at].ravel())))
    places = space.indices(np.argsort(np.argsort(widths, kind="stable")))

    def multiply(v: Array) -> Array:
        sums = [xp.sum(a * xp.reshape(xp.take(v, at), a.shape), axis=1) for a, at in groups]
        return xp.take(xp.concat(sums), places)

    return multiply
