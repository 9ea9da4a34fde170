"""Products with |A|, the matrix of the sizes of A's entries, and the row sums that they give."""

from __future__ import annotations

import dataclasses

import numpy as np

from .._backends.backend import Backend
from .._backends.matrices.stencil_form import StencilForm
from .._backends.matrices.survey import Entries
from .._backends.vectors.space import Array


def absolute_row_sums(entries: Entries, space: Backend, scaling: Array | None = None) -> Array:
    """Σⱼ|aᵢⱼ| for each row of A, or of C⁻¹A C⁻¹ for the diagonal C of ``scaling``."""
    assert entries.absolute_product is not None
    if scaling is None:
        return entries.absolute_product(space.zeros() + 1)
    factors = 1 / space.xp.abs(scaling)
    return factors * entries.absolute_product(factors)


def with_halo(
    entries: Entries | None,
    space: Backend,
    starts: np.ndarray,
    outside: tuple[np.ndarray, ...],
    slab: StencilForm | None = None,
) -> Entries:
    """The entries of a rank's block, or of a stencil's ``slab``, with |A| over whole rows.

    ``outside`` has the local rows, global columns and values of what the block leaves out.
    """
    assert entries is not None
    inside, ranks = entries.absolute_product, space.ranks

    def absolute_product(v: Array) -> Array:
        rows, columns, values = outside
        # A mirror at the end of the first axis leads some taps back to the diagonal.
        own = columns == rows + starts[ranks.rank]
        halo = ranks.halo(space, starts, rows[~own], columns[~own], np.abs(values[~own]))
        if slab is None:
            assert inside is not None
            return halo.add_to(inside(v), v)
        mirrored = space.adopt(np.bincount(rows[own], values[own], space.n))
        return halo.add_to(slab.absolute_product(space, v, mirrored), v)

    return dataclasses.replace(entries, absolute_product=absolute_product)
