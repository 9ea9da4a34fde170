"""Assembled Harwell-Boeing and Rutherford-Boeing files, symmetric ones included."""

from __future__ import annotations

import math
import re
from typing import Any, NamedTuple

import numpy as np

from . import limits, screen
from .rows import plain_exponents

#: The third line of the header, and the start of the fourth.
TYPE_LINE = re.compile(
    r"^[ \t]*([rcpiq][suhzr][ae])((?:[ \t]+\d+){3,4})[ \t]*\n\s*\(", re.IGNORECASE | re.MULTILINE
)
_FORMAT = re.compile(
    r"\((?:([+-]?\d{1,2})P,?)?(\d{0,4})\(?([IEDFG])S?(\d{1,3})(?:\.(\d+))?[^()]*\)"
)
# Fortran ignores blanks in an exponent, and its old compilers wrote one for the plus.
_EXPONENT_BLANKS = re.compile(r"([\d.][DdEe][+-]?)( {1,2})(?=\d)")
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
        raise ValueError("it is complex, which in this format is not read; use Matrix Market")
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


def _is_number(token: str, whole: bool) -> bool:
    if whole:
        return re.fullmatch(r"[+-]?[0-9]{1,18}", token) is not None
    try:
        return "_" not in token and math.isfinite(float(plain_exponents(token)))
    except ValueError:
        return False


class _Lines:
    """The lines that are not blank, handed out in blocks."""

    def __init__(self, text: str, first: int) -> None:
        """Begin at line number ``first``."""
        self._text, self._at = text, 0
        for _ in range(first - 1):
            self._at = text.index("\n", self._at) + 1
        #: The number of the next line, and that of the last block's first line.
        self._next = self.number = first

    def take(self, count: int, what: str = "header") -> list[str]:
        block: list[str] = []
        while len(block) < count:
            if self._at >= len(self._text):
                raise ValueError(f"it is cut short: it ends within the {what}")
            end = self._text.find("\n", self._at) + 1 or len(self._text) + 1
            if (line := self._text[self._at : end - 1]).strip():
                self.number = self.number if block else self._next
                block.append(line)
            self._at, self._next = end, self._next + 1
        return block

    def skip_right_hand_side_header(self) -> None:
        if self._text[self._at : self._at + 4096].lstrip()[:1].upper() in ("F", "M"):
            self.take(1)

    def numbers(self, count: int, form: _Format, what: str, whole: bool = False) -> np.ndarray:
        """Read a few lines at a time, because a Python string for each number is large."""
        values, batch = np.empty(count, np.int64 if whole else np.float64), _BATCH * form.per_line
        start, number = self._at, self._next
        done = self._regular_lines(values, form, whole) if count > batch else 0
        for first in range(done, count, batch):
            size = min(batch, count - first)
            values[first : first + batch] = self._batch(size, form, what, whole)
            number = number if first else self.number
        if self._at > len(self._text) and count > form.per_line:
            # The file has no last line end, so that line may have been cut.
            top = self._text[start : start + 4096].lstrip("\n").partition("\n")[0].rstrip()
            last, in_last = self._text.rpartition("\n")[2], (count - 1) % form.per_line + 1
            if len(last) * form.per_line < len(top) * in_last:
                raise ValueError(f"it is cut short: it ends within the {what}")
        self.number = number
        return values

    def _regular_lines(self, values: np.ndarray, form: _Format, whole: bool) -> int:
        """Fill in, by SciPy's parser, all but the last line if they are plain and equally long."""
        lines, length = (
            (values.size - 1) // form.per_line,
            self._text.find("\n", self._at) + 1 - self._at,
        )
        count, text = (
            lines * form.per_line,
            self._text[self._at : self._at + lines * max(length, 0)],
        )
        if (
            length <= form.per_line
            or len(text) < lines * length
            or text[length - 1 :: length].strip("\n")
        ):
            return 0
        # Full fields run into each other, so cut them by their width. SciPy writes narrower ones.
        width = min(form.width, (length - 1) // form.per_line)
        cells = np.frombuffer(text.encode("ascii", "replace"), np.uint8).reshape(lines, length)
        fields = cells[:, : form.per_line * width].reshape(lines, form.per_line, width)
        if width < form.width and (
            length - 1 > form.per_line * width or (fields[:, 1:, 0] != ord(" ")).any()
        ):
            return 0
        real = not (whole or form.letter == "I")
        if (found := screen.fortran_fields(fields, real, exponents=bool(form.scale))) is None:
            return 0
        values[:count] = found
        self._at, self._next = self._at + lines * length, self._next + lines
        return count

    def _batch(self, count: int, form: _Format, what: str, whole: bool) -> np.ndarray:
        block = self.take(-(-count // form.per_line), what)
        if not whole:
            block = [_EXPONENT_BLANKS.sub(lambda m: m[1] + "0" * len(m[2]), row) for row in block]
        tokens = " ".join(block).split()
        if len(tokens) != count or max(map(len, tokens), default=0) > form.width + 1:
            # Full fields run into each other, so cut them by their width.
            span = form.per_line * form.width
            joined = "".join(line[:span].ljust(span) for line in block)
            tokens = [joined[i * form.width : (i + 1) * form.width].strip() for i in range(count)]
        text = plain_exponents(" ".join(tokens))
        try:
            kind = int if whole else float
            values = np.fromiter(map(kind, text.split(" ")), np.int64 if whole else np.float64)
            if values.size != count or "_" in text or not np.isfinite(values).all():
                raise ValueError
        except (ValueError, OverflowError):
            raise self._fault(tokens, form, what, whole) from None
        return values if whole or form.letter == "I" else self._rescaled(values, text, form)

    def _fault(self, tokens: list[str], form: _Format, what: str, whole: bool) -> ValueError:
        """Names the first field that holds no number."""
        place = next((i for i, token in enumerate(tokens) if not _is_number(token, whole)), 0)
        token, row = tokens[place], place // form.per_line
        in_last_line = row == (len(tokens) - 1) // form.per_line
        at_end = in_last_line and not self._text[self._at :].strip()
        if at_end and (not token or self._at > len(self._text)):
            return ValueError(f"it is cut short: it ends within the {what}")
        kind = "whole" if whole else "finite"
        cause = f"{token!r} is not a {kind} number" if token else "a field is empty"
        return ValueError(
            f"line {self.number + row}: {cause}, where the header promises {what} "
            f"in {form.per_line} fields of {form.width} characters"
        )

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
