"""An operator and a preconditioner on the free variables alone.

With Z for the mask, A becomes Z A Z plus a diagonal on the other variables that is not negative.
The vectors keep their length, so a matrix stays a matrix and a ``Stencil`` a ``Stencil``, with the
fused steps and the preconditioners that those have.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._backends import libraries
from ..._backends.backend import Backend
from ..._backends.matrices import csr
from ..._backends.vectors.space import Array, Product
from ..._operators import adapters, distributed, opaque, sparse
from ..._operators.pylops_views import SliceView
from ..._operators.stencil import Stencil, coefficients_of, scaled_stencil
from ..._preconditioners.inverse import Builder, Inverse


def restricted(name: str, given: Any, space: Backend, free: Array, fill: float = 0.0) -> Any:
    """Any form of A. The other variables keep |aᵢᵢ|, or ``fill`` where there are no entries.

    One of the wrong shape is passed on as it is, for the solver to refuse.
    """
    given = adapters.as_matrix(name, given)
    if not (isinstance(given, Stencil) or adapters.is_matrix(given)):
        return _function(name, given, space, free, fill)
    rows = space.size if isinstance(given, Stencil) else space.n
    if tuple(given.shape) != (rows, space.size):
        return given
    first = 0
    if space.ranks.count > 1:
        # The columns, and a stencil's coefficients, span all ranks.
        parts = space.ranks.gather(libraries.to_host(free) > 0)
        first, free = sum(map(len, parts[: space.ranks.rank])), np.concatenate(parts) * 1.0
    if isinstance(given, Stencil):
        return _stencil(given, free)
    if sparse.is_sparse(given):
        sparse.require_well_formed(name, given)
        return _sparse(given.tocsr(), free, first)
    return _dense(libraries.detached(libraries.native(given)), free, first)


def _function(name: str, given: Any, space: Backend, free: Array, fill: float) -> Product:
    if distributed.is_pylops_operator(given):
        given = SliceView(name, given, space, space.n)
    multiply = opaque.lending(name, opaque.product_function(name, given), space, space)

    def product(argument: Any) -> Any:
        v = space.adopt(argument)
        return space.for_user(space.xp.where(free > 0, multiply(free * v), fill * v))

    return product


def _stencil(given: Stencil, free: Array) -> Stencil:
    result, original = scaled_stencil(given, free), coefficients_of(given)
    own = coefficients_of(result)
    assert own.varying is not None
    field, space = own.varying.field, own.varying.space
    with space.activated():
        sizes = space.xp.abs(field(original.diagonal) + original.centre)
        own.varying.diagonal += (1 - field(free)) * sizes
    own.kept_statistics = None
    return result


def _sparse(matrix: Any, free: Array, first: int) -> Any:
    values, columns = matrix.data, matrix.indices
    xp, free = libraries.namespace_of(values), libraries.move_like(free, values)
    with libraries.device_of(values):
        kept, length = xp.zeros_like(values), max(matrix.shape[0], 4096)
        # By blocks, so that the temporaries are as long as a vector, and not as the matrix.
        for start in range(0, values.size, length):
            block = slice(start, min(start + length, values.size))
            rows = xp.searchsorted(matrix.indptr, xp.arange(start, block.stop), side="right")
            rows += first - 1
            is_kept = xp.take(free, rows) * xp.take(free, columns[block]) > 0
            kept[block] = _kept(values[block], is_kept, rows == columns[block])
    return csr.with_values(matrix, kept)


def _dense(matrix: Array, free: Array, first: int) -> Array:
    free, own = libraries.move_like(free, matrix), slice(first, first + matrix.shape[0])
    with libraries.device_of(matrix):
        places = libraries.move_like(np.arange(matrix.shape[1]), matrix)
        is_kept = free[own][:, None] * free[None, :] > 0
        return _kept(matrix, is_kept, places[own][:, None] == places[None, :])


def _kept(values: Array, is_kept: Array, is_diagonal: Array) -> Array:
    """On a bound, a Hessian need not even be finite."""
    xp = libraries.namespace_of(values)
    stays = xp.logical_and(is_diagonal, xp.isfinite(values))
    return xp.where(is_kept, values, xp.where(stays, xp.abs(values), xp.zeros_like(values)))


class RestrictedBuilder(Builder):
    """The user's preconditioner P as Z P Z, and a multiple of I elsewhere to keep it definite."""

    def __init__(self, builder: Builder, space: Backend, free: Array) -> None:
        self._builder, self._space, self._free = builder, space, free
        self.name, self.definite, self.cost = builder.name, builder.definite, builder.cost

    def set_up(self, multiplier: float, margin: float) -> Inverse:
        space, free, inverse = self._space, self._free, self._builder.set_up(multiplier, margin)
        sizes: list[float] = []

        def apply(v: Array) -> Array:
            result = free * inverse.apply(free * v)
            if not sizes:
                sizes.append(space.norm(result) / (space.norm(free * v) or math.inf) or 1.0)
            return result + sizes[0] * (v - free * v)

        return Inverse(apply, inverse.shift)
