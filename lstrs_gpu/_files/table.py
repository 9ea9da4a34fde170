"""Text and CSV files: finding the numbers among titles, headers and row labels.

Numbers are data unless the file shows otherwise. Where it could mean two things, the reader takes
the usual meaning and notes a doubt. docs/files.md lists the rules.
"""

from __future__ import annotations

import itertools
import re
from dataclasses import replace

import numpy as np

from . import cells, heading, names, rows
from .cells import WHOLE, Line, Table
from .options import Options, Verdict

# The rows by which the style of a file's numbers is decided.
_SAMPLE = 200
_DECIMAL = re.compile(r"-?\d+[.,]?\d*")
# Some programs write 0,5 as ,5, which looks like an empty cell and a 5.
_FRACTIONS = re.compile(r"(,\d+ +)*,\d+")


def read_table(text: str, options: Options) -> np.ndarray:
    if "|" in text[:4096] and ";" not in text:
        text = text.replace("|", ";")
    rows.refuse_error_cells(text, 1)
    text = rows.plain_complex(_without_margin(text))
    above, head = _heading_and_rows(text, options)
    lines, header = [line.text for line in head], above[-1].text if above else ""
    delimiter = cells.delimiter_of(lines[0])
    labelled = cells.are_labelled(lines) if options.labels is None else options.labels
    sample = [cells.split(line, delimiter)[labelled:] for line in lines]
    table = Table(above, header, [], head, sample, labelled, delimiter)

    # The body begins just below the header, so that an empty first row is seen.
    first = above[-1].number + 1 if above else 1
    body = text[text.find("\n", above[-1].start) + 1 :] if above else text
    if labelled:
        body = re.sub(r"(?m)^(?! *[#%].*[^\d\n]$)" + cells.first_cell_pattern(delimiter), "", body)
    told = replace(options, decimal=options.decimal or _decimal_mark(table, options))
    kind = complex if any("j" in cell for row in sample for cell in row) else float
    numbers = rows.parse_rows(body, first, told, kind)
    if (width := numbers.shape[1]) == 1 and delimiter == "," and not labelled:
        # The commas have proved to be decimal ones.
        table = table._replace(delimiter=None, rows=[[line.strip()] for line in lines])
    # Empty columns at the right are left out, and so are their names.
    words, padded = cells.split(header, table.delimiter), len(table.rows[0]) + labelled
    table = table._replace(names=[*words[: width + labelled], *filter(None, words[padded:])])
    _check_empty_rows(table, body, first, width, options)

    labels, names_row = _first_column_and_row(table, numbers.real, options)
    heading.check(table, width + labelled, options, bool(options.header or labelled or labels))
    # pandas gives this name to an index that it has read back as a column.
    columns = table.names[labelled:] if len(table.names) == width + labelled > 1 else []
    indices = [at for at, name in enumerate(columns) if name.startswith("Unnamed: 0")]
    left_out = [0] * labels + indices * (options.labels is not False)
    return (np.delete(numbers, left_out, axis=1) if left_out else numbers)[int(names_row) :]


def _first_column_and_row(table: Table, numbers: np.ndarray, told: Options) -> tuple[bool, bool]:
    """Whether each is left out. Every doubt about that is noted."""
    (height, width), line, column, row = numbers.shape, table.lines[0], Verdict.DATA, Verdict.DATA
    if told.triplets is None and told.labels is None and not table.labelled and width > 1:
        column = names.first_column(table, numbers[:, 0], width)
    labels = column in (Verdict.MAYBE_DATA, Verdict.NAMES)
    if told.triplets is None and told.header is None and not (labels or told.skip_first_row):
        row = names.first_row(table, numbers[0])
    if height > 1 and np.array_equal(numbers, numbers.T):
        # A row or a column of names would not have made the table symmetric.
        told.doubts[:] = [doubt for doubt in told.doubts if doubt.other is None]
        return column is Verdict.NAMES, told.skip_first_row
    if column not in (Verdict.DATA, Verdict.NAMES):
        cause = "left out, but may be data" if labels else "data by default, but may be an index"
        told.doubt(line.number, f"the first column is {cause}", "labels", not labels, column)
    if row not in (Verdict.DATA, Verdict.NAMES):
        cause = f"{line.text[:20]!r} is data by default, but may name the columns"
        told.doubt(line.number, cause, "skip_first_row" if table.heading else "header", True, row)
    return labels, row is Verdict.NAMES or told.skip_first_row


def _without_margin(text: str) -> str:
    """A sheet whose table begins at B2, say, has empty cells before every line but a title."""
    last = text[-(1 << 16) :].rstrip(' \n\t,;"').rpartition("\n")[2]
    if last[:1] != cells.delimiter_of(last) or (_FRACTIONS.fullmatch(last) and ",\n" not in text):
        return text
    lines, mark = text.split("\n"), last[0]
    filled = (line for line in lines if re.match(rf"{mark}+[^{mark}\s]", line))
    margin = mark * min((len(line) - len(line.lstrip(mark)) for line in filled), default=0)
    others = [rows.without_comments(line) for line in lines if not line.startswith(margin)]
    titles = not any(cells.is_numbers(o) or re.search(rf"{mark}[^{mark}\s]", o) for o in others)
    is_margin = titles and len(lines) - len(others) > 1
    return "\n".join(line.removeprefix(margin) for line in lines) if is_margin else text


def _heading_and_rows(text: str, options: Options) -> tuple[list[Line], list[Line]]:
    """The lines above the first row of numbers, and a sample of those from there on."""
    lines = (
        Line(number, start, rows.signed_exponents(cells.without_remark(line)))
        for number, start, line in rows.numbered_lines(text)
    )
    filled, above = (line for line in lines if rows.fields_of(line.text)), list[Line]()
    head = list(itertools.islice(filled, _SAMPLE))
    while head and not _begins_data([line.text for line in head], bool(above), options):
        above.append(head.pop(0))
        head += itertools.islice(filled, 1)
    if head:
        # After an empty corner and a tab, a first name such as "% clay" looks like a comment.
        indexed = len(head) > 1 and all(re.match(r"\d+\t", line.text) for line in head)
        found = re.search(r"(?m)^\t[#%].*(?=\n\Z)", text[: head[0].start])
        if found and indexed and found[0].count("\t") == head[0].text.count("\t"):
            above.append(Line(head[0].number - 1, found.start(), found[0]))
        return above, head
    # A fault in the last of some labelled rows makes them all pass for a heading.
    row = next((line.text for line in above if cells.has_label(line.text)), "")
    width = len(cells.split(row, delimiter := cells.delimiter_of(row)))
    heading.check(Table(above, "", [], [], [], bool(row), delimiter), width, options, False)
    raise ValueError("it holds no row of numbers, and is in no format that we know")


def _begins_data(lines: list[str], below_heading: bool, options: Options) -> bool:
    line = lines[0]
    if options.header and not below_heading:
        return False
    if cells.is_numbers(line) and not cells.has_label(line):
        return options.header is False or not _is_numeric_header(line, lines[1:])
    if options.labels is not None:
        return cells.first_cell(line) is not None if options.labels else cells.is_numbers(line)
    # A title may end in numbers too, so labels must go on, or have a header.
    labelled = cells.first_cell(line) is not None and cells.are_labelled(lines)
    return labelled and (len(lines) > 1 or below_heading or line.startswith('"'))


def _is_numeric_header(line: str, below: list[str]) -> bool:
    """Numbers are names if they alone are quoted, or the corner above an index is empty."""
    words, delimiter = rows.fields_of(line), cells.delimiter_of(line)
    whole = all(map(WHOLE.fullmatch, words))
    if below and whole and line.count('"') == 2 * len(words) > 2 and '"' not in "".join(below):
        return True
    table, texts = [cells.split(row, delimiter) for row in below], cells.split(line, delimiter)
    cornered = below and re.match(r'("")?[,;\t ]', line)
    if not cornered or any(len(row) != len(texts) + (line[0] == " ") for row in table):
        return False
    firsts = [row[0] for row in table]
    # Times or wavelengths rise from column to column, over an index that may have been filtered.
    steps = np.diff([float(t.replace(",", ".")) for t in texts if _DECIMAL.fullmatch(t)])
    indexed = len({*filter(WHOLE.fullmatch, firsts)}) == len(firsts) > 3 and all(steps > 0)
    counted = cells.counts(words) or cells.counts(firsts)
    return all(firsts) and (counted or indexed or cells.are_labelled(below))


def _decimal_mark(table: Table, options: Options) -> str | None:
    """What a comma means, where labels or a header show what separates the cells."""
    if any("," in cell for row in table.rows for cell in row):
        return "," if table.labelled else None
    header, lines = table.header, [line.text.strip() for line in table.lines]
    alike = ", " not in header and all(line.count(",") == header.count(",") for line in lines)
    if table.delimiter != "," or not (table.labelled or alike):
        return None
    if not table.labelled and all(re.fullmatch(r"-?\d+,\d+", line) for line in lines):
        # A title such as "Load,kN" has a comma too.
        numbered = any(cells.counts([row[0] for row in table.rows], start) for start in (0, 1))
        if any(re.search(r",0\d", line) for line in lines) or (options.vector and not numbered):
            cause = f"{lines[0]!r} {rows.TWO_WAYS}; two is the default here"
            options.doubt(table.lines[0].number, cause, "decimal", ",")
    return "."


def _check_empty_rows(table: Table, body: str, first: int, width: int, options: Options) -> None:
    """Spreadsheets leave blank rows, but in pandas such a row is one of missing values."""
    above, head, skip = table.heading, table.lines, int(len(table.lines) > 1)
    empty = '""' if width == 1 else (table.delimiter or " ") * (width - 1)
    if options.skip_empty or (at := f"\n{body}".find(f"\n{empty}\n")) < 0:
        return
    line = first + body.count("\n", 0, at)
    floats = not any(map(WHOLE.fullmatch, table.rows[skip]))
    from_pandas = floats and table.in_style_of_pandas(skip)
    if width == 1:
        # Only under a title may it be a blank line, and not a missing first value.
        one_name = len(above) == 1 and " " not in above[0].text
        missing = not above or line > head[0].number or (from_pandas and one_name)
    else:
        amid_rows = bool(above) and head[0].number < line < head[-1].number
        missing = from_pandas and amid_rows and table.writes_whole_floats()
    if missing:
        raise ValueError(f"line {line}: the row's values are missing; {options.hint('skip_empty')}")
    if from_pandas or width == 1:
        cause = "a row of empty cells is left out, but may be one of missing values"
        options.doubt(line, cause, "skip_empty")
