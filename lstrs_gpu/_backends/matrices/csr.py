"""SciPy's CSR matrices, read and multiplied with nothing to compile."""

from __future__ import annotations

import copy
import math
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from ..vectors.space import Array, Product, Space
from .sampling import spread_sample
from .statistics import MatrixStatistics


def scipy_kernel(name: str) -> Any:
    """A kernel of SciPy's without its dispatch, which on a small matrix takes several times longer.

    The kernels are private, so this gives None if one has gone.
    """
    return getattr(getattr(scipy.sparse, "_sparsetools", None), name, None)


def canonical(matrix: Any) -> Any:
    """With sorted rows and repeated entries summed; a copy if that changes anything."""
    # SciPy's cached flags may be stale.
    in_order = np.empty(matrix.indices.size + 1, bool)
    np.greater(matrix.indices[1:], matrix.indices[:-1], out=in_order[1:-1])
    in_order[matrix.indptr] = True
    if matrix.indptr[-1] == matrix.data.size and in_order.all():
        return matrix
    parts = (matrix.data, matrix.indices, matrix.indptr)
    matrix = scipy.sparse.csr_array(parts, matrix.shape, copy=True)
    matrix.sum_duplicates()
    return matrix


def with_values(matrix: Any, values: np.ndarray) -> Any:
    other = copy.copy(matrix)
    other.data = values
    return other


def _transposed(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row starts, the columns and the values of the transpose of a square matrix."""
    given = matrix.indptr, matrix.indices, matrix.data
    if (kernel := scipy_kernel("csr_tocsc")) is None or given[0].dtype != given[1].dtype:
        mirror = matrix.tocsc()
        return mirror.indptr, mirror.indices, mirror.data
    starts, columns, values = (np.empty(array.size, array.dtype) for array in given)
    kernel(*matrix.shape, *given, starts, columns, values)
    return starts, columns, values


def statistics(matrix: Any) -> MatrixStatistics:
    n, sizes = matrix.shape[0], np.abs(matrix.data, dtype=np.float64)
    largest = float(sizes.max(initial=0))
    if not math.isfinite(largest):
        return MatrixStatistics(math.nan, math.nan, math.nan, math.nan)
    row_sums, diagonal = host_product(with_values(matrix, sizes))(np.ones(n)), matrix.diagonal()
    starts, columns, values = _transposed(matrix)
    if (starts == matrix.indptr).all() and (columns == matrix.indices).all():
        differences = values - matrix.data
    else:
        differences = (matrix - matrix.T).data
    return MatrixStatistics(
        float((diagonal - (row_sums - np.abs(diagonal))).min(initial=math.inf)),
        float(row_sums.max(initial=0)),
        largest,
        float(diagonal.min(initial=math.inf)),
        # Each difference comes with both signs.
        float(differences.max(initial=0)),
        float(row_sums.min(initial=math.inf)),
    )


def typical_reach(matrix: Any) -> int:
    """Of a canonical matrix: the distance from the diagonal that most of a sample of rows keep to.

    It looks only to the left, so that a few dense rows and columns at the end do not count.
    """
    rows = spread_sample(matrix.shape[0], 32)
    rows = rows[matrix.indptr[rows] < matrix.indptr[rows + 1]]
    reaches = sorted((rows - matrix.indices[matrix.indptr[rows]]).tolist())
    return max(reaches[3 * len(reaches) // 4], 0) if reaches else 0


def host_product(matrix: Any) -> Product:
    if matrix.format != "csr" or not scipy_kernel("csr_matvec"):
        return matrix.__matmul__
    return kernel_product("csr_matvec", *matrix.shape, matrix.indptr, matrix.indices, matrix.data)


def kernel_product(name: str, *parts: Any) -> Product:
    """``parts`` are the kernel's first arguments, from the number of rows to the values."""
    kernel, rows, dtype = partial(scipy_kernel(name), *parts), parts[0], parts[-1].dtype

    def multiply(v: np.ndarray) -> np.ndarray:
        kernel(v, product := np.zeros(rows, dtype))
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
