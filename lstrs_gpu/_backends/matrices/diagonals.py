"""Matrices stored by diagonals, and multiplied on NumPy with nothing to compile.

SciPy's kernel for this layout reads no indices. It is up to twice as fast as that for CSR, and many
times faster than a small stencil's product by slices.
"""

from __future__ import annotations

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
    """None if the boundaries scatter the taps over too many diagonals."""
    n, grid = form.n, form.grid
    # Each piece is a diagonal's offset, a block of its columns, and the values there.
    pieces = [(form.offset_between(*boxes), boxes[1], weight) for *boxes, weight in form.pieces]
    for shift, values in form.couplings:
        for written, read in form.boxes(shift):
            offset, block = form.offset_between(written, read), values.reshape(grid)[written]
            pieces += [(offset, read, block), (-offset, written, block)]
    offsets = sorted({0, *[piece[0] for piece in pieces]})
    most = _STENCIL_PADDING * n * (1 + len(form.taps) + 2 * len(form.couplings))
    if found := _zeros(offsets, n, dtype, most, room):
        fields = dict(zip(offsets, found.values.reshape(-1, *grid), strict=True))
        fields[0] += form.centre
        if form.diagonal is not None:
            fields[0] += form.diagonal.reshape(grid)
        for offset, box, values in pieces:
            fields[offset][box] += values
    return found
