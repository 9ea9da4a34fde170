"""Text and CSV files: telling titles, headers and row labels from the numbers.

Numbers are data unless the file shows otherwise. Where it could mean two things, every number is
kept and a doubt is noted. docs/files.md lists the rules.
"""

from __future__ import annotations

import dataclasses
import itertools
import re

import numpy as np

from . import cells, heading, rows
from .cells import WHOLE, Line
from .options import Options

_INDEX_NAMES = re.compile(r"id|index|idx|row|X|Unnamed: 0", re.IGNORECASE)
# The rows by which the style of a file's numbers is judged.
_SAMPLE = 200
# Fewer whole numbers than these count up too often by chance.
_FEWEST_COUNTED_ROWS, _FEWEST_COUNTED_COLUMNS = 4, 3


def read_table(text: str, options: Options) -> np.ndarray:
    if "|" in text[:4096] and ";" not in text:
        text = text.replace("|", ";")
    rows.refuse_error_cells(text, 1)
    lines = (
        Line(number, start, rows.signed_exponents(rows.without_comments(line)))
        for number, start, line in rows.numbered_lines(text)
    )
    filled, above = (line for line in lines if rows.fields_of(line.text)), list[Line]()
    head = list(itertools.islice(filled, _SAMPLE))
    while head and not _begins_data(head, above, options):
        above.append(head.pop(0))
        head += itertools.islice(filled, 1)
    if not head:
        heading.check(above, 0, None, options, has_header=False)
        raise ValueError("it holds no row of numbers, and is in no format that we know")
    table = _Table(text, above, head, options).read()
    if _is_symmetric(table):
        # A row or column of names would not have come out so.
        options.doubts[:] = [doubt for doubt in options.doubts if doubt.other is None]
    return table


def _begins_data(head: list[Line], above: list[Line], options: Options) -> bool:
    line = head[0].text
    if options.header and not above:
        return False
    if cells.is_numbers(line) and not cells.has_label(line):
        return options.header is False or not _is_numeric_header(head)
    if options.labels is False:
        return cells.is_numbers(line)
    if options.labels:
        return cells.first_cell(line) is not None
    # A title may end in numbers too, so labels must go on, or have a header.
    labelled = all(cells.has_label(other.text) for other in head)
    return labelled and (len(head) > 1 or bool(above) or line.startswith('"'))


def _is_numeric_header(head: list[Line]) -> bool:
    """pandas names columns by whole numbers, and leaves the cell above its index empty."""
    line, below = head[0].text, [other.text for other in head[1:]]
    names = rows.fields_of(line)
    if not (below and re.match(r'("")?[,;\t ]', line) and all(map(WHOLE.fullmatch, names))):
        return False
    table = [cells.split(other, cells.delimiter_of(line)) for other in below]
    if any(len(row) != len(names) + 1 or not row[0] for row in table):
        return False
    firsts = [row[0] for row in table]
    return cells.counts(names) or cells.counts(firsts) or all(map(cells.has_label, below))


class _Table:
    def __init__(self, text: str, above: list[Line], head: list[Line], options: Options) -> None:
        self.text, self.above, self.head, self.options = text, above, head, options
        self.header = above[-1] if above else None
        self.delimiter = cells.delimiter_of(head[0].text)
        #: Whether the first column is cut off before the numbers are parsed.
        self.labelled = cells.has_label(head[0].text) if options.labels is None else options.labels
        self.sample = [cells.split(line.text, self.delimiter)[self.labelled :] for line in head]

    def read(self) -> np.ndarray:
        options = self.options
        # From just below the header, so that an empty first row is seen.
        begin = self.text.find("\n", self.header.start) + 1 if self.header else 0
        body, first = self.text[begin:], self.header.number + 1 if self.header else 1
        if self.labelled:
            pattern = "^" + cells.first_cell_pattern(self.delimiter)
            body = re.sub(pattern, "", body, flags=re.MULTILINE)
        decimal = options.decimal or self._decimal_mark()
        table = rows.parse_rows(body, first, dataclasses.replace(options, decimal=decimal))
        width = table.shape[1]
        if width == 1 and self.delimiter == "," and not self.labelled:
            # The commas have proved to be decimal ones.
            self.delimiter, self.sample = None, [[line.text.strip()] for line in self.head]
        self._check_empty_rows(body, first, width)
        indexed = not self.labelled and self._has_row_numbers(table)
        has_header = bool(options.header or indexed or self.labelled)
        heading.check(self.above, width + self.labelled, self.delimiter, options, has_header)
        return table[int(self._has_column_numbers(table)) :, int(indexed) :]

    def _decimal_mark(self) -> str | None:
        """What a comma means, where labels or a header show what separates the cells."""
        if self.labelled:
            in_cells = any("," in cell for row in self.sample for cell in row)
            return "," if in_cells else "." if self.delimiter == "," else None
        header = self.header.text if self.header else ""
        alike = all(line.text.count(",") == header.count(",") for line in self.head)
        quoted_commas = any("," in cell for row in self.sample for cell in row)
        shown = self.delimiter == "," and alike and ", " not in header and not quoted_commas
        return "." if shown else None

    def _has_row_numbers(self, table: np.ndarray) -> bool:
        """Whether a first column of numbers only names the rows."""
        options, (height, width) = self.options, table.shape
        if options.labels is False or options.triplets is not None or width < 2:
            return False
        header = self.header.text if self.header else ""
        names = cells.split(header, self.delimiter) if header else []
        if len(names) == width and not names[0] and all(names[1:]):
            # A tab may only indent a title.
            indented = header.startswith("\t") and width == 2 and " " in names[1]
            if indented:
                self._doubt_row_numbers()
            return not indented
        column = table[:, 0]
        whole = all(WHOLE.fullmatch(row[0]) for row in self.sample)
        if not whole or column.min() < 0 or np.unique(column).size < height:
            return False
        start = column[0] if (np.diff(column) == 1).all() else None
        if len(names) == width - 1:
            # R names no column above its row names, but a title may have as many words.
            lines = [line.text for line in self.head]
            if heading.names_all_but_the_first_column(header, lines, self.delimiter):
                return True
            doubtful = (np.diff(column) > 0).all() or not heading.reads_as_title(header)
        elif len(names) == width and (not names[0] or _INDEX_NAMES.fullmatch(names[0])):
            doubtful = True
        elif height >= _FEWEST_COUNTED_ROWS:
            doubtful = start == 0 or (start == 1 and len(names) != width)
        else:
            doubtful = start == 0 and self._in_style_of_pandas()
        if doubtful:
            self._doubt_row_numbers()
        return False

    def _doubt_row_numbers(self) -> None:
        cause = "the first column is read as data, but may only number the rows"
        self.options.doubt(f"line {self.head[0].number}: {cause}", "labels", other=True)

    def _has_column_numbers(self, table: np.ndarray) -> bool:
        """Whether a first row 0, 1, 2, ... only names the columns, as pandas does."""
        options, names = self.options, self.sample[0]
        if options.header is not None or self.header or options.triplets is not None:
            return False
        if len(table) < 2 or not cells.counts(names) or not self._in_style_of_pandas(skip=1):
            return False
        floats = not any(WHOLE.fullmatch(cell) for row in self.sample[1:] for cell in row)
        other_style = floats and self._writes_whole_floats() and not _is_symmetric(table)
        if other_style and len(names) >= _FEWEST_COUNTED_COLUMNS:
            return True
        line = self.head[0]
        cause = f"{line.text[:20]!r} is read as data, but may be pandas's names for the columns"
        options.doubt(f"line {line.number}: {cause}", "header", other=True)
        return False

    def _check_empty_rows(self, body: str, first: int, width: int) -> None:
        """Spreadsheets leave blank rows, but in pandas such a row is one of missing values."""
        empty = '""' if width == 1 else (self.delimiter or " ") * (width - 1)
        if self.options.skip_empty or (at := _offset_of_line(body, empty)) < 0:
            return
        line = first + body.count("\n", 0, at)
        skip = int(len(self.head) > 1)
        floats = not any(map(WHOLE.fullmatch, self.sample[skip]))
        from_pandas = floats and self._in_style_of_pandas(skip)
        amid_rows = self.header is not None and self.head[0].number < line < self.head[-1].number
        if width == 1 or (from_pandas and amid_rows and self._writes_whole_floats()):
            hint = self.options.hint("skip_empty")
            raise ValueError(f"line {line}: the row's values are missing; {hint}")
        if from_pandas:
            cause = "a row of empty cells is left out, but may be one of missing values"
            self.options.doubt(f"line {line}: {cause}", "skip_empty")

    def _in_style_of_pandas(self, skip: int = 0) -> bool:
        """pandas pads no cell, writes no comment, and gives a point to every float in a column."""
        padded = any(re.search(r"^ |  |[,;] ", line.text) for line in self.head)
        if padded or "#" in self.text[:4096]:
            return False
        for column in zip(*self.sample[skip:], strict=False):
            wholes = sum(map(bool, map(WHOLE.fullmatch, column)))
            if 0 < wholes < len(column) or any(map(_has_seventeen_digits, column)):
                return False
        return True

    def _writes_whole_floats(self) -> bool:
        """Whether a 2.0 shows that the file's writer would not have written a float as 2."""
        return any(re.fullmatch(r"-?\d+[.,]0", cell) for row in self.sample for cell in row)


def _offset_of_line(text: str, line: str) -> int:
    """Of the first line that is just this, or −1."""
    return 0 if text.startswith(f"{line}\n") else text.find(f"\n{line}\n") + 1 or -1


def _has_seventeen_digits(cell: str) -> bool:
    """As C's %.17g writes a float, where Python would write it shorter."""
    try:
        return cell == f"{float(cell):.17g}" != repr(float(cell)) and not WHOLE.fullmatch(cell)
    except ValueError:
        return False


def _is_symmetric(table: np.ndarray) -> bool:
    return len(table) > 1 and np.array_equal(table, table.T)
