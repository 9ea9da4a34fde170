"""A quick proof that a large text holds nothing but plain numbers, so that SciPy may parse it.

It works with one bit for each byte, in each class of character. A marker stands at the start of
every line or number, and all markers walk through the grammar at once.
"""

from __future__ import annotations

import io
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

_BLOCK, _FULL = 1 << 20, np.uint64(2**64 - 1)


class _Bits:
    def __init__(self, block: np.ndarray) -> None:
        flags, scratch = np.empty(block.size // 64 * 64 + 64, bool), np.empty_like(block)

        def bits(
            test: np.ufunc, values: np.ndarray, other: int, beyond: bool = False
        ) -> np.ndarray:
            test(values, other, out=flags[: block.size])
            flags[block.size :] = beyond
            return np.packbits(flags, bitorder="little").view("<u8")

        def equal(character: str) -> np.ndarray:
            return bits(np.equal, block, ord(character), beyond=character == "\n")

        self.ends, self.points, self.blanks = equal("\n"), equal("."), equal(" ")
        self.digits = bits(np.less, np.subtract(block, ord("0"), out=scratch), 10)
        self.letters = bits(np.equal, np.bitwise_or(block, 32, out=scratch), ord("e"))
        # "+" and "-" are 43 and 45.
        np.bitwise_or(np.subtract(block, 43, out=scratch), 2, out=scratch)
        self.signs = bits(np.equal, scratch, 2)
        if (
            ~(self.ends | self.points | self.blanks | self.digits | self.letters | self.signs)
        ).any():
            self.blanks |= equal("\t") | (equal("\r") & _before(self.ends))
        # A run that fills a whole word would carry twice.
        self.faults = ((self.digits == _FULL) | (self.blanks == _FULL)).astype(np.uint64)

    def through(self, markers: np.ndarray, run: np.ndarray) -> np.ndarray:
        """Move each marker past a run: added to it, a bit is carried to its end."""
        if not (inside := markers & run).any():
            return markers
        sums = inside + run
        sums[1:] += sums[:-1] < run[:-1]
        sums |= markers
        return sums & ~run

    def whole_number(self, markers: np.ndarray) -> np.ndarray:
        self.faults |= markers & ~self.digits
        return self.through(markers, self.digits)

    def number(self, markers: np.ndarray) -> np.ndarray:
        markers = _past(markers, self.signs)
        self.faults |= markers & ~(self.digits | (self.points & _before(self.digits)))
        markers = self.through(markers, self.digits)
        markers = markers & ~self.points | self.through(_after(markers & self.points), self.digits)
        exponents = self.whole_number(_past(_after(markers & self.letters), self.signs))
        return markers & ~self.letters | exponents


def _after(bits: np.ndarray, first: int = 0) -> np.ndarray:
    moved = bits << 1
    moved[1:] |= bits[:-1] >> 63
    # In a worker thread, NumPy 2.1.0 does not cast a Python int to uint64.
    moved[0] |= np.uint64(first)
    return moved


def _before(bits: np.ndarray) -> np.ndarray:
    moved = bits >> 1
    moved[:-1] |= bits[1:] << 63
    return moved


def _past(markers: np.ndarray, optional: np.ndarray) -> np.ndarray:
    return markers ^ (found := markers & optional) | _after(found)


def _total(data: Any, offset: int, count: Callable[[_Bits], np.ndarray]) -> int | None:
    """The markers that ``count`` gives over blocks of whole lines; None after any fault."""
    text, cuts = np.frombuffer(data, np.uint8), [offset]
    while cuts[-1] < text.size:
        cuts.append(data.find(b"\n", cuts[-1] + _BLOCK) + 1 or text.size)

    def of_block(first: int, last: int) -> int:
        markers = count(bits := _Bits(text[first:last]))
        return -1 if bits.faults.any() else int(np.bitwise_count(markers).sum())

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        counts = list(pool.map(of_block, cuts, cuts[1:]))
    return None if -1 in counts else sum(counts)


def count_entries(data: Any, offset: int, indices: int, values: int, real: bool) -> int | None:
    """The lines from ``offset`` on, if each that is not blank has just these numbers."""

    def count(bits: _Bits) -> np.ndarray:
        lines = markers = bits.through(_after(bits.ends, 1), bits.blanks) & ~bits.ends
        for place in range(indices + values):
            if place < indices:
                markers = bits.whole_number(markers)
            else:
                markers = (
                    bits.number(markers) if real else bits.whole_number(_past(markers, bits.signs))
                )
            bits.faults |= markers & ~(bits.blanks | bits.ends)
            markers = bits.through(markers, bits.blanks)
        bits.faults |= markers & ~bits.ends
        return lines

    return _total(data, offset, count)


def plain_numbers(data: bytes, count: int) -> np.ndarray | None:
    """``count`` finite numbers between blanks and line ends; None if the text is anything else."""

    def starts(bits: _Bits) -> np.ndarray:
        gaps = bits.blanks | bits.ends
        markers = _after(gaps, 1) & ~gaps
        ends = bits.number(markers)
        bits.faults |= ends & ~gaps
        return markers

    if not count or _total(data, 0, starts) != count:
        return None
    lines = data.translate(bytes.maketrans(b" \t\r", b"\n\n\n"), b"+")
    return _parsed(b"".join([_banner(count, True), lines, b"\n"]))


def fortran_fields(fields: np.ndarray, real: bool, exponents: bool) -> np.ndarray | None:
    """One number from each run of bytes along the last axis; None if any is not plain.

    A real one must have its point, and with ``exponents`` that too, or Fortran would rescale it.
    """
    count, width = fields.size // fields.shape[-1], fields.shape[-1]
    stream, banner = io.BytesIO(), _banner(count, real)
    stream.write(banner)
    stream.seek(len(banner) + count * (width + 1) - 1)
    stream.write(b"\n")
    lines = np.frombuffer(stream.getbuffer(), np.uint8)[len(banner) :]
    lines = lines.reshape(*fields.shape[:-1], width + 1)
    lines[..., :-1].view(f"V{width}")[...] = fields.view(f"V{width}")
    lines[..., -1] = ord("\n")
    del lines
    data = stream.getvalue()
    if any(data.find(letter, len(banner)) >= 0 for letter in (b"D", b"d")):
        data = banner + data[len(banner) :].translate(bytes.maketrans(b"Dd", b"EE"))

    def counted(bits: _Bits) -> np.ndarray:
        starts = bits.through(_after(bits.ends, 1), bits.blanks) & ~bits.ends
        ends = bits.number(starts) if real else bits.whole_number(_past(starts, bits.signs))
        bits.faults |= bits.through(ends, bits.blanks) & ~bits.ends
        if exponents and np.bitwise_count(bits.letters).sum() < np.bitwise_count(starts).sum():
            bits.faults[0] = 1
        return bits.points if real else starts

    if _total(data, len(banner), counted) != count:
        return None
    found = _parsed(data)
    return _parsed(data.replace(b"+", b"")) if found is None else found


def _banner(count: int, real: bool) -> bytes:
    field = "real" if real else "integer"
    return f"%%MatrixMarket matrix array {field} general\n{count} 1\n".encode()


def _parsed(text: bytes) -> np.ndarray | None:
    import scipy.io

    try:
        values = scipy.io.mmread(io.BytesIO(text)).ravel()
    except (ValueError, OverflowError):
        return None
    return values if np.isfinite(values).all() else None
