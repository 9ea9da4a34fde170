"""Tables of numbers as people and spreadsheets write them."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Iterator

import numpy as np

_COMMENT = re.compile(r"[#%].*")
_PERCENTAGE = re.compile(r"\d%")
_BLANK = re.compile(r'^[ \t,;"]+$', re.MULTILINE)
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")
# Fortran drops the letter before an exponent of three digits.
_BARE_EXPONENT = re.compile(r"(\.\d+)([+-]\d{3})\b")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+|[+-]\d{3})?", re.ASCII)
_LIKE_A_NUMBER = re.compile(r"[+-]?([.,]?\d|(nan|inf|infinity|n/?a|null|none)$)", re.IGNORECASE)
_SPACED_THOUSANDS = re.compile(r"\d[\u00a0\u202f\u2009]\d{3}(?!\d)")
_ODD_SPACE = re.compile(r"[\u00a0\u202f\u2009\u3000\f\v]")
_GROUPED = re.compile(r"(?<![\d.,])[1-9]\d{0,2},\d{3}(?![\deE])")


def plain_exponents(text: str) -> str:
    if "d" in text or "D" in text:
        text = _FORTRAN.sub("e", text)
    return _BARE_EXPONENT.sub(r"\1e\2", text)


def numbered_lines(text: str, first: int = 1) -> Iterator[tuple[int, int, str]]:
    """The number, the offset and the text of each line."""
    start = 0
    while start < len(text):
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        yield first, start, text[start:end]
        first, start = first + 1, end + 1


def fields_of(line: str) -> list[str]:
    return re.findall(r'[^\s,;"]+', line)


def read_table(text: str, vector: bool = False) -> np.ndarray:
    """A text or CSV file. Lines above the numbers are its title and header."""
    _refuse_error_cells(text, 1)
    above: list[tuple[int, str]] = []
    for number, start, line in numbered_lines(text):
        fields = fields_of(_COMMENT.sub("", line))
        indexed = re.match(r'("")?[,;]', line) is not None
        if fields and all(map(_NUMBER.fullmatch, fields)) and not (indexed and _counts(fields)):
            table = parse_rows(text[start:], number, vector)
            return _without_labels(table, above)
        if fields:
            above.append((number, line))
    for number, line in above:
        _require_title(number, line)
    raise ValueError("it holds no row of numbers, and is in no format that we know")


def _counts(fields: list[str]) -> bool:
    return fields == [str(i) for i in range(len(fields))]


def _require_title(number: int, line: str) -> None:
    """A line that is mostly numbers is data with a fault, and must not be skipped."""
    fields = fields_of(line)
    numeric = [_LIKE_A_NUMBER.match(field) is not None for field in fields]
    if 2 * sum(numeric) > len(fields):
        culprit = next((field for field in fields if not _NUMBER.fullmatch(field)), fields[0])
        raise ValueError(f"line {number}: {culprit[:40]!r} is not a finite number")


def _without_labels(table: np.ndarray, above: list[tuple[int, str]]) -> np.ndarray:
    # pandas and R leave the header of their column of row numbers empty.
    if above and re.match(r'("")?[,;]', above[-1][1]) and table.shape[1] > 1:
        if np.array_equal(table[:, 0] - table[0, 0], np.arange(len(table))):
            return table[:, 1:]
        raise ValueError(f"line {above[-1][0]}: the first column has no header; is it data?")
    for number, line in above:
        fields = fields_of(line)
        if len(fields) == table.shape[1] and _LIKE_A_NUMBER.match(fields[0]):
            raise ValueError(f"line {number} is neither a header nor a row of finite numbers")
        if len(fields) >= table.shape[1]:
            _require_title(number, line)
    return table


def _fault_at(text: str, first: int, match: re.Match[str], cause: str) -> ValueError:
    line = first + text.count("\n", 0, match.start())
    return ValueError(f"line {line}: {cause}")


def _refuse_error_cells(text: str, first: int) -> None:
    """A spreadsheet's #N/A or #DIV/0! would otherwise pass for a comment."""
    if "#" in text and (match := re.search(r"#[A-Z/0]{3,}[!?]|#N/A", text)):
        raise _fault_at(text, first, match, f"{match[0]} is not a finite number")


def parse_rows(text: str, first: int, vector: bool = False) -> np.ndarray:
    """Rows of equal length; the first is line ``first``. ``vector``: a column is expected."""
    if "%" in text and (match := _PERCENTAGE.search(text)):
        raise _fault_at(text, first, match, "write percentages as plain numbers")
    _refuse_error_cells(text, first)
    if "#" in text or "%" in text:
        text = _COMMENT.sub("", text)
    if not text.isascii() and (match := _SPACED_THOUSANDS.search(text)):
        raise _fault_at(text, first, match, "remove the spaces that separate thousands")
    text = _BLANK.sub("", plain_exponents(_ODD_SPACE.sub(" ", text)))
    if not text.strip():
        return np.empty((0, 0))
    text, delimiter = _settle_commas(text, first, vector)
    text = text.replace('"', "")
    if delimiter:
        # Spreadsheets pad rows with empty cells.
        text = re.sub(f"(?<![ {delimiter}])[ {delimiter}]+$", "", text, flags=re.MULTILINE)
    try:
        stream = io.BytesIO(text.encode("ascii"))
        table = np.loadtxt(stream, delimiter=delimiter, comments=None, ndmin=2)
        if np.isfinite(table).all():
            return table
    except ValueError:
        pass
    raise _first_fault(text, first, delimiter)


def _settle_commas(text: str, first: int, vector: bool) -> tuple[str, str | None]:
    """The text with decimal points, and its delimiter; None stands for white space."""
    if "," not in text:
        return text, ";" if ";" in text else None
    if ";" in text:
        return _with_points(text, first, certain=True), ";"
    if quoted := re.search(r'"[+-]?\d*,\d[^",]*"', text):
        cells = re.sub(r'("[^"\n]*")|,', lambda match: match[1] or ";", text)
        return _with_points(cells, first, certain=not quoted), ";"
    if re.search(r"[\d.][ \t]+[-+\d.]", text) and not re.search(r",\s|\s,", text):
        return _with_points(text, first, certain=False), None
    # Lines such as 1,5 may be two columns, or one with a decimal comma.
    if re.search(r"\.|,\D|\D,|,.*,|[eE].*,", text):
        return text, ","
    rows = sum(1 for _ in re.finditer(r"\S+", text))
    if rows > 1 and (vector or text.count(",") < rows or re.search(r",0\d|-0,|,\d+[eE]", text)):
        return _with_points(text, first, certain=False), None
    if rows <= 2:
        return text, ","
    match = re.search(r"\S+", text)
    assert match is not None
    cause = (
        f"{match[0]!r} is ambiguous: the comma may be a decimal comma, or separate two columns; "
        "use a decimal point, or semicolons between columns"
    )
    raise _fault_at(text, first, match, cause)


def _with_points(text: str, first: int, certain: bool) -> str:
    if match := re.search(r"\.\d", text):
        cause = "it has decimal commas and points as well; remove any thousands separators"
        raise _fault_at(text, first, match, cause)
    grouped = [] if certain else list(_GROUPED.finditer(text))
    if grouped and len(grouped) == text.count(","):
        cause = f"{grouped[0][0]!r} is ambiguous: a decimal comma, or a thousands separator?"
        raise _fault_at(text, first, grouped[0], cause)
    return text.replace(",", ".")


def _first_fault(text: str, first: int, delimiter: str | None) -> ValueError:
    width = None
    for number, _, line in numbered_lines(text, first):
        fields = [field.strip() for field in line.split(delimiter)] if line.strip() else []
        for field in fields:
            if not (_NUMBER.fullmatch(field) and "," not in field and math.isfinite(float(field))):
                what = f"{field[:40]!r} is not a finite number" if field else "a cell is empty"
                return ValueError(f"line {number}: {what}")
        width = width or len(fields)
        if fields and len(fields) != width:
            return ValueError(
                f"line {number} has {len(fields)} numbers, but the lines before have {width}; "
                "is the file cut short?"
            )
    return ValueError("it holds characters that belong to no number")


def line_of_row(text: str, first: int, row: int) -> int:
    """The number of the line that became this row of ``parse_rows``."""
    for number, _, line in numbered_lines(text, first):
        row -= bool(fields_of(_COMMENT.sub("", line)))
        if row < 0:
            return number
    return first
