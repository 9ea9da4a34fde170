"""Text and CSV files: telling titles, headers and row labels from the numbers."""

from __future__ import annotations

import csv
import dataclasses
import itertools
import re
from typing import NamedTuple

import numpy as np

from . import rows
from .options import Ambiguous, Options
from .rows import NUMBER, fields_of, numbered_lines

_MISSING = re.compile(
    r"[+-]?(nan|inf|infinity)(\(.*\))?|<?n[./]?a\.?>?|nat|null|none|nil|missing|err(or)?|[*?]+.*|--?|\.",
    re.IGNORECASE,
)
_LIKE_A_NUMBER = re.compile(r"[+-]?[.,]?\d")
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?/\d\d?/\d\d|\d\d?:\d\d")
_WHOLE = re.compile(r"-?\d+")
_INDEX_NAMES = re.compile(r"id|index|idx|row|X|Unnamed: 0", re.IGNORECASE)
# The rows by which the style of a file's numbers is judged.
_SAMPLE = 200


class _Line(NamedTuple):
    number: int
    start: int
    text: str


def read_table(text: str, options: Options) -> np.ndarray:
    if "|" in text[:4096] and ";" not in text:
        text = text.replace("|", ";")
    rows.refuse_error_cells(text, 1)
    lines = (_Line(n, at, rows.without_comments(line)) for n, at, line in numbered_lines(text))
    filled, above = (line for line in lines if fields_of(line.text)), list[_Line]()
    head = list(itertools.islice(filled, 1000))
    while head and not _begins_data(head, above, options):
        above.append(head.pop(0))
        head += itertools.islice(filled, 1)
    if not head:
        for line in above:
            _require_title(line, len(fields_of(line.text)), None)
        raise ValueError("it holds no row of numbers, and is in no format that we know")
    return _Table(text, above, head[:_SAMPLE], options).read()


def _delimiter(line: str) -> str | None:
    if quoted := re.match(r'"[^"]*"([,;\t ])', line):
        return quoted[1].strip(" ") or None
    bare = re.sub(r'"[^"]*"', "", line)
    if (
        "," in bare
        and ";" not in bare
        and re.search(r"\w +[-+.\d]", bare.strip())
        and ", " not in bare
    ):
        return "," if re.search(r"\.\d|,-", bare) and "\t" not in bare else None
    return next((mark for mark in ";\t," if mark in bare), None)


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip("\"'") for cell in re.findall(r'"[^"]*"|\S+', line)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]


def _label(line: str) -> re.Match[str] | None:
    """A first cell that is text, or alone is quoted, with nothing but numbers after it."""
    delimiter = _delimiter(line)
    found = re.match(_label_pattern(delimiter), line)
    if found is None or not _is_numbers(line[found.end() :]):
        return None
    cell = found[1].strip()
    if cell.startswith('"') and cell != '""' and '"' not in line[found.end() :]:
        return found
    cell = cell.strip('"')
    faulty = _MISSING.fullmatch(cell) or (_LIKE_A_NUMBER.match(cell) and not _DATE.match(cell))
    return found if cell and not faulty else None


def _label_pattern(delimiter: str | None) -> str:
    if delimiter is None:
        return r' *("[^"\n]*"|[^\s"]+)[ \t]+'
    return rf' *("[^"\n]*"|[^"\n{delimiter}]*){delimiter}'


def _is_numbers(line: str) -> bool:
    return bool(fields := fields_of(line)) and all(map(NUMBER.fullmatch, fields))


def _begins_data(head: list[_Line], above: list[_Line], options: Options) -> bool:
    line = head[0].text
    if options.header and not above:
        return False
    if _is_numbers(line) and not _label(line):
        return options.header is False or not _is_numeric_header(head)
    if options.labels is False:
        return _is_numbers(line)
    if options.labels:
        found = re.match(_label_pattern(_delimiter(line)), line)
        return found is not None and _is_numbers(line[found.end() :])
    # A title may end in numbers too, so labels must go on, or have a header.
    labelled = [_label(other.text) for other in head[:_SAMPLE]]
    return all(labelled) and (len(labelled) > 1 or bool(above) or line.startswith('"'))


def _is_numeric_header(head: list[_Line]) -> bool:
    """pandas names columns by whole numbers, and leaves the cell above its index empty."""
    line, below = head[0].text, [other.text for other in head[1:_SAMPLE]]
    names = fields_of(line)
    if not (below and re.match(r'("")?[,;\t ]', line) and all(map(_WHOLE.fullmatch, names))):
        return False
    delimiter = _delimiter(line)
    cells = [_cells(other, delimiter) for other in below]
    if any(len(row) != len(names) + 1 for row in cells):
        return False
    firsts = [row[0] for row in cells]
    return _counts(names) or _counts(firsts) or all(map(_label, below))


def _counts(cells: list[str], first: int = 0) -> bool:
    return cells == [str(i) for i in range(first, first + len(cells))]


def _require_title(line: _Line, width: int, delimiter: str | None, hint: str = "") -> None:
    """A line that could be a row of data with a fault in it must not be skipped."""
    fields, cells = fields_of(line.text), _cells(line.text, delimiter)
    numeric = [bool(_LIKE_A_NUMBER.match(field) or _MISSING.fullmatch(field)) for field in fields]
    ruler = len(line.text.strip()) > 24 and len(set(line.text.strip())) == 1
    banner = line.text.lstrip().startswith("*") and re.search(r"[^\W\d]{3}", line.text)
    if ruler or banner or _DATE.match(line.text):
        return
    holds_a_number = any(NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell) for cell in cells)
    mostly = len(fields) >= width and 2 * sum(numeric) > len(fields)
    if all(numeric) or mostly or (len(cells) == width and (holds_a_number or numeric[0])):
        culprit = next((field for field in fields if not NUMBER.fullmatch(field)), fields[0])
        raise Ambiguous(f"line {line.number}: {culprit[:40]!r} is not a finite number{hint}")


class _Table:
    def __init__(self, text: str, above: list[_Line], head: list[_Line], options: Options) -> None:
        self.text, self.above, self.head, self.options = text, above, head, options
        self.header = above[-1] if above else None
        self.delimiter = _delimiter(head[0].text)

    def read(self) -> np.ndarray:
        options, first = self.options, self.head[0]
        named = options.labels is not False and _label(first.text) is not None
        # From just below the header, so that an empty first row is seen.
        begin = self.text.find("\n", self.header.start) + 1 if self.header else 0
        body, number = self.text[begin:], self.header.number + 1 if self.header else 1
        if options.labels or named:
            pattern = re.compile("^" + _label_pattern(self.delimiter), re.MULTILINE)
            body = pattern.sub("", body)
            options = dataclasses.replace(options, decimal=options.decimal or self._decimal_mark())
        elif options.decimal is None and self._header_shows_commas():
            options = dataclasses.replace(options, decimal=".")
        table = rows.parse_rows(body, number, options)
        self._require_no_empty_row(body, number, table.shape[1])
        width = table.shape[1] + bool(options.labels or named)
        names = _cells(self.header.text, self.delimiter) if self.header else []
        indexed = not (options.labels or named) and self._has_index(table, names)
        for line in self.above:
            vouched = line is self.header and (options.header or indexed or named)
            if not vouched:
                hint = f"; if the line is a header, {options.hint('header')}"
                _require_title(line, width, self.delimiter, hint)
        if options.header is None and self.header is None:
            self._require_no_numbered_header(table)
        return table[:, 1:] if indexed else table

    def _decimal_mark(self) -> str | None:
        """What a comma means, now that the labels have shown what separates the cells."""
        in_cells = any("," in cell for row in self._sample() for cell in row[1:])
        return "," if in_cells else "." if self.delimiter == "," else None

    def _header_shows_commas(self) -> bool:
        header = self.header.text if self.header else ""
        every_row = all(line.text.count(",") == header.count(",") for line in self.head)
        return self.delimiter == "," and every_row and ", " not in header

    def _sample(self, skip: int = 0) -> list[list[str]]:
        return [_cells(line.text, self.delimiter) for line in self.head[skip:]]

    def _could_be_from_pandas(self, skip: int = 0) -> bool:
        """pandas pads no cell, writes no comment, and gives a point to every float in a column."""
        lines = [line.text for line in self.head]
        if any(re.search(r"^ |  |[,;] ", line) for line in lines) or "#" in self.text[:4096]:
            return False
        for column in zip(*self._sample(skip), strict=False):
            wholes = sum(map(bool, map(_WHOLE.fullmatch, column)))
            if 0 < wholes < len(column) or any(map(_has_seventeen_digits, column)):
                return False
        return True

    def _has_index(self, table: np.ndarray, names: list[str]) -> bool:
        """Whether a first column of whole numbers only names the rows."""
        options, width = self.options, table.shape[1]
        firsts = [row[0] for row in self._sample()]
        if options.labels is False or options.triplets is not None or width < 2:
            return False
        if len(names) == width and not names[0] and any(names):
            return True
        if not all(map(_WHOLE.fullmatch, firsts)):
            return False
        counting = np.array_equal(table[:, 0] - table[0, 0], np.arange(len(table)))
        from_zero, from_one = (counting and table[0, 0] == start for start in (0, 1))
        if len(names) == width - 1:
            # R names no column above its row names, but a title may have as many words.
            assert self.header is not None
            made = self.header.text.startswith(('"', " ", "V1")) or _counts(names)
            if made or ((from_zero or from_one) and len(table) > 3):
                return True
            like_names = all(re.fullmatch(r"\w|\w*\d", name) for name in names)
            apart = like_names or self.delimiter or (table[:, 1:] % 1).any()
            distinct = np.unique(table[:, 0]).size == len(table) and table[:, 0].min() >= 0
            doubtful = bool(distinct and (apart or (np.diff(table[:, 0]) > 0).all()))
        else:
            suggestive = len(names) == width and _INDEX_NAMES.fullmatch(names[0]) is not None
            numbered = from_zero and (len(table) > 1 or not _WHOLE.fullmatch(self._sample()[0][-1]))
            doubtful = suggestive or (numbered and self._could_be_from_pandas())
        if doubtful and not _is_symmetric(table):
            cause = "the first column may be data, or only number the rows"
            raise Ambiguous(
                f"line {self.head[0].number}: {cause}; {options.hint('labels')}", "labels"
            )
        return False

    def _require_no_numbered_header(self, table: np.ndarray) -> None:
        numbered = len(table) > 1 and _counts(self._sample()[0])
        if numbered and self._could_be_from_pandas(1) and not _is_symmetric(table):
            cause = (
                f"{self.head[0].text[:20]!r} may be data, or the names that pandas gives columns"
            )
            hint = self.options.hint("header")
            raise Ambiguous(f"line {self.head[0].number}: {cause}; {hint}", "header")

    def _require_no_empty_row(self, body: str, first: int, width: int) -> None:
        """Spreadsheets leave blank rows, but in pandas such a row is one of missing values."""
        empty = '""' if width == 1 else (self.delimiter or " ") * (width - 1)
        if self.options.skip_empty or (at := f"\n{body[: 1 << 12]}".find(f"\n{empty}\n")) < 0:
            at = -1 if self.options.skip_empty else body.find(f"\n{empty}\n") + 1 or -1
        floats = not any(map(_WHOLE.fullmatch, self._sample(len(self.head) > 1)[0]))
        if at >= 0 and (width == 1 or (floats and self._could_be_from_pandas(1))):
            line = first + body.count("\n", 0, at)
            raise ValueError(
                f"line {line}: the row's values are missing; {self.options.hint('skip_empty')}"
            )


def _has_seventeen_digits(cell: str) -> bool:
    """As C's %.17g writes a float, where Python would write it shorter."""
    try:
        return cell == f"{float(cell):.17g}" != repr(float(cell)) and not _WHOLE.fullmatch(cell)
    except ValueError:
        return False


def _is_symmetric(table: np.ndarray) -> bool:
    return len(table) > 1 and np.array_equal(table, table.T)
