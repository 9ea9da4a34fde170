"""A quick test that a large text holds nothing but plain numbers."""

from __future__ import annotations

import io
import mmap
import os
from concurrent.futures import ThreadPoolExecutor
from typing import BinaryIO

import numpy as np

_BLOCK = 1 << 21
# One word of bits from the block before, for the numbers that straddle two blocks.
_OVERLAP = 64


def count_plain_numbers(stream: BinaryIO, offset: int, real: bool) -> int | None:
    """How many numbers follow ``offset``; None if anything else does, or the last line is open."""
    if isinstance(stream, io.BytesIO):
        text = np.frombuffer(stream.getbuffer(), np.uint8)[offset:]
    else:
        text = np.frombuffer(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ), np.uint8)[
            offset:
        ]
    if not text.size or text[-1] != ord("\n"):
        return None

    def count(first: int) -> int | None:
        block = text[max(first - _OVERLAP, 0) : first + _BLOCK]
        if not first or block.size % 64:
            block = np.pad(block, (0 if first else _OVERLAP, -block.size % 64), constant_values=32)
        return _count(block, real)

    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        counts = list(pool.map(count, range(0, text.size, _BLOCK)))
    return None if None in counts else sum(filter(None, counts))


def _count(block: np.ndarray, real: bool) -> int | None:
    """Works with one bit for each byte, in each class of character."""
    flags, scratch = np.empty(block.size, bool), np.empty_like(block)

    def bits(test: np.ufunc, values: np.ndarray, other: int) -> np.ndarray:
        return np.packbits(test(values, other, out=flags), bitorder="little").view("<u8")

    filled, points = bits(np.greater, block, ord(" ")), bits(np.equal, block, ord("."))
    digits = bits(np.less, np.subtract(block, ord("0"), out=scratch), 10)
    letters = bits(np.equal, np.bitwise_or(block, 32, out=scratch), ord("e"))
    # "+" and "-" are 43 and 45.
    signs = bits(np.equal, np.bitwise_or(np.subtract(block, 43, out=scratch), 2, out=scratch), 2)
    faults = filled ^ (digits | signs | points | letters)
    # A sign may start a number, or follow its e.
    faults |= signs & _next(filled ^ letters)
    # A bit added after a point or an e is carried through the digits, and must not land on
    # another point.
    carried = _next(points | letters) + digits
    carried[1:] += carried[:-1] < digits[:-1]
    faults |= carried & points if real else points | letters
    if faults.any() or block.min() < ord("\t"):
        return None
    return int(np.bitwise_count(filled & ~_next(filled))[1:].sum())


def _next(bits: np.ndarray) -> np.ndarray:
    """The bits of the bytes that follow the marked ones."""
    moved = bits << 1
    moved[1:] |= bits[:-1] >> 63
    return moved
