"""Matrices stored by diagonals, and multiplied on NumPy with nothing to compile.

SciPy's kernel for this layout reads no indices. It is up to twice as fast as that for CSR, and many
times faster than a small stencil's product by slices.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ..vectors.space import Product
from . import csr
from .stencil_form import StencilForm

# The numbers that may be stored for each nonzero of a CSR matrix, and of a stencil.
_CSR_PADDING, _STENCIL_PADDING = 1.5, 3.0


class Diagonals(NamedTuple):
    """As in SciPy's DIA format, values[k, j] = A[j − offsets[k], j]."""

    offsets: np.ndarray
    values: np.ndarray

    def product(self) -> Product:
        count, n = self.values.shape
        return csr.kernel_product("dia_matvec", n, n, count, n, self.offsets, self.values)


def _zeros(offsets: Any, n: int, dtype: Any, most: float, room: float) -> Diagonals | None:
    """None if they would be more than ``most`` numbers, or take more than ``room`` bytes."""
    size = len(offsets) * n
    fits = 0 < size <= min(most, room / np.dtype(dtype).itemsize, 2**31 - 1)
    if not (fits and csr.scipy_kernel("dia_matvec")):
        return None
    return Diagonals(np.array(offsets, np.int32), np.zeros((len(offsets), n), dtype))


def of_csr(matrix: Any, room: float) -> Diagonals | None:
    """None unless the entries of this canonical matrix fill a few diagonals."""
    n, starts, columns = matrix.shape[0], matrix.indptr, matrix.indices
    if n < 8:
        return None
    # Two neighbouring rows rule most matrices out. A golden section falls in step with no grid.
    first, second, end = starts[int(0.381966 * n) :][:3].tolist()
    shared = set((columns[first:second] + 1).tolist()).intersection(columns[second:end].tolist())
    if 4 * len(shared) < end - first:
        return None
    keys = columns + np.arange(n, 0, -1).repeat(starts[1:] - starts[:-1])
    (present,) = np.bincount(keys).nonzero()
    if found := _zeros(present - n, n, matrix.dtype, _CSR_PADDING * columns.size, room):
        places = np.empty(2 * n, np.intp)
        places[present] = np.arange(0, present.size * n, n)
        found.values.ravel()[places[keys] + columns] = matrix.data
    return found


def of_stencil(form: StencilForm, dtype: Any, room: float) -> Diagonals | None:
    """None if the boundaries cut the taps into too many blocks.

    Each term of ``form.multiply`` gets a diagonal of its own, in the same order. So both products
    round alike, and the room for this one changes no bit of a solve.
    """
    is_constant = form.diagonal is None and not form.couplings
    return (_kept_layout if is_constant else _layout)(form, dtype, room)


def _layout(form: StencilForm, dtype: Any, room: float) -> Diagonals | None:
    n, grid = form.n, form.grid
    # Each term is a diagonal's offset, a block of its columns, and the values there.
    terms: list[tuple[int, Any, Any]] = [(0, ..., form.centre)]
    if form.diagonal is not None:
        terms.append((0, ..., form.diagonal.reshape(grid)))
    for written, read, weight in form.pieces:
        terms.append((form.offset_between(written, read), read, weight))
    for shift, values in form.couplings:
        for written, read in form.boxes(shift):
            offset, block = form.offset_between(written, read), values.reshape(grid)[written]
            terms += [(offset, read, block), (-offset, written, block)]
    most = _STENCIL_PADDING * n * (1 + len(form.taps) + 2 * len(form.couplings))
    if found := _zeros([term[0] for term in terms], n, dtype, most, room):
        for field, (_, box, values) in zip(found.values.reshape(-1, *grid), terms, strict=True):
            field[box] = values
    return found


# Laying it out takes as long as ten steps, and a stencil mostly serves many solves.
_kept_layout = lru_cache(maxsize=2)(_layout)
