"""The lines of a table: their cells, and what kind of thing each holds."""

from __future__ import annotations

import csv
import re
from typing import NamedTuple

from .rows import NUMBER, fields_of, without_comments

WHOLE = re.compile(r"-?\d+")
DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d|\d\d?/\d\d?/\d\d|\d\d?\.\d\d?\.\d{4}\b|\d\d?:\d\d")
#: What programs write for a missing value, and for nothing else. "Na" is sodium.
MISSING = re.compile(
    r"[+-]?(nan|inf|infinity)(\(.*\))?|(?!(?-i:Na))<?n[./]?a\.?>?|null|none|\?+|\.", re.IGNORECASE
)
#: A missing value to some, and a name, a unit or a rule to others.
MAYBE_MISSING = re.compile(r"nat|nil|missing|err(or)?|\*+[-+.\d]*|--?", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"[+-]?[.,]?\d")
_NOT_A_WORD = re.compile(r"(?<=[\d.])[eEdD](?=[+-]?\d)|\b[A-Z]{1,3}\$")
# How R and others print the number of a row.
_ROW_NUMBER = re.compile(r"\[\d+,?\]|\(\d+\)")


class Line(NamedTuple):
    number: int
    #: The offset in the file's text.
    start: int
    text: str


class Table(NamedTuple):
    """How a table's first lines are written."""

    #: The lines above the numbers, and the last of them with its cells. It may be a title.
    heading: list[Line]
    header: str
    names: list[str]
    #: A sample of the rows, as lines and as cells. Labels of text are cut off the cells.
    lines: list[Line]
    rows: list[list[str]]
    labelled: bool
    delimiter: str | None

    def in_style_of_pandas(self, skip: int = 0) -> bool:
        """pandas pads no cell, gives a point to every float, and writes it in the fewest digits."""
        columns = zip(*self.rows[skip:], strict=False)
        mixed = any(len({not WHOLE.fullmatch(cell) for cell in column}) > 1 for column in columns)
        floats = re.findall(r"\d+\.\d{15,}", text := "\n".join(line.text for line in self.lines))
        long = any(cell == f"{float(cell):.17g}" != repr(float(cell)) for cell in floats)
        return not (mixed or long or re.search(r"(?m)^ |  |[,;] ", text))

    def writes_whole_floats(self) -> bool:
        """Whether a 2.0 shows that the file's writer would not have written a float as 2."""
        return any(re.fullmatch(r"-?\d+[.,]0", cell) for row in self.rows for cell in row)


def delimiter_of(line: str) -> str | None:
    """None stands for blanks."""
    if quoted := re.match(r'"[^"]*"([,;\t ])', line):
        return quoted[1].strip(" ") or None
    bare = re.sub(r'"[^"]*"', "", line)
    blanks_between = re.search(r"\w +[-+.\d]", bare.strip()) and ", " not in bare
    if "," in bare and ";" not in bare and blanks_between:
        return "," if re.search(r"\.\d|,-", bare) and "\t" not in bare else None
    return next((mark for mark in ";\t," if mark in bare), None)


def split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]


def is_numbers(line: str) -> bool:
    return bool(fields := fields_of(line)) and all(map(NUMBER.fullmatch, fields))


def without_remark(line: str) -> str:
    """A comment fills its line or follows a row. In a name, as in "RH (%)", # and % are letters."""
    if (bare := without_comments(line)) == line or re.match(r'[\s"]*[#%]', line):
        return bare
    return bare if (is_numbers(bare) or first_cell(bare)) and not first_cell(line) else line


def has_letters(text: str) -> bool:
    """Apart from those of an exponent or a currency."""
    return re.search(r"[^\W\d_]", _NOT_A_WORD.sub("", text)) is not None


def is_value(cell: str) -> bool:
    """A number, or a marked one such as 1.5x, (1.25), <0.01 or $5."""
    marked = re.search(r"\d", cell) and not has_letters(cell)
    return bool(marked or _STARTS_AS_NUMBER.match(cell))


def is_gap(cell: str) -> bool:
    return bool(MISSING.fullmatch(cell) or MAYBE_MISSING.fullmatch(cell))


def counts(cells: list[str], first: int = 0) -> bool:
    return cells == [str(i) for i in range(first, first + len(cells))]


def first_cell_pattern(delimiter: str | None) -> str:
    if delimiter is None:
        return r' *("[^"\n]*"|[^\s"]+)[ \t]+'
    return rf' *("[^"\n]*"|[^"\n{delimiter}]*){delimiter}'


def first_cell(line: str) -> str | None:
    """The first cell with its quotes, if nothing but numbers comes after it."""
    found = re.match(first_cell_pattern(delimiter_of(line)), line)
    return found[1].strip() if found and is_numbers(line[found.end() :]) else None


def are_labelled(lines: list[str]) -> bool:
    """Among labels that are plainly such, one like 3M or NA is a label too."""
    plain = list(map(has_label, lines))
    others = (line for line, is_plain in zip(lines, plain, strict=True) if not is_plain)
    return 2 * sum(plain) > len(lines) and all(
        first_cell(line) and not is_numbers(line) for line in others
    )


def has_label(line: str) -> bool:
    """Whether the first cell is text or a date, or alone is quoted."""
    cell = first_cell(line) or ""
    text = cell.strip('"')
    if text and cell != text and line.count('"') == 2:
        # Spreadsheets quote a number that has a decimal comma.
        return "," not in text or not NUMBER.fullmatch(text)
    worded = text and not (is_gap(text) or is_value(text))
    return bool(worded or DATE.match(text) or _ROW_NUMBER.fullmatch(text))
