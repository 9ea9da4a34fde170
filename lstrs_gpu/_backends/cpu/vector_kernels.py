"""Kernels on vectors alone. Sums go by fixed tiles, so the thread count changes no bit."""

from __future__ import annotations

from typing import Any

from .jit import helper, kernel
from .lanes import (
    first_of,
    fma,
    lesser,
    load,
    load_whole,
    mul,
    offset,
    pointer,
    splat,
    store,
    store_whole,
    sub,
    total,
    width,
)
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
    sums = fma(first, load(x, whole, hi), load(y, whole, hi))
    store(y, whole, hi, fma(second, load(z, whole, hi), sums))


@helper
def ordered_sum(values: Any, count: int) -> float:
    result = 0.0
    for i in range(count):
        result += values[i]
    return result


@kernel
def address(vector: Any) -> int:
    """Several times faster than ``vector.ctypes.data``, which counts on small problems."""
    return vector.ctypes.data


@helper
def _combine_tile(weights: Any, terms: int, table: Any, target: Any, lo: int, hi: int) -> None:
    """Four vectors at a time, so that four streams load. The first four may hold the target."""
    for j in range(0, terms, 4):
        count = lesser(terms - j, 4)
        second, third, fourth = j + lesser(1, count - 1), j + lesser(2, count - 1), j + count - 1
        a, wa = pointer(table[j], target), splat(weights[j], target)
        b, wb = pointer(table[second], target), weights[second]
        c, wc = pointer(table[third], target), weights[third]
        d, wd = pointer(table[fourth], target), weights[fourth]
        for i in range(lo, hi, width(target)):
            sums = fma(wa, load(a, i, hi), load(target, i, hi) if j else splat(0.0, target))
            if count > 1:
                sums = fma(splat(wb, target), load(b, i, hi), sums)
            if count > 2:
                sums = fma(splat(wc, target), load(c, i, hi), sums)
            if count > 3:
                sums = fma(splat(wd, target), load(d, i, hi), sums)
            store(target, i, hi, sums)


@kernel
def combine_dots(
    like: Any, n: int, weights: Any, table: Any, sums: Any, board: Any, member: int, members: int
) -> None:
    """``table`` has the addresses of the weighted vectors, the target, and those to dot it with.

    Without weights the target is only read.
    """
    terms, addresses, dots = weights.size, first_of(table), sums.shape[1]
    target, others = pointer(addresses[terms], like), offset(addresses, terms + 1)
    first, last = share(sums.shape[0], member, members)
    for tile in range(first, last):
        lo, hi = tile * TILE, lesser((tile + 1) * TILE, n)
        _combine_tile(first_of(weights), terms, addresses, target, lo, hi)
        found = offset(first_of(sums), tile * dots)
        for j in range(0, dots - 1, 2):
            a, b = pointer(others[j], like), pointer(others[j + 1], like)
            one = other = splat(0.0, like)
            for i in range(lo, hi, width(like)):
                own = load(target, i, hi)
                one, other = fma(own, load(a, i, hi), one), fma(own, load(b, i, hi), other)
            found[j], found[j + 1] = total(one), total(other)
        if dots & 1:
            found[dots - 1] = dot_tile(target, pointer(others[dots - 1], like), lo, hi)


@kernel
def rotate(
    n: int, rotation: Any, table: Any, scratch: Any, board: Any, member: int, members: int
) -> None:
    """Each tile of the new vectors is made in ``scratch``, and then written over the old."""
    first, last = share((n + TILE - 1) // TILE, member, members)
    for tile in range(first, last):
        lo, hi = tile * TILE, lesser((tile + 1) * TILE, n)
        for j in range(rotation.shape[0]):
            made = offset(first_of(scratch[member, j]), -lo)
            _combine_tile(first_of(rotation[j]), rotation.shape[1], first_of(table), made, lo, hi)
        for j in range(rotation.shape[0]):
            target, made = pointer(table[j], scratch), first_of(scratch[member, j])
            for i in range(lo, hi, width(scratch)):
                store(target, i, hi, load(made, i - lo, hi - lo))


@kernel
def relax(
    like: Any, n: int, table: Any, weight: float, adds: bool, board: Any, member: int, members: int
) -> None:
    x, b, weights = pointer(table[0], like), pointer(table[1], like), pointer(table[2], like)
    product, zero = pointer(table[3], like), splat(0.0, like)
    first, last = share((n + TILE - 1) // TILE, member, members)
    for i in range(first * TILE, lesser(last * TILE, n), width(like)):
        residual = sub(load(b, i, n), load(product, i, n) if adds else zero)
        factor = mul(splat(weight, like), load(weights, i, n))
        store(x, i, n, fma(factor, residual, load(x, i, n) if adds else zero))
