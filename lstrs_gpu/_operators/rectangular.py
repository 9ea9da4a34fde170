"""K and its adjoint, for least squares."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import libraries
from .._backends.backend import Backend
from .._backends.matrices import csr
from .._backends.matrices.operator import Operator
from .._backends.matrices.statistics import Entries, MatrixStatistics
from .._backends.vectors.space import Array, Product
from . import adapters, arrays, column_lengths, distributed, opaque, sparse
from .precision import adjoint_test
from .scaling import Scaling
from .stencil import Stencil


@dataclass(frozen=True)
class Rectangular:
    """Both products return a new vector, unless they are the user's code, which only lends one."""

    domain: Backend
    range: Backend
    forward: Product
    adjoint: Product
    is_code: bool = False
    #: Gives the columns of K that belong to this rank, as a SciPy matrix.
    columns: Callable[[], Any] | None = None
    #: For a K on a device, with no download: Σ (entries in a row)², and the diagonal of KᵀK.
    profile: Callable[[], tuple[float, Array]] | None = None
    #: Gives the lengths of K's columns from its entries, with weights for the rows or None.
    lengths: Callable[[Array | None], Array] | None = None
    #: The numbers that K holds, and K itself where this is K C⁻¹.
    stored: int = 0
    unscaled: Rectangular | None = None

    def weighted(self, weights: Array) -> Rectangular:
        """diag(weights)·K."""
        ranks, unweighted, lengths = self.range.ranks, self.columns, self.lengths

        def columns() -> Any:
            assert unweighted is not None
            K, own = scipy.sparse.csr_array(unweighted()), libraries.to_host(weights)
            everyone = np.concatenate(ranks.gather(own))
            # Under MPI a stencil gives only this rank's rows of its columns.
            return scipy.sparse.diags_array(own if K.shape[0] == own.size else everyone) @ K

        return Rectangular(
            self.domain,
            self.range,
            lambda v: self.forward(v) * weights,
            lambda u: self.adjoint(u * weights),
            self.is_code,
            unweighted and columns,
            lengths=lengths and (lambda _: lengths(weights)),
            stored=self.stored,
        )

    def scaled(self, scaling: Scaling) -> Rectangular:
        """K C⁻¹."""
        calls = itertools.count()

        def adjoint(u: Array) -> Array:
            # The first product shows whether K C⁻¹ is within the range of floats.
            if next(calls):
                return scaling.solve_transpose(self.adjoint(u))
            return scaling.transformed("K", self.adjoint(u), self.domain)

        return replace(
            self, forward=lambda v: self.forward(scaling.solve(v)), adjoint=adjoint, unscaled=self
        )


class NormalOperator(Operator):
    """KᵀK, never formed. Each product with K or with Kᵀ counts as one."""

    check_cost = 2
    known_bound = 0.0

    def __init__(self, pair: Rectangular) -> None:
        super().__init__(pair.domain, pair.forward, lends=pair.is_code)
        self.pair = pair
        self.held_bytes = 5 * pair.range.vector_bytes

    def normal_entries(self) -> Entries | None:
        """KᵀK is formed only if a preconditioner asks for more than its diagonal."""
        if (columns := self.pair.columns) is None:
            return None
        K, ranks = cache(lambda: columns().astype(np.float64)), self.space.ranks
        pairs, squares = self.pair.profile() if self.pair.profile else _host_profile(K())
        count = int(ranks.total(min(pairs, self.space.n**2))[0])
        largest = ranks.largest(arrays.largest_entry(squares))
        statistics = MatrixStatistics(0.0, largest, largest, 0.0)
        return Entries(count, count, statistics, lambda: K().T @ K(), lambda: squares)

    def column_lengths(self, seed: int, unscaled: bool = True) -> Array:
        """Without entries they are estimated, at ``column_lengths.SAMPLES`` products."""
        pair = (unscaled and self.pair.unscaled) or self.pair
        if pair.lengths is not None and pair.unscaled is None:
            return pair.lengths(None)

        def adjoint(u: Array) -> Array:
            self.count_product()
            return pair.adjoint(u)

        return column_lengths.estimated(adjoint, pair.domain, pair.range, seed)

    def forward(self, v: Array) -> Array:
        self.count_product()
        return self.pair.forward(v)

    def adjoint(self, u: Array) -> Array:
        self.count_product()
        return self.pair.adjoint(u)

    def lend(self, v: Array) -> Array:
        return self.adjoint(self.forward(v))

    def require_true_adjoint(self, seed: int, name: str = "K", symbol: str = "K") -> float:
        """The dot-product test. It gives the size of K that it saw."""
        pair = self.pair
        test = adjoint_test(name, self.forward, self.adjoint, pair.domain, pair.range, seed)
        if not test.passed:
            raise ValueError(
                f"{name}'s adjoint (rmatvec) is wrong: uᵀ({symbol} v) = {test.one:.9g}, but "
                f"({symbol}ᵀu)ᵀv = {test.other:.9g}"
            )
        self.relative_precision = test.precision
        self.prove_norm(test.norm * test.norm)
        return test.norm


def _host_profile(K: Any) -> tuple[float, Array]:
    rows = scipy.sparse.csr_array(K)
    lengths = np.diff(rows.indptr).astype(float)
    return lengths @ lengths, rows.power(2).sum(axis=0)


def _sparse_profile(matrix: Any, domain: Backend, range_: Backend) -> tuple[float, Array]:
    lengths = range_.adopt(matrix.indptr[1:] - matrix.indptr[:-1])
    values = range_.adopt(matrix.data)
    squared = csr.with_values(matrix, values * values)
    return range_.dot(lengths, lengths), domain.product(squared.T)(range_.zeros() + 1)


def _dense_profile(matrix: Array, domain: Backend, range_: Backend) -> tuple[float, Array]:
    """By blocks of rows, so that the temporaries stay small."""
    xp, squares, height = domain.xp, domain.zeros(), max(range_.n // 16, 64)
    for first in range(0, range_.n, height):
        rows = matrix[first : min(first + height, range_.n), :]
        squares += xp.sum(rows * rows, axis=0)
    return range_.n * domain.n**2, squares


def require_operator(K: Any, name: str = "K") -> None:
    has_adjoint = hasattr(K, "rmatvec") or hasattr(K, "T") or isinstance(K, Stencil)
    if not (hasattr(K, "shape") and has_adjoint):
        raise TypeError(
            f"{name} must be a matrix, a Stencil, or an operator with shape, matvec and an adjoint "
            f"(rmatvec); not {type(K).__name__}"
        )


def bind(
    K: Any,
    shape: tuple[int, ...],
    range_: Backend,
    room: float,
    name: str = "K",
    domain: Backend | None = None,
) -> Rectangular:
    """``shape`` is that of b, whose space is ``range_``. ``domain`` is x's, if it has one yet."""
    alone = range_.ranks.count == 1
    if isinstance(K, Stencil):
        if alone:
            adapters.require_matching(K, shape, "b")
            operator = adapters.bind(K, range_, room, name)
        else:
            operator = distributed.bind(K, shape, range_, room, name)
        assert operator.entries is not None
        block, apply = operator.entries.block, operator.apply
        return Rectangular(range_, range_, apply, apply, columns=block, stored=range_.n)
    require_operator(K, name)
    if K.shape[0] != range_.n:
        raise ValueError(f"b has {range_.n} entries, but K has shape {tuple(K.shape)}")
    if adapters.is_matrix(K) and not alone:
        return _bind_rows(name, K, range_, domain)
    domain = domain or range_.resized(int(K.shape[1]))
    if not domain.size or not range_.size:
        raise ValueError(f"{name} is empty: its shape is {tuple(K.shape)}")
    if sparse.is_sparse(K):
        matrix = sparse.checked_csr(name, K, range_)
        products = range_.product(matrix), domain.product(matrix.T)
        return Rectangular(
            domain,
            range_,
            *products,
            columns=lambda: sparse.host_csr(name, K, range_),
            profile=partial(_sparse_profile, matrix, domain, range_) if range_.holds(K) else None,
            lengths=partial(column_lengths.of_sparse, matrix, domain, range_),
            stored=matrix.data.size,
        )
    if adapters.is_dense(K):
        matrix = range_.adopt(K)
        arrays.require_finite(name, largest := arrays.largest_entry(matrix), range_)
        return Rectangular(
            domain,
            range_,
            lambda v: matrix @ v,
            lambda u: u @ matrix,
            columns=lambda: libraries.to_host(matrix),
            profile=None if range_.on_host else partial(_dense_profile, matrix, domain, range_),
            lengths=partial(column_lengths.of_dense, matrix, domain, largest),
            stored=range_.n * domain.n,
        )
    forward = opaque.lending(name, opaque.product_function(name, K), domain, range_)
    adjoint = opaque.lending(f"{name}'s adjoint", opaque.adjoint_function(name, K), range_, domain)
    return Rectangular(domain, range_, forward, adjoint, is_code=True)


def _bind_rows(name: str, given: Any, range_: Backend, domain: Backend | None) -> Rectangular:
    """From this rank's rows. By default x is split as b is if K is square, and otherwise evenly."""
    ranks, columns = range_.ranks, int(given.shape[1])
    distributed.require_agreement(ranks, f"the number of {name}'s columns", columns)
    even = columns // ranks.count + (ranks.rank < columns % ranks.count)
    domain = domain or range_.resized(range_.n if columns == range_.size else even)
    row_starts, column_starts = distributed.slice_starts(range_), distributed.slice_starts(domain)
    rows = given if sparse.is_sparse(given) else scipy.sparse.csr_array(libraries.to_host(given))
    matrix = sparse.checked_csr(name, sparse.host_csr(name, rows, domain), domain)
    entries = matrix.tocoo()
    triples = (entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data)
    transpose = distributed.mirrored(ranks, row_starts, column_starts, triples)

    def product(rows: Any, source: Backend, starts: np.ndarray) -> Product:
        block, outside = distributed.split_rows(rows, int(starts[ranks.rank]), source.n)
        local, halo = source.product(block), ranks.halo(source, starts, *outside)
        return lambda v: halo.add_to(local(v), v)

    forward = product(matrix, domain, column_starts)
    adjoint, stored = product(transpose, range_, row_starts), int(ranks.largest(matrix.nnz))
    return Rectangular(domain, range_, forward, adjoint, columns=lambda: transpose.T, stored=stored)


class LocalView:
    """A pylops-mpi operator as one on this rank's slices. It lays x out as it likes."""

    def __init__(self, operator: Any, b: Any) -> None:
        self._operator, self.dtype = operator, operator.dtype
        local_b, self._wrap_b = distributed.local_part(b)
        local_x, self.wrap_x = distributed.local_part(operator.rmatvec(b))
        self.shape = (local_b.size, local_x.size)

    def matvec(self, v: Array) -> Array:
        return distributed.local_slice(self._operator.matvec(self.wrap_x(v)))

    def rmatvec(self, u: Array) -> Array:
        return distributed.local_slice(self._operator.rmatvec(self._wrap_b(u)))
