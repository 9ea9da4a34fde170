"""The lines above a table's numbers: titles, rules and headers, or rows with a fault in them."""

from __future__ import annotations

import re

from . import cells
from .cells import DATE, MISSING, WHOLE, Line
from .options import Options
from .rows import NUMBER, fields_of

#: Fewer whole numbers than these count up too often by chance.
FEWEST_COUNTED_ROWS = 4
# No Fortran field is wider, so a longer run of stars is not an overflow.
_WIDEST_FIELD = 24
_START_OF_RANGE = re.compile(r"(?<![\d.,])\d+-(?=\d+(?![\d.]))")
_DECORATED = re.compile(r"([-=*~_+])\1+ .* \1{2,}")
_COLUMN_NUMBERS = re.compile(r'(\W*\[,?\d+\])+\W*|\(1\)\W\s*\(2\)(\W+\d+\))*|("-?\d+"[,;\s]*)+')


def check(
    heading: list[Line], width: int, delimiter: str | None, options: Options, has_header: bool
) -> None:
    """Refuse a line that is a faulty row, and warn of one that may be.

    With ``has_header``, the last line is known to name the columns.
    """
    worded = [place for place, line in enumerate(heading) if _has_word(line.text)]
    for place, line in enumerate(heading):
        text = line.text.strip()
        fields, row = fields_of(text), cells.split(text, delimiter)
        if DATE.match(text) or _DECORATED.fullmatch(text) or _COLUMN_NUMBERS.fullmatch(text):
            continue
        missing = place > 0 and any(map(MISSING.fullmatch, fields)) and place not in worded
        if (has_header and line is heading[-1] and not missing) or (options.header and not place):
            continue
        if place in worded or re.search(r"\d", text):
            faulty = _is_faulty_row(text, row, width)
            doubtful = _may_be_a_row(text, row, width)
        else:
            # Marks alone: a rule, a row of units such as "-", or missing values.
            framing = bool(worded) and (
                place < worded[-1] or any(other.text == line.text for other in heading[:place])
            )
            is_rule = framing or (len(row) == 1 and len(text) > _WIDEST_FIELD)
            doubtful = all(map(cells.is_gap, fields)) and not is_rule
            bare_marks = not worded and not cells.has_letters(text) and len(row) == width
            gaps = len(row) >= width
            faulty = doubtful and (bare_marks or (gaps and any(map(MISSING.fullmatch, fields))))
        if faulty:
            culprit = next((field for field in fields if not NUMBER.fullmatch(field)), fields[0])
            hint = f"; if the line is a header, {options.hint('header')}" if width else ""
            raise ValueError(f"line {line.number}: {culprit[:40]!r} is not a finite number{hint}")
        if doubtful and not options.header:
            _doubt_row(line, options)


def check_above_labels(
    heading: list[Line], width: int, delimiter: str | None, options: Options
) -> None:
    """Find a line that is a label and ``width`` values, of which some are missing or marked."""
    rows_have_begun = False
    for line in heading[1:] if options.header else heading:
        row = cells.split(line.text, delimiter)
        label, values = "".join(row[:-width]), [cell for cell in row[-width:] if cell]
        if not label or not all(cells.is_gap(cell) or cells.is_value(cell) for cell in values):
            continue
        if line is heading[0] and not (DATE.match(label) or any(map(NUMBER.fullmatch, values))):
            # A title that a spreadsheet has padded, or a header such as "name,error".
            continue
        faults = [cell for cell in row[-width:] if not NUMBER.fullmatch(cell)]
        if faults and (rows_have_begun or any(map(MISSING.fullmatch, faults))):
            cause = f"{faults[0][:40]!r} is not a finite number" if faults[0] else "a cell is empty"
            raise ValueError(f"line {line.number}: {cause}")
        rows_have_begun = not faults and len(row) == width + 1
        if line is heading[-1] and not options.header:
            _doubt_row(line, options)


def _doubt_row(line: Line, options: Options) -> None:
    cause = (
        f"{line.text.strip()[:40]!r} is left out as part of the heading, but may be a faulty row"
    )
    options.doubt(f"line {line.number}: {cause}", "header")


def _has_word(text: str) -> bool:
    return any(cells.has_letters(field) and not cells.is_gap(field) for field in fields_of(text))


def _is_faulty_row(text: str, row: list[str], width: int) -> bool:
    fields = fields_of(text)
    if not _has_word(text):
        numbers = NUMBER.findall(_START_OF_RANGE.sub("", text.replace(",", " ")))
        return len(numbers) + sum(map(cells.is_gap, fields)) >= width
    numeric = [bool(re.match(r"[+-]?\.?\d", field) or MISSING.fullmatch(field)) for field in fields]
    if len(fields) >= width and 2 * sum(numeric) > len(fields):
        return True
    if len(row) == width + 1 and all(numeric[:width]) and not WHOLE.fullmatch(row[0]):
        # A fraction with its unit, as "1.5 kg".
        return bool(NUMBER.fullmatch(row[0]))
    # Titles have numbers too, as "Run 3" or "h 0.5". An x beside a fraction marks a gap.
    fraction = any(NUMBER.fullmatch(cell) and not WHOLE.fullmatch(cell) for cell in row)
    crossed_out = fraction and all(cell == "x" or cells.is_value(cell) for cell in row)
    return len(row) == len(fields) == width and (numeric[0] or crossed_out)


def _may_be_a_row(text: str, row: list[str], width: int) -> bool:
    if not _has_word(text):
        return True
    # A value may have brought a word with it, as "5 kg" or "about 1.5".
    with_unit = len(row) == width + 1 and sum(map(cells.is_value, row)) == width
    return with_unit or (len(row) == width and any(map(cells.is_value, row)))


def names_all_but_the_first_column(header: str, rows: list[str], delimiter: str | None) -> bool:
    """Whether a line with one cell fewer than the rows is surely a header, and not a title."""
    names = cells.split(header, delimiter)
    firsts = [cells.split(row, delimiter)[0] for row in rows]
    # The names that R and pandas make up.
    if cells.counts(names) or all(re.fullmatch(r"V\d+", name) for name in names):
        return True
    if len(names) > 1 and header.count('"') == 2 * len(names):
        return True
    aligned = delimiter is None and stands_over_columns(header, rows)
    if not (cells.counts(firsts) or cells.counts(firsts, 1)):
        return aligned and len(names) > 1
    if aligned:
        return True
    # With blanks between its cells, pandas begins the header with just one.
    if re.match(r" \S", header) and rows[0].startswith("0 ") and not reads_as_title(header):
        return True
    if len(rows) < FEWEST_COUNTED_ROWS or reads_as_title(header):
        return False
    if len(names) == 1:
        return names == ["x"]
    if delimiter is not None:
        return f"{delimiter} " not in header or f"{delimiter} " in rows[0]
    symbols = (r"[a-z]", r"[A-Z]", r"[^\W\d]+[._]?\d+")
    return any(all(re.fullmatch(symbol, name) for name in names) for symbol in symbols)


def reads_as_title(line: str) -> bool:
    """A capital, then a word in lower case, as in "Design matrix"."""
    return re.match(r"\s*[A-Z][a-z]+,? [a-z]{2}", line) is not None


def stands_over_columns(header: str, rows: list[str]) -> bool:
    """As a printed table has it: a name ends where each column ends, and the first has none."""

    def ends(line: str) -> list[int]:
        return [word.end() for word in re.finditer(r"\S+", line)]

    indent = len(header) - len(header.lstrip(" "))
    if indent < 2 or reads_as_title(header):
        return False
    names = ends(header)
    return all(
        len(row) > 1 and row[0] < names[0] and {*row[1:]} <= {*names} for row in map(ends, rows)
    )
