"""Kernels on vectors alone. Sums go by fixed tiles, so the thread count changes no bit."""

from __future__ import annotations

from typing import Any

from .jit import helper, kernel
from .lanes import fma, load, load_whole, pointer, splat, store, store_whole, total, width
from .team import share

TILE = 2048


@helper
def dot_tile(a: Any, b: Any, lo: int, hi: int) -> float:
    sums = splat(0.0, a)
    for i in range(lo, hi, width(a)):
        sums = fma(load(a, i, hi), load(b, i, hi), sums)
    return total(sums)


@helper
def axpy_tile(weight: float, x: Any, y: Any, lo: int, hi: int) -> None:
    factor = splat(weight, x)
    for i in range(lo, hi, width(x)):
        store(y, i, hi, fma(factor, load(x, i, hi), load(y, i, hi)))


@helper
def add_two_tile(a: float, x: Any, b: float, z: Any, y: Any, lo: int, hi: int) -> None:
    """y += a·x, then y += b·z, in one pass."""
    first, second, whole = splat(a, x), splat(b, x), hi - (hi - lo) % width(x)
    for i in range(lo, whole, width(x)):
        sums = fma(first, load_whole(x, i, hi), load_whole(y, i, hi))
        store_whole(y, i, hi, fma(second, load_whole(z, i, hi), sums))
    if whole < hi:
        axpy_tile(a, x, y, whole, hi)
        axpy_tile(b, z, y, whole, hi)


@helper
def ordered_sum(values: Any) -> float:
    result = 0.0
    for i in range(values.size):
        result += values[i]
    return result


@kernel
def address(vector: Any) -> int:
    """Several times faster than ``vector.ctypes.data``, which counts on small problems."""
    return vector.ctypes.data


@kernel
def dot(
    like: Any, n: int, a_at: int, b_at: int, sums: Any, board: Any, member: int, members: int
) -> None:
    a, b = pointer(a_at, like), pointer(b_at, like)
    first, last = share(sums.size, member, members)
    for tile in range(first, last):
        sums[tile] = dot_tile(a, b, tile * TILE, min((tile + 1) * TILE, n))


@kernel
def accumulate(
    like: Any, n: int, weights: Any, table: Any, at: int, board: Any, member: int, members: int
) -> None:
    """Add Σ weights[j]·(the vector at table[j]), four at a time so that four streams load."""
    target = pointer(at, like)
    first, last = share((n + TILE - 1) // TILE, member, members)
    grouped = table.size - table.size % 4
    for block in range(first, last, 8):
        lo, hi = block * TILE, min(min(block + 8, last) * TILE, n)
        for j in range(0, grouped, 4):
            for i in range(lo, hi, width(like)):
                sums = load(target, i, hi)
                for k in range(j, j + 4):
                    sums = fma(splat(weights[k], like), load(pointer(table[k], like), i, hi), sums)
                store(target, i, hi, sums)
        for j in range(grouped, table.size):
            axpy_tile(weights[j], pointer(table[j], like), target, lo, hi)
