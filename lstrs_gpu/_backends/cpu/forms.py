"""The two layouts of a matrix that the kernels sweep, and their work on one tile of rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from .jit import OPTIONS, helper
from .lanes import add, first_of, fma, load, mul, narrow, splat, store, total, width


class Bands(NamedTuple):
    """A diagonal, mirrored pairs of bands, and a few extra entries that mend the edges."""

    n: int
    tile: int
    scale: float
    centre: float
    #: Added to ``centre``; empty if the diagonal is constant.
    diagonal: np.ndarray
    #: Constant bands: A[i, i ± offsets[k]] = values[k].
    offsets: np.ndarray
    values: np.ndarray
    #: The others: A[i, i + varying_offsets[k]] = varying[k, i], and its mirror image.
    varying_offsets: np.ndarray
    varying: np.ndarray
    #: The extra entries, sorted by row; each tile's begin at extra_starts[tile].
    extra_starts: np.ndarray
    extra_rows: np.ndarray
    extra_columns: np.ndarray
    extra_values: np.ndarray
    #: The lowest column that each tile reads.
    reach: np.ndarray


class Rows(NamedTuple):
    """Compressed sparse rows, with unsigned indices so that Numba adds no test for a sign."""

    n: int
    tile: int
    scale: float
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def _bands_step(
    form: Any, tile: int, u: Any, before: Any, out: Any, c: float, a: float, b: float
) -> None:
    n, lo = form.n, tile * form.tile
    hi = min(lo + form.tile, n)
    factor, minus_a, minus_b = splat(c, u), splat(-a, u), splat(-b, u)
    scale, centre = splat(form.scale, u), splat(form.centre, u)
    diagonal, varying = first_of(form.diagonal), first_of(form.varying)
    offsets, values = first_of(form.offsets), first_of(form.values)
    for i in range(lo, hi, width(u)):
        own = load(u, i, n)
        sums = mul(add(centre, load(diagonal, i, n)) if form.diagonal.size else centre, own)
        for k in range(form.offsets.size):
            pair = add(load(u, i - offsets[k], n), load(u, i + offsets[k], n))
            sums = fma(splat(values[k], u), pair, sums)
        for k in range(form.varying_offsets.size):
            offset, end = form.varying_offsets[k], (k + 1) * n
            sums = fma(load(varying, k * n + i, end), load(u, i + offset, n), sums)
            sums = fma(load(varying, k * n + i - offset, end), load(u, i - offset, n), sums)
        sums = fma(minus_a, own, mul(factor, mul(scale, sums)))
        store(out, i, n, fma(minus_b, load(before, i, n), sums) if b != 0 else sums)
    narrow_c, narrow_scale = narrow(c, u), narrow(form.scale, u)
    rows, columns = first_of(form.extra_rows), first_of(form.extra_columns)
    extras = first_of(form.extra_values)
    for k in range(form.extra_starts[tile], form.extra_starts[tile + 1]):
        out[rows[k]] += narrow_c * (narrow_scale * extras[k] * u[columns[k]])


def _rows_step(
    form: Any, tile: int, u: Any, before: Any, out: Any, c: float, a: float, b: float
) -> None:
    lo = tile * form.tile
    starts, columns, values = first_of(form.starts), first_of(form.columns), first_of(form.values)
    factor, scale, narrow_b = narrow(c, u), narrow(form.scale, u), narrow(b, u)
    k = np.int64(starts[lo])
    for i in range(lo, min(lo + form.tile, form.n)):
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


def step_tile(
    form: Any, tile: int, u: Any, before: Any, out: Any, c: float, a: float, b: float
) -> None:
    """out = c·s·A u − a·u − b·before on one tile; ``out`` may be ``before``.

    ``Rows`` leaves out the term in a, which it learns only after the sweep.
    """
    raise TypeError("step_tile runs only inside a kernel")


@overload(step_tile, jit_options=OPTIONS, strict=False)
def _choose_step(
    form: Any, tile: Any, u: Any, before: Any, out: Any, c: Any, a: Any, b: Any
) -> Any:
    return _bands_step if form.instance_class is Bands else _rows_step


@helper
def quadratic_tile(form: Any, tile: int, w: Any) -> tuple[float, float]:
    """One tile's share of wᵀw and wᵀ(s·A)w. By symmetry it reads no later row of w."""
    n, lo = form.n, tile * form.tile
    squares = energy = splat(0.0, w)
    half, scale, centre = splat(0.5, w), splat(form.scale, w), splat(form.centre, w)
    diagonal, varying = first_of(form.diagonal), first_of(form.varying)
    offsets, values = first_of(form.offsets), first_of(form.values)
    half_centre = mul(half, centre)
    for i in range(lo, min(lo + form.tile, n), width(w)):
        own = load(w, i, n)
        if form.diagonal.size:
            sums = mul(fma(half, load(diagonal, i, n), half_centre), own)
        else:
            sums = mul(half_centre, own)
        for k in range(form.offsets.size):
            sums = fma(splat(values[k], w), load(w, i - offsets[k], n), sums)
        for k in range(form.varying_offsets.size):
            at = i - form.varying_offsets[k]
            sums = fma(load(varying, k * n + at, (k + 1) * n), load(w, at, n), sums)
        squares = fma(own, own, squares)
        energy = fma(mul(scale, sums), own, energy)
    rows, columns = first_of(form.extra_rows), first_of(form.extra_columns)
    extras, mended = first_of(form.extra_values), 0.0
    for k in range(form.extra_starts[tile], form.extra_starts[tile + 1]):
        row, column = rows[k], columns[k]
        if column <= row:
            mended += (2.0 if column < row else 1.0) * form.scale * extras[k] * w[row] * w[column]
    return total(squares), 2 * total(energy) + mended
