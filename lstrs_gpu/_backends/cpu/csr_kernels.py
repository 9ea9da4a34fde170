"""Kernels that look a CSR matrix over once, before it is used."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .jit import helper, kernel
from .lanes import first_of, folded_product, width
from .team import share

# Odd numbers with evenly spread bits. The second is a NaN, so no finite entry cancels it.
_MIXER, _NAN_MIXER = np.uint64(0x9E3779B97F4A7C15), np.uint64(0x7FF8476D1CE4E5B9)


@helper
def _entry(starts: Any, columns: Any, values: Any, row: int, column: int) -> float:
    lo, hi = np.int64(starts[row]), np.int64(starts[row + 1])
    while hi - lo > 8:
        middle = (lo + hi) // 2
        if np.int64(columns[middle]) > column:
            hi = middle
        else:
            lo = middle
    # No early exit: a branch that depends on the data costs more than the entries it skips.
    place = lo
    for k in range(lo, hi):
        place += np.int64(columns[k]) < column
    return np.float64(values[place]) if place < hi and np.int64(columns[place]) == column else 0.0


@helper
def _fingerprint(row: int, column: int, value: float) -> Any:
    """Well-mixed bits, modulo 2⁶⁴, that those of the entry's mirror image cancel."""
    place = (np.uint64(row) + _MIXER) * (np.uint64(column) + _MIXER)
    bits = folded_product(place, np.float64(value).view(np.uint64) ^ _NAN_MIXER)
    return folded_product(bits, _MIXER) * np.uint64(column - row)


@kernel
def statistics(form: Any, found: Any, prints: Any, board: Any, member: int, members: int) -> None:
    """Fill found[member] with the first four fields of ``MatrixStatistics``, its smallest row sum,
    and a count of entries out of order or repeated, which make the rest meaningless.

    prints[member] is the sum of the fingerprints.
    """
    starts, columns, values = first_of(form.starts), first_of(form.columns), first_of(form.values)
    bound = smallest_diagonal = smallest_sum = math.inf
    row_sum = largest = 0.0
    disorder, balance = np.int64(0), np.uint64(0)
    first, last = share(form.n, member, members)
    for row in range(first, last):
        total, previous, place = 0.0, np.int64(-1), np.int64(-1)
        for k in range(np.int64(starts[row]), np.int64(starts[row + 1])):
            column, value = np.int64(columns[k]), np.float64(values[k])
            disorder += column <= previous
            previous, size = column, abs(value)
            largest, total = size if size > largest else largest, total + size
            place = np.int64(k) if column == row else place
            balance += _fingerprint(row, column, value)
        diagonal = np.float64(values[place]) if place >= 0 else 0.0
        row_sum = max(row_sum, total) if total == total else math.inf
        bound = min(bound, diagonal - (total - abs(diagonal)))
        smallest_diagonal = min(smallest_diagonal, diagonal)
        smallest_sum = min(smallest_sum, total)
    out, prints[member] = found[member], balance
    out[0], out[1], out[2], out[3] = bound, row_sum, largest, smallest_diagonal
    out[4], out[5] = smallest_sum, disorder


@kernel
def compare_mirrors(
    form: Any, side: int, found: Any, board: Any, member: int, members: int
) -> None:
    """found[member]: the largest difference between an entry on one side of the diagonal and
    its mirror image, and a count of the nonzeros on the other side that this did not reach."""
    starts, columns, values = first_of(form.starts), first_of(form.columns), first_of(form.values)
    asymmetry, unmatched = 0.0, np.int64(0)
    first, last = share(form.n, member, members)
    for row in range(first, last):
        for k in range(np.int64(starts[row]), np.int64(starts[row + 1])):
            column, value = np.int64(columns[k]), np.float64(values[k])
            if (column - row) * side > 0:
                mirror = _entry(starts, columns, values, column, row)
                asymmetry = max(asymmetry, abs(value - mirror))
                unmatched -= mirror != 0
            elif column != row:
                unmatched += value != 0
    found[member, 0], found[member, 1] = asymmetry, unmatched


@kernel
def split_bands(
    form: Any,
    layout: Any,
    varying: Any,
    extras: Any,
    counts: Any,
    board: Any,
    member: int,
    members: int,
) -> None:
    """Sort the entries into bands, and into this member's row of extra entries.

    Band k has the signed offset offsets[k], in ascending order. It is the constant
    constants[k] if slots[k] is −1, and goes to that row of ``varying`` if slots[k] ≥ 0.
    With −2 it mirrors a varying band. Extras beyond the room for them are only counted.
    """
    starts, columns, values = first_of(form.starts), first_of(form.columns), first_of(form.values)
    offsets, constants, slots = first_of(layout[0]), first_of(layout[1]), first_of(layout[2])
    extra_rows, extra_columns, extra_values = extras
    n, bands, count = form.n, layout[0].size, 0
    first, last = share(n, member, members)
    for row in range(first, last):
        k, end, band = np.int64(starts[row]), np.int64(starts[row + 1]), 0
        while k < end or band < bands:
            stored = np.int64(columns[k]) if k < end else 4 * n
            expected = row + offsets[band] if band < bands else 4 * n
            column, value = min(stored, expected), 0.0
            if stored == column:
                value = np.float64(values[k])
                k += 1
            if expected == column:
                slot = slots[band]
                if slot >= 0:
                    varying[slot, row] = value
                value = value - constants[band] if slot == -1 and 0 <= column < n else 0.0
                band += 1
            if value != 0:
                if count < extra_rows.shape[1]:
                    extra_rows[member, count], extra_columns[member, count] = row, column
                    extra_values[member, count] = value
                count += 1
    counts[member] = count


@kernel
def measure_slices(
    form: Any, sizes: Any, found: Any, board: Any, member: int, members: int
) -> None:
    """The padded size of each slice; and of the entries off the diagonal, the largest distance
    from it, the least value and the greatest."""
    starts, columns, values = first_of(form.starts), first_of(form.columns), first_of(form.values)
    count, span, low, high = width(values), np.int64(0), math.inf, -math.inf
    first, last = share(sizes.size, member, members)
    for piece in range(first, last):
        longest = np.int64(0)
        for row in range(piece * count, min((piece + 1) * count, form.n)):
            length = np.int64(0)
            for k in range(np.int64(starts[row]), np.int64(starts[row + 1])):
                distance, value = abs(np.int64(columns[k]) - row), np.float64(values[k])
                length, span = length + (distance > 0), max(span, distance)
                low, high = (
                    min(low, value if distance else low),
                    max(high, value if distance else high),
                )
            longest = max(longest, length)
        sizes[piece] = longest * count
    found[member, 0], found[member, 1], found[member, 2] = span, low, high


@kernel
def fill_slices(form: Any, slices: Any, board: Any, member: int, members: int) -> None:
    starts, columns, values = first_of(form.starts), first_of(form.columns), first_of(form.values)
    offsets, entries = first_of(slices.offsets), first_of(slices.values)
    count, uniform = width(values), slices.values.size == 1
    first, last = share(slices.starts.size - 1, member, members)
    for piece in range(first, last):
        for lane in range(count):
            row, at, diagonal = piece * count + lane, slices.starts[piece] + lane, 0.0
            inside = row < form.n
            for k in range(np.int64(starts[row * inside]), np.int64(starts[(row + 1) * inside])):
                if np.int64(columns[k]) == row:
                    diagonal = np.float64(values[k])
                    continue
                offsets[at] = np.int64(columns[k]) - piece * count
                if not uniform:
                    entries[at] = values[k]
                at += count
            while at < slices.starts[piece + 1]:
                offsets[at] = lane * inside
                # With one value for all, the padding cannot be zero; the diagonal makes up for it.
                if uniform:
                    diagonal -= entries[0]
                else:
                    entries[at] = 0
                at += count
            if inside:
                slices.diagonal[row] = diagonal


@kernel
def rescale(form: Any, factors: Any, out: Any, board: Any, member: int, members: int) -> None:
    first, last = share(form.n, member, members)
    for row in range(first, last):
        for k in range(form.starts[row], form.starts[row + 1]):
            out[k] = form.values[k] * (factors[row] * factors[form.columns[k]])
