"""Rows of numbers as people and spreadsheets write them."""

from __future__ import annotations

import cmath
import io
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from . import screen
from .options import Options, Verdict

_COMMENT = re.compile(r"#.*|(?<!\d)%.*")
# From this length on, a text is worth trying on SciPy's parser.
_LONG = 1 << 16
_BLANK = re.compile(r'^[ \t,;"]+$', re.MULTILINE)
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")
# Fortran drops the letter before an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(\.\d+)([+-]\d{3})(?![\w.])")
# Old Fortran writes a blank for the plus of an exponent.
_BLANK_SIGN = re.compile(r"(\.\d*[DdEe]) (?=\d{2,3}(?![\d.]))")
_REAL = r"(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]?\d+|[+-]\d{3})?"
_PART = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"
NUMBER = re.compile(rf"[+-]?{_REAL}(?:[+-]{_PART}j)?", re.ASCII)
_COMPLEX = re.compile(rf"\(?(?<![\w.])(-?{_PART}(?:[+-]| [+-] ))?(-?{_PART})[ij]\b\)?")
_SPACED_THOUSANDS = re.compile(r"\d[\u00a0\u202f\u2009]\d{3}(?!\d)")
_ODD_SPACE = re.compile(r"[\u00a0\u202f\u2009\u3000\f\v]")
TWO_WAYS = "is ambiguous: one column with a decimal comma, or two"
_GROUPED = re.compile(r"(?<![\d.,])[1-9]\d{0,2},\d{3}(?![\deE])")


def signed_exponents(text: str) -> str:
    may_have = any(letter in text and f"{letter} " in text for letter in "DdEe")
    return _BLANK_SIGN.sub(r"\1+", text) if may_have else text


def plain_exponents(text: str) -> str:
    text = _FORTRAN.sub("e", text) if "d" in text or "D" in text else text
    return _BARE_EXPONENT.sub(r"\1e\2", text)


def plain_complex(text: str) -> str:
    """With 1+2j for NumPy's (1+2j) and MATLAB's 1 + 2i. Only beside those is 2j a number too."""
    if not re.search(rf"\d ?[+-] ?-?{_PART}[ij]\b", text[:_LONG]):
        return text
    return _COMPLEX.sub(
        lambda z: f"{z[1] or '0+'}{z[2]}j".replace(" ", "").replace("+-", "-"), text
    )


def numbered_lines(text: str, first: int = 1) -> Iterator[tuple[int, int, str]]:
    """The number, the offset and the text of each line."""
    for number, line in enumerate(re.finditer(r"(?m)^.*", text), first):
        yield number, line.start(), line[0]


def fields_of(line: str) -> list[str]:
    return re.findall(r'[^\s,;"]+', line)


def without_comments(text: str) -> str:
    return _COMMENT.sub("", text) if "#" in text or "%" in text else text


def _fault_at(text: str, first: int, match: re.Match[str], cause: str) -> ValueError:
    line = first + text.count("\n", 0, match.start())
    return ValueError(f"line {line}: {cause}")


def refuse_error_cells(text: str, first: int) -> None:
    """A spreadsheet's #N/A or #DIV/0! would otherwise pass for a comment."""
    if "#" in text and (match := re.search(r"#[A-Z/0]{3,}[!?]|#N/A", text)):
        raise _fault_at(text, first, match, f"{match[0]} is not a finite number")


def _plain_rows(text: str, options: Options) -> np.ndarray | None:
    """A regular table with one separator between its numbers and nothing else."""
    delimiter = next((mark for mark in ",;\t " if mark in text[:_LONG]), " ")
    doubtful = delimiter == "," and options.decimal != "." and "." not in text[:_LONG]
    if doubtful or options.decimal == "," or not text.isascii():
        return None
    data = text.encode("ascii")
    layout = data.translate(None, b"0123456789+-.eE").rstrip(b"\n") + b"\n"
    width = layout.index(b"\n") + 1
    row = delimiter.encode() * (width - 1) + b"\n"
    count = data.count(b"\n") + (not data.endswith(b"\n"))
    if (width > 1 and layout != row * count) or (width == 1 and layout != row):
        return None
    spaced = data if width == 1 else data.replace(delimiter.encode(), b" ")
    values = screen.plain_numbers(spaced, count * width)
    return None if values is None else values.reshape(count, width)


def parse_rows(text: str, first: int, options: Options, kind: type = float) -> np.ndarray:
    """Rows of equal length, of which the first is line ``first``."""
    if len(text) >= _LONG and (table := _plain_rows(text, options)) is not None:
        return table
    refuse_error_cells(text, first)
    text = without_comments(text)
    if "%" in text and (match := re.search(r"\d%", text)):
        raise _fault_at(text, first, match, "write percentages as plain numbers")
    if not text.isascii() and (match := _SPACED_THOUSANDS.search(text)):
        raise _fault_at(text, first, match, "remove the spaces that separate thousands")
    text = _BLANK.sub("", plain_exponents(signed_exponents(_ODD_SPACE.sub(" ", text))))
    if not text.strip():
        return np.empty((0, 0))
    text, delimiter = _settle_commas(text, first, options)
    text = padded = text.replace('"', "")
    if delimiter:
        # Spreadsheets pad rows with empty cells.
        text = re.sub(f"(?<![ {delimiter}])[ {delimiter}]+$", "", text, flags=re.MULTILINE)
    with suppress(ValueError):
        stream = io.BytesIO(text.encode("ascii"))
        table = np.loadtxt(stream, kind, delimiter=delimiter, comments=None, ndmin=2)
        if np.isfinite(table).all():
            return table
    raise _first_fault(padded, first, delimiter, kind)


def _settle_commas(text: str, first: int, options: Options) -> tuple[str, str | None]:
    """The text with decimal points, and its delimiter; None stands for white space."""
    if "," not in text:
        return text, ";" if ";" in text else None
    if options.decimal == ".":
        return text, ";" if ";" in text else ","
    told, hint = options.decimal == ",", options.hint("decimal")
    if ";" in text:
        return _with_points(text, first, None), ";"
    if re.search(r'"[+-]?\d*,\d[^",]*"', text):
        cells = re.sub(r'("[^"\n]*")|,', lambda match: match[1] or ";", text)
        return _with_points(cells, first, None if told else hint), ";"
    if told or (re.search(r"[\d.][ \t]+[-+\d.]", text) and not re.search(r",\s|\s,", text)):
        return _with_points(text, first, None if told else hint), None
    # Lines such as 1,5 may be two columns, or one with a decimal comma.
    if re.search(r"\.|,\D|\D,|,.*,|[eE].*,", text):
        return text, ","
    rows = sum(1 for _ in re.finditer(r"\S+", text))
    if rows > 1 and (text.count(",") < rows or re.search(r",0\d|-0,|,\d+[eE]", text)):
        return _with_points(text, first, hint), None
    line, cell = line_of_row(text, first, 0), text.split(maxsplit=1)[0]
    # pandas writes a vector of whole numbers beside its index in just this way.
    if rows > 1 and options.vector:
        options.doubt(line, f"{cell!r} {TWO_WAYS}; one is the default here", "decimal", ".")
        return _with_points(text, first, hint), None
    verdict = Verdict.UNDECIDED if rows > 2 else Verdict.DATA
    cause = TWO_WAYS + "; two is the default here" * (rows <= 2)
    options.doubt(line, f"{cell!r} {cause}", "decimal", ",", verdict)
    return text, ","


def _with_points(text: str, first: int, hint: str | None) -> str:
    """Without a ``hint``, the commas are certain to be decimal ones."""
    if match := re.search(r"\.\d", text):
        cause = "it has decimal commas and points as well; remove any thousands separators"
        raise _fault_at(text, first, match, cause)
    grouped = [] if hint is None else list(_GROUPED.finditer(text))
    if grouped and len(grouped) == text.count(","):
        cause = f"{grouped[0][0]!r} is ambiguous: a decimal comma, or a thousands separator?"
        raise _fault_at(text, first, grouped[0], f"{cause} For the first, {hint}")
    return text.replace(",", ".")


def _first_fault(text: str, first: int, delimiter: str | None, kind: type) -> ValueError:
    width, first_row, first_cells = 0, first, 0
    for number, start, line in numbered_lines(text, first):
        fields = [field.strip() for field in line.split(delimiter)] if line.strip() else []
        cells = len(fields)
        while fields and not fields[-1]:
            fields.pop()
        for field in fields:
            plain = NUMBER.fullmatch(field) and not re.search(
                "[,j]" if kind is float else ",", field
            )
            if not (plain and cmath.isfinite(complex(field))):
                what = f"{field[:40]!r} is not a finite number" if field else "a cell is empty"
                return ValueError(f"line {number}: {what}")
        if not width:
            width, first_row, first_cells = len(fields), number, cells
        if fields and len(fields) != width:
            if cells == first_cells:
                shorter = number if len(fields) < width else first_row
                return ValueError(f"line {shorter}: a cell is empty")
            cause = f"line {number} has {len(fields)} numbers, but the lines before have {width}"
            ends_early = len(fields) < width and not text[start + len(line) :].strip()
            return ValueError(cause + "; is the file cut short?" * ends_early)
    return ValueError("it holds characters that belong to no number")


def line_of_row(text: str, first: int, row: int) -> int:
    """The number of the line that became this row of ``parse_rows``."""
    return first + text.count("\n", 0, offset_of_row(text, row))


def offset_of_row(text: str, row: int) -> int:
    """Where this row of ``parse_rows`` begins, or the text's length if there are fewer."""
    starts = (start for _, start, line in numbered_lines(text) if fields_of(without_comments(line)))
    return next(itertools.islice(starts, row, None), len(text))
