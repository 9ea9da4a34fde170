"""Matrices made of bands, which stencils and structured grids give, and their tile kernels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from . import lanes
from .jit import inlined, specialised
from .lanes import add, first_of, fma, lesser, mul, narrow, read, splat, total, width, write

# Whether a tile reads only inside the vectors. Numba would compile again for each literal bool.
_INSIDE, _EDGE = np.True_, np.False_


class Bands(NamedTuple):
    """s·A as a diagonal, mirrored pairs of bands, and extra entries that mend the edges.

    Numba compiles a kernel for the types of the fields. So a part that is None costs neither
    compilation nor a test at run time, and bands given as tuples are unrolled into registers.
    """

    n: int
    tile: int
    scale: float
    #: The largest offset of a band.
    span: int
    centre: float
    #: Times ``scale``, it adds to ``centre``; empty if the diagonal is constant.
    diagonal: np.ndarray
    #: Constant bands: s·A[i, i ± offsets[k]] = weights[k].
    offsets: np.ndarray | tuple[int, ...]
    weights: np.ndarray | tuple[Any, ...]
    #: The others: s·A[i, i + varying_offsets[k]] = varying[k, i], and its mirror image.
    varying_offsets: np.ndarray | None
    varying: np.ndarray | None
    #: With these, all the above describe a matrix B, and s·A = diag(factors) B diag(factors).
    factors: np.ndarray | None
    #: The extra entries, sorted by row; each tile's begin at extra_starts[tile].
    extra_starts: np.ndarray
    extra_rows: np.ndarray
    extra_columns: np.ndarray
    values: np.ndarray
    #: The lowest column that each tile reads.
    reach: np.ndarray

    @property
    def streams(self) -> int:
        """The long arrays that a product reads, beside the vector and the diagonal."""
        return (0 if self.varying is None else len(self.varying)) + (self.factors is not None)


@inlined
def _parts(form: Any) -> tuple[Any, ...]:
    """What the loops need beside the optional parts. The whole form would compile more slowly."""
    diagonal = first_of(form.diagonal), form.diagonal.size > 0
    return form.scale, form.centre, diagonal, form.offsets, form.weights, form.varying_offsets


# Numba drops a branch on None only where that is an argument, so ``varying`` and the factors ``d``
# are arguments of the two loops. ``extent`` is as for ``lanes.read``.


@specialised
def _step(
    parts: Any, varying: Any, d: Any, lo: int, hi: int, extent: Any, vectors: Any, terms: Any
) -> None:
    scale, centre, (diagonal, has_diagonal), offsets, weights, varying_offsets = parts
    (before, u, out), (c, a, b) = vectors, terms
    constant = splat(centre - a / c if d is None else centre, u)
    for i in range(lo, hi, width(u)):
        sums = constant
        if has_diagonal:
            sums = fma(splat(scale, u), read(diagonal, None, i, extent), sums)
        sums = mul(sums, read(u, d, i, extent))
        for k in range(len(offsets)):
            offset = offsets[k]
            pair = add(read(u, d, i - offset, extent), read(u, d, i + offset, extent))
            sums = fma(splat(weights[k], u), pair, sums)
        if varying is not None:
            for k in range(len(varying_offsets)):
                offset, band = varying_offsets[k], lanes.offset(varying, k * extent[0])
                sums = fma(read(band, None, i, extent), read(u, d, i + offset, extent), sums)
                at = i - offset
                sums = fma(read(band, None, at, extent), read(u, d, at, extent), sums)
        if d is not None:
            sums = mul(read(d, None, i, extent), sums)
            sums = fma(splat(-a / c, u), read(u, None, i, extent), sums)
        sums = mul(splat(c, u), sums)
        if b != 0:
            sums = fma(splat(-b, u), read(before, None, i, extent), sums)
        write(out, i, extent, sums)


@specialised
def _quadratic(
    parts: Any, varying: Any, d: Any, lo: int, hi: int, extent: Any, vectors: Any, span: int
) -> tuple[float, float]:
    scale, centre, (diagonal, has_diagonal), offsets, weights, varying_offsets = parts
    before, u, w = vectors
    squares = energy = splat(0.0, w)
    for i in range(lo, hi, width(w)):
        # This loop works in cache, so memory can meanwhile deliver the next tile.
        ahead = i + hi - lo
        lanes.prefetch(u, ahead + span)
        lanes.prefetch(before, ahead)
        plain = own = read(w, None, i, extent)
        if d is not None:
            lanes.prefetch(d, ahead + span)
            own = read(w, d, i, extent)
        sums = splat(centre / 2, w)
        if has_diagonal:
            sums = fma(splat(scale / 2, w), read(diagonal, None, i, extent), sums)
        sums = mul(sums, own)
        for k in range(len(offsets)):
            sums = fma(splat(weights[k], w), read(w, d, i - offsets[k], extent), sums)
        if varying is not None:
            for k in range(len(varying_offsets)):
                at, band = i - varying_offsets[k], lanes.offset(varying, k * extent[0])
                sums = fma(read(band, None, at, extent), read(w, d, at, extent), sums)
        squares, energy = fma(plain, plain, squares), fma(sums, own, energy)
    return total(squares), 2 * total(energy)


def step_tile(form: Any, tile: int, u: Any, before: Any, out: Any, terms: Any) -> None:
    n, lo, hi, vectors = form.n, tile * form.tile, (tile + 1) * form.tile, (before, u, out)
    parts, varying, d = _parts(form), first_of(form.varying), first_of(form.factors)
    if lo < form.span or hi + form.span > n:
        _step(parts, varying, d, lo, lesser(hi, n), (n, _EDGE), vectors, terms)
    else:
        _step(parts, varying, d, lo, hi, (n, _INSIDE), vectors, terms)
    rows, columns = first_of(form.extra_rows), first_of(form.extra_columns)
    starts, extras, c = first_of(form.extra_starts), first_of(form.values), narrow(terms[0], u)
    for k in range(starts[tile], starts[tile + 1]):
        out[rows[k]] += c * (extras[k] * u[columns[k]])


@inlined
def quadratic_tile(form: Any, tile: int, vectors: Any) -> tuple[float, float]:
    """One tile's share of wᵀw and wᵀ(s·A)w, for the last w of a step's three vectors.

    By symmetry it reads no later row of w.
    """
    n, lo, hi, w, span = form.n, tile * form.tile, (tile + 1) * form.tile, vectors[2], form.span
    parts, varying, d = _parts(form), first_of(form.varying), first_of(form.factors)
    if lo < span or hi > n:
        square, energy = _quadratic(parts, varying, d, lo, lesser(hi, n), (n, _EDGE), vectors, span)
    else:
        square, energy = _quadratic(parts, varying, d, lo, hi, (n, _INSIDE), vectors, span)
    rows, columns = first_of(form.extra_rows), first_of(form.extra_columns)
    starts, extras = first_of(form.extra_starts), first_of(form.values)
    for k in range(starts[tile], starts[tile + 1]):
        row, column = rows[k], columns[k]
        if column <= row:
            energy += (2.0 if column < row else 1.0) * extras[k] * w[row] * w[column]
    return square, energy
