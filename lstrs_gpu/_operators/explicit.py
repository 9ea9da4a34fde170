"""Operators whose entries we can see: dense and sparse matrices, and stencils."""

from __future__ import annotations

import dataclasses
import math
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import libraries
from .._backends.backend import Backend
from .._backends.matrices import csr
from .._backends.matrices.operator import Operator
from .._backends.matrices.statistics import Entries, MatrixStatistics
from .._backends.vectors.space import Array
from . import arrays, row_sums, sparse

# Forming QDQᵀ or JᵀJ leaves differences of a few ε times the largest entry.
_ROUNDINGS_ALLOWED = 100


class NotSymmetricError(ValueError):
    def __init__(self, statistics: MatrixStatistics, message: str) -> None:
        super().__init__(message)
        self._statistics = statistics
        #: The largest difference between mirrored entries, and its share of the largest entry.
        self.size, self.share = (
            statistics.asymmetry,
            statistics.asymmetry / statistics.largest_entry,
        )

    def __reduce__(self) -> Any:
        return type(self), (self._statistics, str(self))


def require_sound(
    statistics: MatrixStatistics, space: Backend, given: Any = None, name: str = "A"
) -> None:
    """Refuse a matrix that is not finite, or not symmetric beyond its own rounding."""
    arrays.require_finite(
        name, statistics.row_sum if statistics.row_sum < space.huge else math.inf, space
    )
    sparse.require_in_range(name, statistics.row_sum, space)
    if statistics.asymmetry > _ROUNDINGS_ALLOWED * space.eps * statistics.largest_entry:
        if space.ranks.count == 1 and _is_triangular(given):
            raise NotSymmetricError(
                statistics,
                "A is not symmetric: only one triangle is stored. Mark its file as symmetric "
                "instead of general, or symmetrise it with A + A.T - diag(A)",
            )
        raise NotSymmetricError(
            statistics,
            f"A is not symmetric: mirrored entries differ by up to {statistics.asymmetry:.3g}. "
            "To symmetrise it, use (A + A.T) / 2",
        )


def needs_averaging(statistics: MatrixStatistics, space: Backend, given: Any) -> bool:
    """Whether a matrix counts as symmetric, yet is too far from that to be used as it is.

    It may be symmetric only to float32's rounding, or only to that of its largest rows.
    """
    if not statistics.asymmetry:
        return False
    is_single = space.saw_float32 or libraries.kind_of(given) == "float32"
    eps = float(np.finfo(np.float32).eps) if space.ranks.largest(is_single) else space.eps
    harmless = min(
        _ROUNDINGS_ALLOWED * space.eps * statistics.largest_entry,
        math.sqrt(space.eps) * statistics.smallest_row_sum or math.inf,
    )
    # One more rounding lies between a matrix as given and its float32 form.
    return (
        harmless < statistics.asymmetry <= (_ROUNDINGS_ALLOWED + 1) * eps * statistics.largest_entry
    )


def _is_triangular(given: Any) -> bool:
    given = sparse.on_host(given) if sparse.is_sparse(given) else libraries.to_host(given)
    rows, columns = given.nonzero()
    return bool((rows >= columns).all() or (rows <= columns).all())


def dense_operator(given: Array, space: Backend, doubted: bool = True, name: str = "A") -> Operator:
    matrix, n = space.adopt(given), space.n
    if space.itemsize < 8 and libraries.kind_of(given) == "float64":
        sparse.require_in_range(name, arrays.largest_entry(given), space)
    statistics = space.dense_statistics(matrix)
    if not doubted:
        statistics = dataclasses.replace(statistics, asymmetry=0.0)
    if needs_averaging(statistics, space, given):
        return dense_operator((matrix + matrix.T) / 2, space, name=name)
    require_sound(statistics, space, given, name)
    operator = Operator(space, matrix.__matmul__, statistics)
    operator.entries = Entries(
        n * n,
        n * n // 4,
        statistics,
        block=partial(libraries.to_host, matrix),
        diagonal=partial(space.dense_diagonal, matrix),
        row_sums=partial(row_sums.of_dense, matrix, space),
        is_dense=True,
        rescaled=lambda d, _: dense_operator(matrix * (d[:, None] * d[None, :]), space, False),
    )
    return operator


def sparse_entries(matrix: Any, statistics: MatrixStatistics, space: Backend) -> Entries:
    def block() -> Any:
        parts = (matrix.data, matrix.indices, matrix.indptr)
        return scipy.sparse.csr_array(tuple(map(libraries.to_host, parts)), matrix.shape)

    def rescaled(factors: Array, room: float) -> Operator:
        scaled, found = space.with_statistics(space.rescaled(matrix, factors))
        factored = space.factored_operator(matrix, factors, found, room)
        return factored or space.csr_operator(scaled, found, room)

    count = int(space.ranks.total(matrix.data.size)[0])
    is_local = space.ranks.count == 1 and isinstance(matrix.indices, np.ndarray)
    return Entries(
        count,
        count,
        statistics,
        block,
        diagonal=partial(space.csr_diagonal, matrix),
        row_sums=partial(row_sums.of_csr, matrix, space),
        rescaled=rescaled,
        reach=partial(csr.typical_reach, matrix) if is_local else None,
    )


def sparse_operator(given: Any, space: Backend, room: float, name: str = "A") -> Operator:
    if space.holds(given):
        arrays.require_real(name, given)
        sparse.require_well_formed(name, given)
        matrix = given
    else:
        matrix = sparse.host_csr(name, given, space, symmetric=True)
    matrix, statistics = space.with_statistics(matrix)
    if needs_averaging(statistics, space, given):
        matrix = sparse.host_csr(name, given, space)
        return sparse_operator((matrix + matrix.T) / 2, space, room, name)
    require_sound(statistics, space, given, name)
    operator = space.csr_operator(matrix, statistics, room)
    operator.entries = sparse_entries(matrix, statistics, space)
    if operator.streamed is not None:
        operator.entries = dataclasses.replace(operator.entries, streamed=operator.streamed)
    return operator
