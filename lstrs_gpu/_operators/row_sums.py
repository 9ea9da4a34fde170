"""``Entries.row_sums`` for each kind of matrix: Σⱼ|aᵢⱼ|, of A or of D A D for positive factors."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from .._backends.backend import Backend
from .._backends.matrices.statistics import Entries
from .._backends.matrices.stencil_form import StencilForm
from .._backends.vectors.space import Array


def of_dense(matrix: Array, space: Backend, factors: Array | None = None) -> Array:
    if factors is None:
        return space.dense_row_sums(matrix)
    xp, height = space.xp, max(space.n // 16, 64)
    blocks = (slice(first, min(first + height, space.n)) for first in range(0, space.n, height))
    return factors * xp.concat([xp.abs(matrix[rows, :]) @ factors for rows in blocks])


def of_csr(matrix: Any, space: Backend, factors: Array | None = None) -> Array:
    return space.csr_row_sums(matrix if factors is None else space.rescaled(matrix, factors))


def of_stencil(
    form: StencilForm, space: Backend, factors: Array | None = None, added: Array | float = 0.0
) -> Array:
    """``added`` lies on the diagonal, beside what the form has there."""
    factors = space.zeros() + 1 if factors is None else factors
    return factors * form.absolute_product(space, factors, added)


def with_halo(
    entries: Entries | None,
    space: Backend,
    starts: np.ndarray,
    outside: tuple[np.ndarray, ...],
    slab: StencilForm | None = None,
) -> Entries:
    """The entries of a rank's block, or of a stencil's ``slab``, with sums over whole rows.

    ``outside`` has the local rows, global columns and values of what the block leaves out.
    """
    assert entries is not None
    of_block, ranks = entries.row_sums, space.ranks

    def row_sums(factors: Array | None = None) -> Array:
        rows, columns, values = outside
        # A mirror at the end of the first axis leads some taps back to the diagonal.
        own = columns == rows + starts[ranks.rank]
        if slab is None:
            assert of_block is not None
            inside = of_block(factors)
        else:
            mirrored = space.adopt(np.bincount(rows[own], values[own], space.n))
            inside = of_stencil(slab, space, factors, mirrored)
        factors = space.zeros() + 1 if factors is None else factors
        halo = ranks.halo(space, starts, rows[~own], columns[~own], np.abs(values[~own]))
        return inside + factors * halo.add_to(space.zeros(), factors)

    return dataclasses.replace(entries, row_sums=row_sums)
