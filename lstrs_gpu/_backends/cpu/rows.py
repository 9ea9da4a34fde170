"""Two layouts of a general sparse matrix, and their tile kernels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from . import lanes
from .lanes import add, first_of, fma, gather, load, load_whole, mul, narrow, splat, store, width

# How many rows ahead memory is asked for.
_AHEAD = 256


class Rows(NamedTuple):
    """The user's CSR arrays, with unsigned indices so that Numba adds no test for a sign."""

    n: int
    tile: int
    scale: float
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Slices(NamedTuple):
    """Sliced ELLPACK: the rows of one set of lanes side by side, padded to the longest.

    It moves fewer bytes than CSR, and has no branch that depends on a row's length.
    """

    n: int
    tile: int
    scale: float
    #: The largest distance of an entry from the diagonal.
    span: int
    diagonal: np.ndarray
    #: Where each slice begins in ``offsets``.
    starts: np.ndarray
    #: Each column, counted from the slice's first row. Padding points at the row itself.
    offsets: np.ndarray
    #: One for each offset; or a single one that all share, as in an unweighted graph.
    values: np.ndarray


def rows_tile(form: Any, tile: int, u: Any, before: Any, out: Any, terms: Any) -> None:
    lo, (c, _, b) = tile * form.tile, terms
    starts, columns, values = first_of(form.starts), first_of(form.columns), first_of(form.values)
    factor, scale, narrow_b = narrow(c, u), narrow(form.scale, u), narrow(b, u)
    k = np.int64(starts[lo])
    for i in range(lo, lanes.lesser(lo + form.tile, form.n)):
        end, row = np.int64(starts[i + 1]), narrow(0.0, u)
        # Two at a time by hand: LLVM's own unrolling costs more than it saves on short rows.
        while k + 1 < end:
            row += values[k] * u[columns[k]] + values[k + 1] * u[columns[k + 1]]
            k += 2
        if k < end:
            row += values[k] * u[columns[k]]
            k += 1
        row = factor * (scale * row)
        out[i] = row - narrow_b * before[i] if b != 0 else row


def slices_tile(form: Any, tile: int, u: Any, before: Any, out: Any, terms: Any) -> None:
    n, lo, (c, a, b) = form.n, tile * form.tile, terms
    starts, offsets, values = first_of(form.starts), first_of(form.offsets), first_of(form.values)
    factor, scale, minus_b = splat(c, u), splat(form.scale, u), splat(-b, u)
    diagonal, piece = first_of(form.diagonal), lo // width(u)
    for i in range(lo, lanes.lesser(lo + form.tile, n), width(u)):
        # The gathers reach new entries of u in no order that the hardware could foresee.
        lanes.prefetch(u, i + form.span + _AHEAD)
        lanes.prefetch(before, i + _AHEAD)
        lanes.prefetch(diagonal, i + _AHEAD)
        sums = splat(0.0, u)
        if form.values.size == 1:
            for k in range(starts[piece], starts[piece + 1], width(u)):
                sums = add(sums, gather(u, i, offsets, k))
            sums = mul(splat(values[0], u), sums)
        else:
            for k in range(starts[piece], starts[piece + 1], width(u)):
                sums = fma(load_whole(values, k, 0), gather(u, i, offsets, k), sums)
        own = load(u, i, n)
        sums = mul(factor, mul(scale, fma(load(diagonal, i, n), own, sums)))
        if b != 0:
            sums = fma(minus_b, load(before, i, n), sums)
        # Last, so that a replay rounds as the step's own second sweep did.
        store(out, i, n, fma(splat(-a, u), own, sums) if a != 0 else sums)
        piece += 1
