"""A Jacobian at one point: a dense or sparse matrix, a ``Stencil``, or only products."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

from ..._backends import libraries
from ..._backends.matrices import csr
from ..._backends.vectors.space import Array, Product
from ..._operators import adapters, column_lengths, rectangular, sparse
from ..._operators.rectangular import NormalOperator, Rectangular


class JacobianProducts:
    """A Jacobian that is known only by its products, on flat arrays of the user's library."""

    def __init__(self, shape: tuple[int, int], matvec: Product, rmatvec: Product) -> None:
        self.shape, self.matvec, self.rmatvec = shape, matvec, rmatvec

    @property
    def T(self) -> JacobianProducts:
        return JacobianProducts(self.shape[::-1], self.rmatvec, self.matvec)

    def __matmul__(self, v: Array) -> Array:
        return self.matvec(v)


class Jacobian:
    """Its products raise ``NotFiniteError`` if it has an entry that is not finite."""

    def __init__(self, given: Any, domain: Any, range_: Any) -> None:
        """``given`` is any form of K. x lies in the space ``domain``, and r in ``range_``."""
        self.given, self.domain, self.range = given, domain, range_
        self.has_entries = adapters.is_matrix(given)

    @cached_property
    def _pair(self) -> Rectangular:
        shape = (self.range.n,)
        return rectangular.bind(self.given, shape, self.range, math.inf, "jac", self.domain)

    def forward(self, v: Array) -> Array:
        return self.range.copy(self._pair.forward(v))

    def adjoint(self, u: Array) -> Array:
        return self.domain.copy(self._pair.adjoint(u))

    def require_true_adjoint(self, seed: int) -> None:
        if self._pair.is_code:
            NormalOperator(self._pair).require_true_adjoint(seed, "jac", "J")

    @cached_property
    def column_norms(self) -> Array:
        """Without entries they are estimated from a few random products."""
        if not self.has_entries:
            return column_lengths.estimated(self.adjoint, self.domain, self.range, 0)
        assert self._pair.lengths is not None
        return self.domain.adopt(self._pair.lengths(None))

    def formed(self) -> Jacobian:
        """As a dense matrix, which for an operator takes a product for each column."""
        domain, given = self.domain, self.given
        if adapters.is_dense(given):
            return self
        if sparse.is_sparse(given) and self._pair.columns is not None:
            matrix = self.range.adopt(self._pair.columns().toarray())
        else:
            columns = []
            for index in range(domain.n):
                unit = domain.zeros()
                unit[index] = 1
                columns.append(self.forward(unit))
            matrix = domain.xp.stack(columns).T
        return Jacobian(matrix, domain, self.range)

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> Jacobian:
        """diag(rows)·J·diag(columns). A matrix stays a matrix."""
        domain, range_, given = self.domain, self.range, self.given
        if adapters.is_dense(given):
            given = range_.adopt(given)
            given = given if rows is None else given * rows[:, None]
            given = given if columns is None else given * columns
        elif sparse.is_sparse(given):
            given = _scaled_sparse(sparse.checked_csr("jac", given, range_), rows, columns)
        else:
            left, right = (1.0 if factor is None else factor for factor in (rows, columns))
            given = JacobianProducts(
                (range_.n, domain.n),
                lambda v: range_.for_user(left * self.forward(right * domain.adopt(v))),
                lambda u: domain.for_user(right * self.adjoint(left * range_.adopt(u))),
            )
        return Jacobian(given, domain, range_)


def _scaled_sparse(matrix: Any, rows: Array | None, columns: Array | None) -> Any:
    values, xp = matrix.data, libraries.namespace_of(matrix.data)
    if rows is not None:
        places = xp.searchsorted(matrix.indptr, xp.arange(values.size), side="right") - 1
        values = values * xp.take(libraries.move_like(rows, values), places)
    if columns is not None:
        values = values * xp.take(libraries.move_like(columns, values), matrix.indices)
    return csr.with_values(matrix, values)
