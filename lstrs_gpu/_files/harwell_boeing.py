"""Assembled Harwell-Boeing and Rutherford-Boeing files, symmetric ones included."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from . import limits, table

#: The third line of the header, and the start of the fourth.
TYPE_LINE = re.compile(
    r"^[ \t]*([rcpiq][suhzr][ae])((?:[ \t]+\d+){3,4})[ \t]*\n\s*\(", re.IGNORECASE | re.MULTILINE
)
_FORMAT = re.compile(
    r"\((?:([+-]?\d{1,2})P,?)?(\d{0,4})\(?([IEDFG])S?(\d{1,3})(?:\.(\d+))?[^()]*\)"
)
_BATCH = 4096
_MIRRORS = {"S": 1, "H": 1, "Z": -1, "U": 0, "R": 0}


class _Format(NamedTuple):
    scale: int
    per_line: int
    letter: str
    width: int
    decimals: int


def read(text: str) -> Any:
    found = TYPE_LINE.search(text)
    if found is None:
        raise ValueError("its header is cut short, or is not that of a Harwell-Boeing file")
    kind, first = found[1].upper(), text.count("\n", 0, found.start()) + 1
    if kind[0] == "C":
        raise ValueError("it is complex; only real data is supported")
    if kind[2] == "E" or kind[0] == "Q":
        raise ValueError(f"line {first}: type {kind} is unassembled, or has its values elsewhere")
    rows, columns, entries = map(int, found[2].split()[:3])
    limits.require_shape(rows, columns, entries)
    if columns + entries > len(text):
        raise ValueError(f"it is cut short: it cannot hold the {entries} entries declared")
    lines = _Lines(text, first)
    lines.take(1)
    (format_line,) = lines.take(1)
    formats = [
        _Format(int(scale or 0), int(count or 1), letter, int(width), int(decimals or 0))
        for scale, count, letter, width, decimals in _FORMAT.findall(
            "".join(format_line.upper().split())
        )
    ]
    if len(formats) < 2 + (kind[0] != "P") or not all(f.per_line and f.width for f in formats):
        raise ValueError(f"line {lines.number}: cannot read the formats {format_line.strip()!r}")
    lines.skip_right_hand_side_header()
    starts = lines.numbers(columns + 1, formats[0], "column pointers", whole=True) - 1
    if starts[0] != 0 or starts[-1] != entries or (np.diff(starts) < 0).any():
        raise ValueError(f"line {lines.number}: column pointers must rise from 1 to {entries + 1}")
    indices = lines.numbers(entries, formats[1], "row indices", whole=True) - 1
    if (wrong := np.flatnonzero((indices < 0) | (indices >= rows))).size:
        line = lines.number + int(wrong[0]) // formats[1].per_line
        raise ValueError(f"line {line}: a row index is out of range; it must be from 1 to {rows}")
    values = np.ones(entries) if kind[0] == "P" else lines.numbers(entries, formats[2], "values")
    del lines
    column_of = np.repeat(np.arange(columns), np.diff(starts))
    return limits.assemble(indices, column_of, values, (rows, columns), _MIRRORS[kind[1]])


class _Lines:
    """The lines that are not blank, handed out in blocks."""

    def __init__(self, text: str, first: int) -> None:
        """Begin at line number ``first``."""
        lines = text.split("\n")[first - 1 :]
        self._numbers = np.flatnonzero([bool(line.strip()) for line in lines])
        self._lines = [lines[i] for i in self._numbers.tolist()]
        self._first, self._next = first, 0
        self._ends_cleanly = not lines[-1].strip()
        #: The number of the last block's first line.
        self.number = first

    def take(self, count: int, what: str = "header") -> list[str]:
        block = self._lines[self._next : self._next + count]
        if len(block) < count:
            raise ValueError(f"it is cut short: it ends within the {what}")
        if block:
            self.number = self._first + int(self._numbers[self._next])
        self._next += count
        return block

    def skip_right_hand_side_header(self) -> None:
        if self._next < len(self._lines) and self._lines[self._next].strip()[0].upper() in "FM":
            self.take(1)

    def numbers(self, count: int, form: _Format, what: str, whole: bool = False) -> np.ndarray:
        """Read a few lines at a time, because a Python string for each number is large."""
        values, batch = np.empty(count, np.int64 if whole else np.float64), _BATCH * form.per_line
        start = self._next
        for first in range(0, count, batch):
            values[first : first + batch] = self._batch(
                min(batch, count - first), form, what, whole
            )
        if count:
            self._require_whole_last_line(self._lines[start : self._next], count, form, what)
            self.number = self._first + int(self._numbers[start])
        return values

    def _require_whole_last_line(
        self, block: list[str], count: int, form: _Format, what: str
    ) -> None:
        if self._next < len(self._lines) or self._ends_cleanly or len(block) < 2:
            return
        in_last = count - (len(block) - 1) * form.per_line
        if len(block[-1]) * form.per_line < len(block[0].rstrip()) * in_last:
            raise ValueError(f"it is cut short: it ends within the {what}")

    def _batch(self, count: int, form: _Format, what: str, whole: bool) -> np.ndarray:
        block = self.take(-(-count // form.per_line), what)
        tokens = " ".join(block).split()
        if len(tokens) != count or max(map(len, tokens), default=0) > form.width + 1:
            # Full fields run into each other, so cut them by their width.
            span = form.per_line * form.width
            joined = "".join(line[:span].ljust(span) for line in block)
            tokens = [joined[i * form.width : (i + 1) * form.width].strip() for i in range(count)]
        text = table.plain_exponents(" ".join(tokens))
        try:
            kind = int if whole else float
            values = np.fromiter(map(kind, text.split(" ")), np.int64 if whole else np.float64)
            if values.size != count or "_" in text or not np.isfinite(values).all():
                raise ValueError
        except (ValueError, OverflowError):
            raise ValueError(
                f"the {what} from line {self.number} on are not {count} finite numbers; "
                "is the file cut short?"
            ) from None
        return values if whole or form.letter == "I" else self._rescaled(values, text, form)

    def _rescaled(self, values: np.ndarray, text: str, form: _Format) -> np.ndarray:
        """Fortran reads a number without its point, or its exponent, in a way of its own."""
        if text.count(".") < values.size and form.decimals:
            pointless = np.array(["." not in token for token in text.split()])
            if (wrong := np.flatnonzero(pointless & (values != 0))).size:
                line = self.number + int(wrong[0]) // form.per_line
                raise ValueError(f"line {line}: a value without a decimal point is ambiguous")
        if form.scale:
            values[["e" not in token for token in text.lower().split()]] /= 10.0**form.scale
        return values
