"""The lines above a table's numbers: titles, rules and headers, or rows with a fault in them."""

from __future__ import annotations

import re

from . import cells
from .cells import DATE, MISSING, WHOLE, Line, Table, has_letters, is_gap
from .options import Options
from .rows import NUMBER, fields_of, without_comments

# A decorated title, a rule longer than any Fortran field, or column numbers such as [,1] or "1".
_NEVER_A_ROW = re.compile(
    r"([-=*~_+])\1+ .* \1{2,}|[-*]{25,}"
    r'|(\W*\[,?\d+\])+\W*|\(1\)\W\s*\(2\)(\W+\d+\))*|("-?\d+"[,;\s]*)+'
)


def check(table: Table, width: int, options: Options, has_header: bool) -> None:
    """Refuse a faulty row, and warn of what may be one. ``has_header`` clears the last line."""
    if table.labelled:
        _check_above_labels(table, width - 1, options)
    texts = [without_comments(line.text).strip() for line in table.heading]
    worded = [any(has_letters(f) and not is_gap(f) for f in fields_of(text)) for text in texts]
    for place, (line, text) in enumerate(zip(table.heading, texts, strict=True)):
        fields, row = fields_of(text), cells.split(text, table.delimiter)
        missing = not worded[place] and any(map(MISSING.fullmatch, fields))
        vouched = has_header and line is table.heading[-1] and not (missing and place)
        vouched = vouched or bool(options.header and not place)
        if vouched or not fields or DATE.match(text) or _NEVER_A_ROW.fullmatch(text):
            continue
        if worded[place]:
            faulty = _is_faulty_row(fields, row, width)
            # A value may have brought a word with it, as "5 kg" or "about 1.5".
            values = sum(map(cells.is_value, row))
            doubtful = (len(row) == width and values) or len(row) - 1 == values == width
        elif re.search(r"\d", text):
            # A range, such as 10-20, counts as one number.
            joined = re.sub(r"(?<![\d.,])\d+-(?=\d+(?![\d.]))", "", text.replace(",", " "))
            faulty = len(NUMBER.findall(joined)) + sum(map(is_gap, fields)) >= width
            doubtful = True
        else:
            # Marks alone are missing values, units such as "-", or rules that frame a title.
            frames = any(worded[place:]) or (any(worded) and text in texts[:place])
            doubtful = all(map(is_gap, fields)) and not frames
            bare = not any(worded) and not has_letters(text) and len(row) == width
            faulty = doubtful and (bare or (missing and len(row) >= width))
        if faulty:
            culprit = next((field for field in fields if not NUMBER.fullmatch(field)), fields[0])
            hint = f"; if the line is a header, {options.hint('header')}" if width else ""
            raise ValueError(f"line {line.number}: {culprit[:40]!r} is not a finite number{hint}")
        if doubtful:
            _doubt_row(line, options)


def _check_above_labels(table: Table, width: int, options: Options) -> None:
    """Find a line that is a label and ``width`` values, of which some are missing or marked."""
    heading, rows_have_begun = table.heading, False
    for line in heading[1:] if options.header else heading:
        row = cells.split(re.split(r"\s[#%]\s", line.text)[0], table.delimiter)
        label, values = "".join(row[:-width]), [cell for cell in row[-width:] if cell]
        # The first line may be a title that a spreadsheet has padded, or a header "name,error".
        title = line is heading[0] and not (DATE.match(label) or any(map(NUMBER.fullmatch, values)))
        like_row = all(is_gap(cell) or cells.is_value(cell) for cell in values)
        if title or not label or not (like_row or re.search(r"\b\d+\.\d", " ".join(values))):
            continue
        faults = [cell for cell in row[-width:] if not NUMBER.fullmatch(cell)]
        if faults and (rows_have_begun or any(map(MISSING.fullmatch, faults))):
            cause = f"{faults[0][:40]!r} is not a finite number" if faults[0] else "a cell is empty"
            raise ValueError(f"line {line.number}: {cause}")
        rows_have_begun = not faults and len(row) == width + 1
        if line is heading[-1]:
            _doubt_row(line, options)


def _doubt_row(line: Line, options: Options) -> None:
    if not options.header:
        cause = "is left out as part of the heading, but may be a faulty row"
        options.doubt(line.number, f"{line.text.strip()[:40]!r} {cause}", "header")


def _is_faulty_row(fields: list[str], row: list[str], width: int) -> bool:
    """Of a line with a word in it. Titles have numbers too, as "Run 3" or "h 0.5"."""
    numeric = [bool(re.match(r"[+-]?\.?\d", field) or MISSING.fullmatch(field)) for field in fields]
    fraction = [bool(NUMBER.fullmatch(cell) and not WHOLE.fullmatch(cell)) for cell in row]
    mostly = len(fields) >= width and 2 * sum(numeric) > len(fields)
    with_unit = len(row) == width + 1 and all(numeric[:width]) and fraction[0]
    crossed_out = any(fraction) and all(cell == "x" or cells.is_value(cell) for cell in row)
    return mostly or with_unit or (len(row) == len(fields) == width and (numeric[0] or crossed_out))
