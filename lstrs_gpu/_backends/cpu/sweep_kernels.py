"""Kernels that sweep a matrix: a product, a batch of Lanczos steps, and their replay.

Member m owns the tiles from bounds[m] to bounds[m + 1]. Step j reads the vectors at
table[j] and table[j + 1], and writes the one at table[j + 2].
"""

from __future__ import annotations

import math
from typing import Any

from numba.extending import overload

from . import bands, rows
from .bands import quadratic_tile
from .jit import OPTIONS, helper, inlined, kernel
from .lanes import first_of, lesser, offset, pointer
from .team import await_progress, barrier, report
from .vector_kernels import add_two_tile, axpy_tile, dot_tile, ordered_sum

_TILE_KERNELS = {
    bands.Bands: bands.step_tile,
    rows.Rows: rows.rows_tile,
    rows.Slices: rows.slices_tile,
}


def step_tile(form: Any, tile: int, u: Any, before: Any, out: Any, terms: Any) -> None:
    """out = c·s·A u − a·u − b·before on one tile, for terms (c, a, b); out may be before.

    ``Rows`` leaves a·u to the caller.
    """
    raise TypeError("step_tile runs only inside a kernel")


@overload(step_tile, jit_options=OPTIONS, strict=False)
def _choose_step(form: Any, tile: Any, u: Any, before: Any, out: Any, terms: Any) -> Any:
    return _TILE_KERNELS[form.instance_class]


@inlined
def _vectors(like: Any, table: Any, j: int) -> tuple[Any, Any, Any]:
    at = offset(first_of(table), j)
    return pointer(at[0], like), pointer(at[1], like), pointer(at[2], like)


@inlined
def _rows_of(form: Any, tile: int) -> tuple[int, int]:
    return tile * form.tile, lesser((tile + 1) * form.tile, form.n)


@inlined
def _followed(watch: Any, alpha: float, beta: float) -> tuple[Any, bool]:
    """``Watch.ends_at`` on a tuple of its fields: the new tuple, and the answer."""
    shift, carry, excess, patience = watch
    pivot = alpha + shift - carry
    if not pivot > 0:
        return (shift, math.inf, excess, patience - 1), patience <= 1
    excess *= beta / pivot
    return (shift, beta * (beta / pivot), excess, patience - 1), excess <= 1


@kernel
def product(
    form: Any, bounds: Any, u_at: int, out_at: int, board: Any, member: int, members: int
) -> None:
    u, out = pointer(u_at, form.values), pointer(out_at, form.values)
    for tile in range(bounds[member], bounds[member + 1]):
        step_tile(form, tile, u, u, out, (1 / form.scale, 0.0, 0.0))


@inlined
def _bands_sweep(
    form: Any, bounds: Any, vectors: Any, terms: Any, sums: Any, team: Any
) -> tuple[float, float]:
    """Write the next vector w, and find wᵀw and wᵀ(s·A)w while each tile is in cache."""
    (before, u, out), (board, member, members) = vectors, team
    edges, reach = first_of(bounds), first_of(form.reach)
    first, last, tiles = edges[member], edges[member + 1], edges[members]
    own = first * form.tile
    # A tile that reads another member's rows of w is measured late, after the first barrier.
    for late in range(2):
        for tile in range(first, last):
            if not late and terms[0] != 0:
                step_tile(form, tile, u, before, out, terms)
            if (reach[tile] < own) == late:
                sums[tile], sums[tiles + tile] = quadratic_tile(form, tile, vectors)
        barrier(board, member, members)
    return ordered_sum(sums, tiles), ordered_sum(offset(sums, tiles), tiles)


@kernel
def bands_sweep(
    form: Any, bounds: Any, table: Any, terms: Any, sums: Any, board: Any, member: int, members: int
) -> tuple[float, float]:
    """One sweep. With c = 0 it only measures the vector at table[2]."""
    vectors = _vectors(form.values, table, 0)
    return _bands_sweep(form, bounds, vectors, terms, first_of(sums), (board, member, members))


@kernel
def bands_lanczos(
    form: Any,
    bounds: Any,
    table: Any,
    state: Any,
    scalars: Any,
    sums: Any,
    board: Any,
    member: int,
    members: int,
) -> tuple[int, float]:
    """Steps of one sweep each. Returns how many ran, and the α of the next.

    If the first α is NaN, a sweep that only measures the current vector finds it.
    """
    last_length, length, alpha, pause, watch = state
    for j in range(-1 if math.isnan(alpha) else 0, scalars.shape[0]):
        vectors, team = _vectors(form.values, table, 0 if j < 0 else j), (board, member, members)
        terms = (1 / length, alpha / length, length / last_length)
        if j < 0:
            vectors, terms = (vectors[1], vectors[1], vectors[1]), (0.0, 0.0, 0.0)
        # The halves of ``sums`` take turns, since another member may still be adding up the last.
        half = offset(first_of(sums), (j & 1) * (sums.size >> 1))
        square, energy = _bands_sweep(form, bounds, vectors, terms, half, team)
        if j < 0:
            alpha = energy / square
            continue
        last_length, length = length, math.sqrt(square)
        if member == 0:
            row = offset(first_of(scalars), 2 * j)
            row[0], row[1] = alpha, length
        watch, ends = _followed(watch, alpha, length)
        alpha = energy / square
        if ends or not length > pause:
            return j + 1, alpha
    return scalars.shape[0], alpha


@helper
def _rows_sweep(form: Any, bounds: Any, vectors: Any, terms: Any, sums: Any, team: Any) -> float:
    """With c ≠ 0, the product and its dot with u. With c = 0, take a·u off, and square."""
    (before, u, out), (c, a, b), (board, member, members) = vectors, terms, team
    for tile in range(bounds[member], bounds[member + 1]):
        lo, hi = _rows_of(form, tile)
        if c != 0:
            step_tile(form, tile, u, before, out, (c, 0.0, b))
        else:
            axpy_tile(-a, u, out, lo, hi)
        sums[tile] = dot_tile(u if c != 0 else out, out, lo, hi)
    barrier(board, member, members)
    return ordered_sum(first_of(sums), sums.size)


@kernel
def rows_sweep(
    form: Any, bounds: Any, table: Any, terms: Any, sums: Any, board: Any, member: int, members: int
) -> float:
    vectors = _vectors(form.values, table, 0)
    return _rows_sweep(form, bounds, vectors, terms, sums[0, 0], (board, member, members))


@kernel
def rows_lanczos(
    form: Any,
    bounds: Any,
    table: Any,
    state: Any,
    scalars: Any,
    sums: Any,
    board: Any,
    member: int,
    members: int,
) -> tuple[int, float]:
    """Steps of two sweeps each, of which only the first reads the matrix."""
    last_length, length, _, pause, watch = state
    for j in range(scalars.shape[0]):
        vectors, team = _vectors(form.values, table, j), (board, member, members)
        terms = (1 / length, 0.0, length / last_length)
        alpha = _rows_sweep(form, bounds, vectors, terms, sums[0, 0], team) / length
        square = _rows_sweep(form, bounds, vectors, (0.0, alpha / length, 0.0), sums[0, 1], team)
        last_length, length = length, math.sqrt(square)
        if member == 0:
            row = offset(first_of(scalars), 2 * j)
            row[0], row[1] = alpha, length
        watch, ends = _followed(watch, alpha, length)
        if ends or not length > pause:
            return j + 1, 0.0
    return scalars.shape[0], 0.0


@helper
def _take_off_halo(halo: Any, tile: int, j: int, before: Any) -> None:
    if halo is not None:
        starts, rows, inflows = halo
        for k in range(starts[tile], starts[tile + 1]):
            before[rows[k]] -= inflows[j, k]


@inlined
def _replay_tile(form: Any, tile: int, table: Any, j: int, plan: Any) -> None:
    """Each step has a row of five numbers: its terms, and the weights of u and of the result."""
    steps, total_at, late_shift, halo = plan
    before, u, out = _vectors(form.values, table, j)
    (lo, hi), step = _rows_of(form, tile), offset(first_of(steps), 5 * j)
    _take_off_halo(halo, tile, j, before)
    step_tile(form, tile, u, before, out, (step[0], step[1], step[2]))
    if late_shift:
        axpy_tile(-step[1], u, out, lo, hi)
    if step[3] != 0 or step[4] != 0:
        add_two_tile(step[3], u, step[4], out, pointer(total_at, u), lo, hi)


@kernel
def replay(
    form: Any,
    bounds: Any,
    table: Any,
    plan: Any,
    lag: int,
    depth: int,
    board: Any,
    member: int,
    members: int,
) -> None:
    """Repeat steps whose coefficients are known, adding the weighted vectors to a total.

    With depth = 1, the members split each step. Otherwise no row reads farther than ``lag``
    tiles away, so ``depth`` steps travel down the vectors together as a wave, each ``lag``
    tiles behind the last, and share one trip to memory. The members take waves in turn.
    """
    steps, tiles, is_split = table.size - 2, bounds[members], depth == 1
    # A split step is a wave that every member takes, over its own tiles.
    fronts, first, stride = tiles + (depth - 1) * lag, member, members
    begin, end = 0, fronts
    if is_split:
        first, stride, begin, end = 0, 1, bounds[member], bounds[member + 1]
    for wave in range(first, (steps + depth - 1) // depth, stride):
        for front in range(begin, end):
            if wave > 0 and not is_split:
                needed = lesser(front + depth * lag + 1, fronts)
                await_progress(board, (wave - 1) % members, (wave - 1) * fronts + needed)
            for level in range(lesser(depth, steps - wave * depth)):
                tile = front - level * lag
                if 0 <= tile < tiles:
                    _replay_tile(form, tile, table, wave * depth + level, plan)
            if not is_split:
                report(board, member, wave * fronts + front + 1)
        if is_split:
            barrier(board, member, members)
