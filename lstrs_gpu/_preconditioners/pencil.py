"""A + μM as the built-in preconditioners see it: in x's own variables, with A's norm near 1.

M is the metric, or CᵀC for a scaling C, or else the identity.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._backends import libraries
from .._backends.backend import Backend
from .._backends.matrices import csr
from .._backends.matrices.operator import Operator
from .._backends.matrices.statistics import Entries, MatrixStatistics
from .._backends.vectors.space import Array, Product
from .._operators.rectangular import NormalOperator
from .._operators.scaling import Scaling
from . import costs, ordering, probing
from .inverse import steady

#: From the bytes that a preconditioner wants, those that it may hold.
Room = Callable[[float], float]

# A copy of the matrix, and a shifted one.
_BYTES_PER_ENTRY = 24
# Keeps a place on the diagonal, which SciPy would drop if it held a zero.
_MARK = 5e-324
_STAND_IN_STREAM = 9300


class TooLarge(ValueError):
    """A preconditioner does not fit in memory, or in a library's 32-bit indices."""


class RowSums(NamedTuple):
    """Each row's diagonal entry, and the sums of the sizes of its other and its positive ones."""

    diagonal: np.ndarray
    others: np.ndarray
    positive: np.ndarray


def row_sums(matrix: Any, shift: float = 0.0) -> RowSums:
    diagonal, ones = matrix.diagonal(), np.ones(matrix.shape[0])
    others = csr.with_values(matrix, np.abs(matrix.data)) @ ones - np.abs(diagonal)
    return RowSums(diagonal + shift, others, (others + matrix @ ones - diagonal) / 2)


class _Aligned(NamedTuple):
    """A and M on one pattern, which holds the whole diagonal."""

    matrix: Any
    #: M's value for each entry of the pattern; or for each row, where M is diagonal.
    metric: np.ndarray
    diagonal_places: np.ndarray


class Pencil:
    """Under MPI its matrices are this rank's diagonal block."""

    def __init__(
        self,
        space: Backend,
        entries: Entries | None,
        scaling: Scaling | None,
        room: Room,
        *,
        metric: Operator | None = None,
        operator: Operator | None = None,
        host_room: Room | None = None,
        seed: int = 0,
    ) -> None:
        """Without ``entries``, ``operator`` is the solver's own, with any scaling in it.

        ``room`` is that beside the vectors, and ``host_room`` that on the host, if they differ.
        """
        self.space, self.metric, self.operator, self.seed = space, metric, operator, seed
        self.room, self.host_room = room, host_room or room
        self.has_entries, self._entries = entries is not None, entries
        #: The band layout of ``pattern``, once a Cholesky builder has looked for it.
        self.band: Any = None
        #: The ``analysis`` of the builder that served a nearby matrix.
        self.analysis: Any = None
        self.product_cost = costs.product(space, entries)
        self.scaling, self._given_scaling = scaling if self.has_entries else None, scaling

    def with_stand_in(self) -> Pencil | None:
        """δI + μM, for a fit whose K is only code and whose M is a matrix. Otherwise None.

        δ is the mean of KᵀK's diagonal, which one product with a random vector estimates.
        """
        space, operator, scaling = self.space, self.operator, self._given_scaling
        if not isinstance(operator, NormalOperator):
            return None
        if self.metric is not None and self.metric.entries is not None:
            count = self.metric.entries.count
        elif scaling is not None and scipy.sparse.issparse(scaling.entries):
            count = scaling.entries.nnz
        else:
            return None
        v = space.random_direction(self.seed, _STAND_IN_STREAM)
        size = (
            operator.pair.range.norm(operator.forward(scaling.multiply(v) if scaling else v)) ** 2
        )
        if not 0 < size < math.inf:
            return None
        entries = Entries(
            count,
            space.size,
            MatrixStatistics(size, size, size, size),
            lambda: size * scipy.sparse.eye_array(space.n, format="csr"),
            lambda: np.full(space.n, size),
        )
        pencil = Pencil(
            space, entries, scaling, self.room, metric=self.metric, host_room=self.host_room
        )
        pencil.product_cost = costs.normal_product(space, operator.pair.range.size)
        return pencil

    @property
    def entries(self) -> Entries:
        assert self._entries is not None
        return self._entries

    @property
    def is_euclidean(self) -> bool:
        """Whether M is the identity."""
        return self.metric is None and self.scaling is None

    @property
    def has_diagonal_metric(self) -> bool:
        return self.metric is None and (self.scaling is None or self.scaling.diagonal is not None)

    @cached_property
    def scale(self) -> float:
        """A power of two, by which both A and M are multiplied."""
        if self.has_entries:
            return self.entries.statistics.scale
        return math.ldexp(1.0, -math.frexp(self.space.largest_entry(self._diagonal))[1])

    # On the device

    @cached_property
    def _diagonal(self) -> Array:
        assert self.operator is not None
        return probing.estimated_diagonal(self.operator, self.seed)

    def diagonal(self) -> Array:
        """A's. That of a function is estimated from ``probing.DIAGONAL_PRODUCTS`` products."""
        found = self.entries.diagonal() if self.has_entries else self._diagonal
        return self.space.adopt(found) * self.scale

    def metric_diagonal(self) -> Array | float:
        scaling, metric = self.scaling, self.metric
        if metric is not None:
            if metric.entries is None:
                return probing.estimated_diagonal(metric, self.seed + 1) * self.scale
            return self.space.adopt(metric.entries.diagonal()) * self.scale
        if scaling is None:
            return self.scale
        if scaling.diagonal is not None:
            return scaling.diagonal * (scaling.diagonal * self.scale)
        return self.space.adopt(scaling.matrix().power(2).sum(axis=0) * self.scale)

    def metric_product(self, v: Array) -> Array:
        """M v as a new vector, for an M that is not the identity."""
        if self.metric is not None:
            return self.metric.apply(v) * self.scale
        assert self.scaling is not None
        return self.scaling.transpose(self.scaling.multiply(v) * self.scale)

    def in_ball(self, inverse: Product) -> Product:
        """From an inverse for x, one for the solver's y = Cx."""
        scaling = self.scaling
        if scaling is None:
            return inverse if self.metric is None else steady(self.space, inverse)
        return steady(self.space, lambda v: scaling.multiply(inverse(scaling.transpose(v))))

    # On the host

    @property
    def download_cost(self) -> float:
        """The counted work before ``pattern`` and ``at`` can be used."""
        if "_aligned" in vars(self):
            return 0.0
        return costs.download(self.space, self.entries) + costs.sparse_square(self._metric_entries)

    @cached_property
    def _metric_entries(self) -> float:
        """At most the entries of CᵀC for a matrix C. One dense row of C fills it."""
        if self.scaling is None or self.scaling.diagonal is not None:
            return 0.0
        lengths = np.diff(self.scaling.matrix().indptr).astype(float)
        return float(min(np.sum(lengths**2), self.space.n**2))

    @property
    def pattern(self) -> Any:
        """A, with an entry wherever M or the identity has one. ``at`` keeps this pattern."""
        return self._aligned.matrix

    @cached_property
    def tangle(self) -> float:
        """How much the pattern is like a random graph's, from 0 to 1."""
        return ordering.tangle(self.pattern) if self.space.n else 0.0

    def at(self, multiplier: float, lift: np.ndarray | float = 0.0) -> Any:
        """A + multiplier·M + diag(lift)."""
        matrix, metric, places = self._aligned
        if metric.size == matrix.data.size:
            values = matrix.data + multiplier * metric
        else:
            values, lift = matrix.data.copy(), lift + multiplier * metric
        values[places] += lift
        return csr.with_values(matrix, values)

    def host_diagonals(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of A and of M."""
        matrix, metric, places = self._aligned
        return matrix.data[places], metric[places] if metric.size == matrix.data.size else metric

    @cached_property
    def _aligned(self) -> _Aligned:
        n, matrix = self.space.n, self._downloaded(self.entries)
        if self.has_diagonal_metric:
            metric = np.zeros(n) + self._host_metric_diagonal()
            if (places := _diagonal_places(matrix)).size == n:
                return _Aligned(matrix, metric, places)
            other = scipy.sparse.diags_array(metric, shape=(n, n))
        else:
            other = self._metric_matrix(matrix)
        # As real and imaginary parts, no entry of one can cancel an entry of the other.
        marks = scipy.sparse.diags_array(np.full(n, _MARK), shape=(n, n))
        both = csr.canonical(scipy.sparse.csr_array(matrix + 1j * (other + marks)))
        matrix = csr.with_values(both, both.data.real.copy())
        metric, places = both.data.imag.copy(), _diagonal_places(matrix)
        metric[places] -= _MARK
        return _Aligned(matrix, metric, places)

    def _host_metric_diagonal(self) -> np.ndarray | float:
        if self.scaling is None:
            return self.scale
        return libraries.to_host(self.scaling.diagonal).astype(np.float64) ** 2 * self.scale

    def _metric_matrix(self, matrix: Any) -> Any:
        if self.metric is None:
            assert self.scaling is not None
            size = _BYTES_PER_ENTRY * self._metric_entries
            self.require_room("the product of scaling and its transpose", size, on_host=True)
            C = self.scaling.matrix()
            return scipy.sparse.csr_array(C.T @ C) * self.scale
        if self.metric.entries is not None:
            return self._downloaded(self.metric.entries)
        probed = probing.on_pattern(self.space, self.metric_product, matrix, self.seed)
        if probed is None:
            diagonal = libraries.to_host(self.metric_diagonal()).astype(np.float64)
            return scipy.sparse.diags_array(diagonal, shape=matrix.shape)
        return probed

    def _downloaded(self, entries: Entries) -> Any:
        size = _BYTES_PER_ENTRY * entries.count / self.space.ranks.count
        self.require_room("a copy of the matrix", size, on_host=True)
        matrix = csr.canonical(scipy.sparse.csr_array(entries.block()))
        return csr.with_values(matrix, np.multiply(matrix.data, self.scale, dtype=np.float64))

    # Memory

    def require_room(self, name: str, needed: float, on_host: bool = False) -> None:
        needed = self.space.ranks.largest(needed)
        if needed > (room := (self.host_room if on_host else self.room)(needed)):
            advice = "raise memory, or choose another"
            if on_host and not self.space.on_host:
                name, advice = f"{name} on the host", "choose another"
            raise TooLarge(
                f"for the preconditioner, {name} needs {needed / 2**20:.3g} MiB, but memory leaves "
                f"{max(room, 0) / 2**20:.3g} MiB; {advice}"
            )

    def in_vectors(self, size: float, on_host: bool = False) -> int:
        """The work space that so many bytes take. The host's take none of a device's."""
        if on_host and not self.space.on_host:
            return 1
        return math.ceil(self.space.ranks.largest(size / self.space.vector_bytes))


def _diagonal_places(matrix: Any) -> np.ndarray:
    rows = np.arange(matrix.shape[0], dtype=matrix.indices.dtype)
    return np.flatnonzero(np.repeat(rows, np.diff(matrix.indptr)) == matrix.indices)
