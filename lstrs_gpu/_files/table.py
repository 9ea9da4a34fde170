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
from .options import Doubt, Options

_INDEX_NAMES = re.compile(r"id|index|idx|row|X|Unnamed: 0", re.IGNORECASE)
# The rows by which the style of a file's numbers is judged.
_SAMPLE = 200
# With fewer than these, columns count up, or cells are all fractions, too often by chance.
_FEWEST_COUNTED_COLUMNS, _FEWEST_FRACTIONS = 3, 4
_BELOW_A_TITLE = "if it does, put # before it, and if not, say header=False (--no-header)"
_YEAR = re.compile(r"(19|20)\d\d")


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
        # A fault in the last of some labelled rows makes them all pass for a heading.
        if row := next((line.text for line in above if cells.has_label(line.text)), None):
            delimiter = cells.delimiter_of(row)
            width = len(cells.split(row, delimiter)) - 1
            heading.check_above_labels(above, width, delimiter, options)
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
    labelled = cells.first_cell(line) is not None and cells.are_labelled([o.text for o in head])
    return labelled and (len(head) > 1 or bool(above) or line.startswith('"'))


def _is_numeric_header(head: list[Line]) -> bool:
    """Whole numbers are names if they alone are quoted, or the cell above the index is empty."""
    line, below = head[0].text, [other.text for other in head[1:]]
    names = rows.fields_of(line)
    if not (below and all(map(WHOLE.fullmatch, names))):
        return False
    if line.count('"') == 2 * len(names) > 2 and not any('"' in other for other in below):
        return True
    if not re.match(r'("")?[,;\t ]', line):
        return False
    table = [cells.split(other, cells.delimiter_of(line)) for other in below]
    if any(len(row) != len(names) + 1 or not row[0] for row in table):
        return False
    firsts = [row[0] for row in table]
    return cells.counts(names) or cells.counts(firsts) or cells.are_labelled(below)


class _Table:
    def __init__(self, text: str, above: list[Line], head: list[Line], options: Options) -> None:
        self.text, self.above, self.head, self.options = text, above, head, options
        self.header = above[-1] if above else None
        self.lines = [line.text for line in head]
        self.delimiter = cells.delimiter_of(head[0].text)
        #: Whether the first column is cut off before the numbers are parsed.
        self.labelled = cells.are_labelled(self.lines) if options.labels is None else options.labels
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
        if self.labelled:
            heading.check_above_labels(self.above, width, self.delimiter, options)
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
        if shown and self._may_have_decimal_commas():
            cause = f"{self.lines[0]!r} is read as two columns, but may have a decimal comma"
            self.options.doubt(f"line {self.head[0].number}: {cause}", "decimal", other=",")
        return "." if shown else None

    def _may_have_decimal_commas(self) -> bool:
        """In spite of a comma in the heading, which a title such as "Load,kN" has too."""
        if not all(re.fullmatch(r"-?\d+,\d+", line.strip()) for line in self.lines):
            return False
        firsts = [row[0] for row in self.sample]
        numbered = cells.counts(firsts) or cells.counts(firsts, 1)
        leading_zero = any(re.search(r",0\d", line) for line in self.lines)
        return leading_zero or (self.options.vector and not numbered)

    def _has_row_numbers(self, table: np.ndarray) -> bool:
        """Whether a first column of numbers only names the rows."""
        options, (height, width) = self.options, table.shape
        if options.labels is False or options.triplets is not None or width < 2:
            return False
        header = self.header.text if self.header else ""
        names = cells.split(header, self.delimiter) if header else []
        column = table[:, 0]
        whole = all(WHOLE.fullmatch(row[0]) for row in self.sample)
        may_number = whole and np.unique(column).size == height
        if len(names) == width and not names[0] and all(names[1:]):
            # A tab may only indent a title.
            like_title = heading.reads_as_title(header) or (" " in names[1] and column[0] > 0)
            indented = header.startswith("\t") and width == 2 and (like_title or not may_number)
            if indented:
                self._doubt_row_numbers()
            return not indented
        # R names no column above its row names, but a title may have as many words.
        unnamed = len(names) == width - 1 and heading.names_all_but_the_first_column(
            header, self.lines, self.delimiter
        )
        if unnamed and may_number:
            return True
        start = column[0] if (np.diff(column) == 1).all() else None
        if unnamed or any(heading.stands_over_columns(o.text, self.lines) for o in self.above):
            doubtful = True
        elif not may_number or (column.min() < 0 and start is None):
            doubtful = False
        elif len(names) == width - 1:
            doubtful = bool((np.diff(column) > 0).all()) or not heading.reads_as_title(header)
        elif len(names) == width and (not names[0] or _INDEX_NAMES.fullmatch(names[0])):
            doubtful = True
        elif height >= heading.FEWEST_COUNTED_ROWS:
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
        if options.header is not None or options.triplets is not None or len(table) < 2:
            return False
        if self.header or not cells.counts(names) or not self._in_style_of_pandas(skip=1):
            self._check_numbers_as_names(table)
            return False
        floats = not any(WHOLE.fullmatch(cell) for row in self.sample[1:] for cell in row)
        other_style = floats and self._writes_whole_floats() and not _is_symmetric(table)
        if other_style and len(names) >= _FEWEST_COUNTED_COLUMNS:
            return True
        line = self.head[0]
        cause = f"{line.text[:20]!r} is read as data, but may be pandas's names for the columns"
        options.doubt(f"line {line.number}: {cause}", "header", other=True)
        return False

    def _check_numbers_as_names(self, table: np.ndarray) -> None:
        """Years or frequencies may name the columns: rising whole numbers, unlike those below."""
        names, *below = ([cell for cell in row if cell] for row in self.sample)
        if not all(map(WHOLE.fullmatch, names)) or (np.diff(table[0]) <= 0).any():
            return
        values = [cell for row in below for cell in row]
        years = all(map(_YEAR.fullmatch, names)) and not all(map(_YEAR.fullmatch, below[0]))
        named = self.header and len(cells.split(self.header.text, self.delimiter)) == len(names)
        fractions = len(values) >= _FEWEST_FRACTIONS and not any(map(WHOLE.fullmatch, values))
        if not (years or (fractions and len(names) > 1 and not named)):
            return
        line = self.head[0]
        cause = f"line {line.number}: {line.text[:20]!r} is read as data, but may name the columns"
        if self.header:
            self.options.doubts.append(Doubt(f"{cause}; {_BELOW_A_TITLE}", "header", None))
        else:
            self.options.doubt(cause, "header", other=True)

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
        plain = from_pandas and amid_rows and self._writes_whole_floats()
        if width == 1:
            # Only under a title may it be a blank line, and not a missing first value.
            one_name = len(self.above) == 1 and " " not in self.above[0].text
            plain = not self.above or line > self.head[0].number or (from_pandas and one_name)
        if plain:
            hint = self.options.hint("skip_empty")
            raise ValueError(f"line {line}: the row's values are missing; {hint}")
        if from_pandas or width == 1:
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
