"""Matrices made of bands, which stencils and structured grids give, and their tile kernels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from . import lanes
from .jit import helper
from .lanes import add, first_of, fma, mul, narrow, splat, total, width


class Bands(NamedTuple):
    """s·A as a diagonal, mirrored pairs of bands, and extra entries that mend the edges."""

    n: int
    tile: int
    scale: float
    #: The largest offset of a band.
    span: int
    centre: float
    #: Times ``scale``, it adds to ``centre``; empty if the diagonal is constant.
    diagonal: np.ndarray
    #: Constant bands: s·A[i, i ± offsets[k]] = values[k].
    offsets: np.ndarray
    values: np.ndarray
    #: The others: s·A[i, i + varying_offsets[k]] = varying[k, i], and its mirror image.
    varying_offsets: np.ndarray
    varying: np.ndarray
    #: The extra entries, sorted by row; each tile's begin at extra_starts[tile].
    extra_starts: np.ndarray
    extra_rows: np.ndarray
    extra_columns: np.ndarray
    extra_values: np.ndarray
    #: The lowest column that each tile reads.
    reach: np.ndarray


def _loops(load: Any, store: Any, pairs: int = 0) -> tuple[Any, Any]:
    """The loops over a tile's bands, compiled with and without tests for the vector's ends.

    ``pairs`` = 2 or 3 compiles them for just that many constant bands, held in registers:
    the five-point and seven-point patterns. The arithmetic is the same in every variant.
    """

    @helper
    def step(form: Any, lo: int, hi: int, u: Any, before: Any, out: Any, terms: Any) -> None:
        n, (c, a, b) = form.n, terms
        factor, minus_b = splat(c, u), splat(-b, u)
        scale, centre = splat(form.scale, u), splat(form.centre - a / c, u)
        diagonal, varying = first_of(form.diagonal), first_of(form.varying)
        offsets, values = first_of(form.offsets), first_of(form.values)
        held, held_values = _first_three(offsets, pairs), _first_three(values, pairs)
        for i in range(lo, hi, width(u)):
            own = load(u, i, n)
            if form.diagonal.size:
                sums = mul(fma(scale, load(diagonal, i, n), centre), own)
            else:
                sums = mul(centre, own)
            for k in range(pairs if pairs else form.offsets.size):
                offset, value = (held[k], held_values[k]) if pairs else (offsets[k], values[k])
                sums = fma(
                    splat(value, u), add(load(u, i - offset, n), load(u, i + offset, n)), sums
                )
            for k in range(0 if pairs else form.varying_offsets.size):
                offset, end = form.varying_offsets[k], (k + 1) * n
                sums = fma(load(varying, k * n + i, end), load(u, i + offset, n), sums)
                sums = fma(load(varying, k * n + i - offset, end), load(u, i - offset, n), sums)
            sums = mul(factor, sums)
            store(out, i, n, fma(minus_b, load(before, i, n), sums) if b != 0 else sums)

    @helper
    def quadratic(form: Any, lo: int, hi: int, w: Any, ahead: Any) -> tuple[float, float]:
        n = form.n
        squares = energy = splat(0.0, w)
        scale, centre = splat(form.scale / 2, w), splat(form.centre / 2, w)
        diagonal, varying = first_of(form.diagonal), first_of(form.varying)
        offsets, values = first_of(form.offsets), first_of(form.values)
        held, held_values = _first_three(offsets, pairs), _first_three(values, pairs)
        u, before = ahead
        for i in range(lo, hi, width(w)):
            # This loop works in cache, so memory can meanwhile deliver the next tile.
            lanes.prefetch(u, i + form.tile + form.span)
            lanes.prefetch(before, i + form.tile)
            own = load(w, i, n)
            if form.diagonal.size:
                sums = mul(fma(scale, load(diagonal, i, n), centre), own)
            else:
                sums = mul(centre, own)
            for k in range(pairs if pairs else form.offsets.size):
                offset, value = (held[k], held_values[k]) if pairs else (offsets[k], values[k])
                sums = fma(splat(value, w), load(w, i - offset, n), sums)
            for k in range(0 if pairs else form.varying_offsets.size):
                at = i - form.varying_offsets[k]
                sums = fma(load(varying, k * n + at, (k + 1) * n), load(w, at, n), sums)
            squares, energy = fma(own, own, squares), fma(sums, own, energy)
        return total(squares), 2 * total(energy)

    return step, quadratic


@helper
def _first_three(items: Any, count: int) -> Any:
    zero = narrow(0, items)
    return (items[0], items[1], items[count - 1]) if count else (zero, zero, zero)


_edge_step, _edge_quadratic = _loops(lanes.load, lanes.store)
_inner_step, _inner_quadratic = _loops(lanes.load_whole, lanes.store_whole)
_five_step, _five_quadratic = _loops(lanes.load_whole, lanes.store_whole, 2)
_seven_step, _seven_quadratic = _loops(lanes.load_whole, lanes.store_whole, 3)


def step_tile(form: Any, tile: int, u: Any, before: Any, out: Any, terms: Any) -> None:
    lo, hi = tile * form.tile, (tile + 1) * form.tile
    pairs = 0 if form.varying_offsets.size else form.offsets.size
    if lo < form.span or hi + form.span > form.n:
        _edge_step(form, lo, min(hi, form.n), u, before, out, terms)
    elif pairs == 2:
        _five_step(form, lo, hi, u, before, out, terms)
    elif pairs == 3:
        _seven_step(form, lo, hi, u, before, out, terms)
    else:
        _inner_step(form, lo, hi, u, before, out, terms)
    rows, columns = first_of(form.extra_rows), first_of(form.extra_columns)
    extras, c = first_of(form.extra_values), narrow(terms[0], u)
    for k in range(form.extra_starts[tile], form.extra_starts[tile + 1]):
        out[rows[k]] += c * (extras[k] * u[columns[k]])


@helper
def quadratic_tile(form: Any, tile: int, w: Any, ahead: Any) -> tuple[float, float]:
    """One tile's share of wᵀw and wᵀ(s·A)w. By symmetry it reads no later row of w."""
    lo, hi = tile * form.tile, (tile + 1) * form.tile
    pairs = 0 if form.varying_offsets.size else form.offsets.size
    if lo < form.span or hi > form.n:
        square, energy = _edge_quadratic(form, lo, min(hi, form.n), w, ahead)
    elif pairs == 2:
        square, energy = _five_quadratic(form, lo, hi, w, ahead)
    elif pairs == 3:
        square, energy = _seven_quadratic(form, lo, hi, w, ahead)
    else:
        square, energy = _inner_quadratic(form, lo, hi, w, ahead)
    rows, columns = first_of(form.extra_rows), first_of(form.extra_columns)
    extras = first_of(form.extra_values)
    for k in range(form.extra_starts[tile], form.extra_starts[tile + 1]):
        row, column = rows[k], columns[k]
        if column <= row:
            energy += (2.0 if column < row else 1.0) * extras[k] * w[row] * w[column]
    return square, energy
