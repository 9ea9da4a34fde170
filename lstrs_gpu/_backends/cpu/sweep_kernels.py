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
from .jit import OPTIONS, helper, kernel
from .lanes import pointer
from .team import await_progress, barrier, report
from .vector_kernels import add_two_tile, axpy_tile, dot_tile, ordered_sum

_TILE_KERNELS = {
    bands.Bands: bands.step_tile,
    rows.Rows: rows.rows_tile,
    rows.Slices: rows.slices_tile,
}


def step_tile(form: Any, tile: int, u: Any, before: Any, out: Any, terms: Any) -> None:
    """out = c·s·A u − a·u − b·before on one tile, for terms (c, a, b); out may be before.

    Only ``Bands`` takes a·u off. The others learn a only after their sweep.
    """
    raise TypeError("step_tile runs only inside a kernel")


@overload(step_tile, jit_options=OPTIONS, strict=False)
def _choose_step(form: Any, tile: Any, u: Any, before: Any, out: Any, terms: Any) -> Any:
    return _TILE_KERNELS[form.instance_class]


@helper
def _vectors(form: Any, table: Any, j: int) -> tuple[Any, Any, Any]:
    like = form.values
    return pointer(table[j], like), pointer(table[j + 1], like), pointer(table[j + 2], like)


@helper
def _rows_of(form: Any, tile: int) -> tuple[int, int]:
    return tile * form.tile, min((tile + 1) * form.tile, form.n)


@helper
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


@helper
def _bands_sweep(
    form: Any, bounds: Any, vectors: Any, terms: Any, sums: Any, team: Any
) -> tuple[float, float]:
    """Write the next vector w, and find wᵀw and wᵀ(s·A)w while each tile is in cache."""
    (before, u, out), (board, member, members) = vectors, team
    first, last = bounds[member], bounds[member + 1]
    own = first * form.tile
    for tile in range(first, last):
        if terms[0] != 0:
            step_tile(form, tile, u, before, out, terms)
        if form.reach[tile] >= own:
            sums[0, tile], sums[1, tile] = quadratic_tile(form, tile, out, (u, before))
    barrier(board, member, members)
    for tile in range(first, last):
        if form.reach[tile] < own:
            sums[0, tile], sums[1, tile] = quadratic_tile(form, tile, out, (u, before))
    barrier(board, member, members)
    return ordered_sum(sums[0]), ordered_sum(sums[1])


@kernel
def bands_sweep(
    form: Any, bounds: Any, table: Any, terms: Any, sums: Any, board: Any, member: int, members: int
) -> tuple[float, float]:
    """One sweep. With c = 0 it only measures the vector at table[2]."""
    vectors = _vectors(form, table, 0)
    return _bands_sweep(form, bounds, vectors, terms, sums[0], (board, member, members))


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
    """Steps of one sweep each. Returns how many ran, and the α of the next."""
    last_length, length, alpha, pause, watch = state
    for j in range(scalars.shape[0]):
        terms = (1 / length, alpha / length, length / last_length)
        vectors, team = _vectors(form, table, j), (board, member, members)
        square, energy = _bands_sweep(form, bounds, vectors, terms, sums[j % 2], team)
        last_length, length = length, math.sqrt(square)
        if member == 0:
            scalars[j, 0], scalars[j, 1] = alpha, length
        watch, ends = _followed(watch, alpha, length)
        alpha = energy / square
        if ends or not length > pause:
            return j + 1, alpha
    return scalars.shape[0], alpha


@helper
def _rows_sweep(form: Any, bounds: Any, vectors: Any, terms: Any, sums: Any, team: Any) -> float:
    """With c ≠ 0, the product and its dot with u. With c = 0, take a·u off, and square."""
    (before, u, out), (c, a, _), (board, member, members) = vectors, terms, team
    for tile in range(bounds[member], bounds[member + 1]):
        lo, hi = _rows_of(form, tile)
        if c != 0:
            step_tile(form, tile, u, before, out, terms)
        else:
            axpy_tile(-a, u, out, lo, hi)
        sums[tile] = dot_tile(u if c != 0 else out, out, lo, hi)
    barrier(board, member, members)
    return ordered_sum(sums)


@kernel
def rows_sweep(
    form: Any, bounds: Any, table: Any, terms: Any, sums: Any, board: Any, member: int, members: int
) -> float:
    vectors = _vectors(form, table, 0)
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
        vectors, team = _vectors(form, table, j), (board, member, members)
        terms = (1 / length, 0.0, length / last_length)
        alpha = _rows_sweep(form, bounds, vectors, terms, sums[0, 0], team) / length
        square = _rows_sweep(form, bounds, vectors, (0.0, alpha / length, 0.0), sums[0, 1], team)
        last_length, length = length, math.sqrt(square)
        if member == 0:
            scalars[j, 0], scalars[j, 1] = alpha, length
        watch, ends = _followed(watch, alpha, length)
        if ends or not length > pause:
            return j + 1, 0.0
    return scalars.shape[0], 0.0


@helper
def _replay_tile(form: Any, tile: int, table: Any, j: int, plan: Any) -> None:
    terms, weights, total_at, late_shift, (edge_starts, edge_rows, inflows) = plan
    before, u, out = _vectors(form, table, j)
    lo, hi = _rows_of(form, tile)
    if edge_rows.size:
        for k in range(edge_starts[tile], edge_starts[tile + 1]):
            before[edge_rows[k]] -= inflows[j, k]
    step_tile(form, tile, u, before, out, (terms[j, 0], terms[j, 1], terms[j, 2]))
    if late_shift:
        axpy_tile(-terms[j, 1], u, out, lo, hi)
    if weights[j, 0] != 0 or weights[j, 1] != 0:
        add_two_tile(weights[j, 0], u, weights[j, 1], out, pointer(total_at, form.values), lo, hi)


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
    steps, tiles = table.size - 2, bounds[members]
    if depth == 1:
        for j in range(steps):
            for tile in range(bounds[member], bounds[member + 1]):
                _replay_tile(form, tile, table, j, plan)
            barrier(board, member, members)
        return
    fronts = tiles + (depth - 1) * lag
    for wave in range(member, (steps + depth - 1) // depth, members):
        for front in range(fronts):
            if wave > 0:
                needed = min(front + depth * lag + 1, fronts)
                await_progress(board, (wave - 1) % members, (wave - 1) * fronts + needed)
            for level in range(min(depth, steps - wave * depth)):
                tile = front - level * lag
                if 0 <= tile < tiles:
                    _replay_tile(form, tile, table, wave * depth + level, plan)
            report(board, member, wave * fronts + front + 1)
