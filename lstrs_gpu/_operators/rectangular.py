"""K and its adjoint, for least squares."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import libraries
from .._backends.backend import Backend
from .._backends.matrices.operator import Operator
from .._backends.matrices.survey import Entries, Survey
from .._backends.vectors.space import Array, Product
from . import adapters, arrays, distributed, opaque, sparse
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

    def scaled(self, scaling: Scaling) -> Rectangular:
        """K C⁻¹."""
        return Rectangular(
            self.domain,
            self.range,
            lambda v: self.forward(scaling.solve(v)),
            lambda u: scaling.solve_transpose(self.adjoint(u)),
            self.is_code,
            self.columns,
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
        if self.pair.columns is None:
            return None
        K = self.pair.columns()
        lengths = np.diff(scipy.sparse.csr_array(K).indptr).astype(float)
        count = int(self.space.ranks.total(min(lengths @ lengths, self.space.n**2))[0])
        K = K.astype(np.float64)
        squares = scipy.sparse.csr_array(K).power(2).sum(axis=0)
        largest = self.space.ranks.largest(float(squares.max(initial=0)))
        survey = Survey(0.0, largest, largest, 0.0)
        return Entries(count, count, survey, lambda: K.T @ K, lambda: squares)

    def forward(self, v: Array) -> Array:
        self.products += 1
        return self.pair.forward(v)

    def adjoint(self, u: Array) -> Array:
        self.products += 1
        return self.pair.adjoint(u)

    def lend(self, v: Array) -> Array:
        return self.adjoint(self.forward(v))

    def require_true_adjoint(self, seed: int) -> None:
        """The dot-product test on random vectors."""
        domain, range_ = self.pair.domain, self.pair.range
        v, u = domain.random_direction(seed, 5), range_.random_direction(seed, 6)
        image, preimage = range_.copy(self.forward(v)), self.adjoint(u)
        sizes = range_.norm(image), domain.norm(preimage)
        arrays.require_finite("the product with K", sum(sizes), domain)
        typical = sizes[0] / math.sqrt(range_.size) + sizes[1] / math.sqrt(domain.size)
        one, other = range_.dot(u, image), domain.dot(v, preimage)
        domain.saw_float32 |= range_.saw_float32
        eps = float(np.finfo(np.float32).eps) if domain.saw_float32 else domain.eps
        if abs(one - other) > max(1e-6, 3000 * eps) * typical:
            raise ValueError(
                f"K's adjoint (rmatvec) is wrong: uᵀ(K v) = {one:.9g}, but (Kᵀu)ᵀv = {other:.9g}"
            )
        self.norm_seen = self.norm_proved = max(sizes) * max(sizes)


def require_operator(K: Any) -> None:
    has_adjoint = hasattr(K, "rmatvec") or hasattr(K, "T") or isinstance(K, Stencil)
    if not (hasattr(K, "shape") and has_adjoint):
        raise TypeError(
            "K must be a matrix, a Stencil, or an operator with shape, matvec and an adjoint "
            f"(rmatvec); not {type(K).__name__}"
        )


def bind(K: Any, shape: tuple[int, ...], range_: Backend, room: float) -> Rectangular:
    """``shape`` is that of b, whose space is ``range_``."""
    alone = range_.ranks.count == 1
    if isinstance(K, Stencil):
        if alone:
            adapters.require_matching(K, shape, "b")
        operator = (
            adapters.bind(K, range_, room) if alone else distributed.bind(K, shape, range_, room)
        )
        assert operator.entries is not None
        block = operator.entries.block
        return Rectangular(range_, range_, operator.apply, operator.apply, columns=block)
    explicit = sparse.is_sparse(K) or adapters.is_dense(K)
    require_operator(K)
    if K.shape[0] != range_.n:
        raise ValueError(f"b has {range_.n} entries, but K has shape {tuple(K.shape)}")
    if explicit and not alone:
        return _bind_rows(K, range_)
    domain = range_.resized(int(K.shape[1]))
    if not domain.size or not range_.size:
        raise ValueError(f"K is empty: its shape is {tuple(K.shape)}")
    if sparse.is_sparse(K):
        matrix = sparse.checked_csr("K", K, range_)
        products = range_.product(matrix), domain.product(matrix.T)
        return Rectangular(
            domain, range_, *products, columns=lambda: sparse.host_csr("K", K, domain)
        )
    if explicit:
        matrix = range_.adopt(K)
        arrays.require_finite("K", arrays.largest_entry(matrix), range_)
        return Rectangular(
            domain,
            range_,
            lambda v: matrix @ v,
            lambda u: u @ matrix,
            columns=lambda: libraries.to_host(matrix),
        )
    forward = opaque.lending("K", opaque.product_function("K", K), domain, range_)
    return Rectangular(domain, range_, forward, _user_adjoint(K, range_, domain), is_code=True)


def _user_adjoint(K: Any, range_: Backend, domain: Backend) -> Product:
    def adjoint(u: Array) -> Array:
        try:
            return K.rmatvec(u) if hasattr(K, "rmatvec") else K.T @ u
        except NotImplementedError as error:
            raise TypeError("K has no adjoint: give it an rmatvec") from error

    return opaque.lending("K's adjoint", adjoint, range_, domain)


def _bind_rows(given: Any, range_: Backend) -> Rectangular:
    """From this rank's rows. x is split as b is if K is square, and otherwise evenly."""
    ranks, columns = range_.ranks, int(given.shape[1])
    distributed.require_agreement(ranks, "the number of K's columns", columns)
    even = columns // ranks.count + (ranks.rank < columns % ranks.count)
    domain = range_.resized(range_.n if columns == range_.size else even)
    row_starts, column_starts = distributed.slice_starts(range_), distributed.slice_starts(domain)
    rows = given if sparse.is_sparse(given) else scipy.sparse.csr_array(given)
    matrix = sparse.checked_csr("K", sparse.host_csr("K", rows, domain), domain)
    entries = matrix.tocoo()
    triples = (entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data)
    transpose = distributed.mirrored(ranks, row_starts, column_starts, triples)

    def product(rows: Any, source: Backend, starts: np.ndarray) -> Product:
        block, outside = distributed.split_rows(rows, int(starts[ranks.rank]), source.n)
        local, halo = source.product(block), ranks.halo(source, starts, *outside)
        return lambda v: halo.add_to(local(v), v)

    forward = product(matrix, domain, column_starts)
    return Rectangular(
        domain, range_, forward, product(transpose, range_, row_starts), columns=lambda: transpose.T
    )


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
