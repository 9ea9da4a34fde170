"""Whether the numbers in a table's first column or first row are data, or only name the others."""

from __future__ import annotations

import re

import numpy as np

from . import cells
from .cells import WHOLE, Line, Table
from .options import Verdict

# Fewer rows or columns than these count up too often by chance.
_FEWEST_ROWS, _FEWEST_COLUMNS = 4, 3
_INDEX_NAME = re.compile(r"(?i).*[ _.]id|index|idx|row|sample|obs|case|subject|no\.?|Unnamed: 0")
_SYMBOL = re.compile(r"\w|[^\W\d]+[._]?\d+")
_SENTENCE = re.compile(r"\s*[A-Z][a-z]+,? [a-z]{2}")
_TITLE_WORD = re.compile(r"(?i)data|matrix|vector|gradient|table|results?|values|of|for|the|my")
_YEAR = re.compile(r"(19|20)\d\d")


def first_column(table: Table, column: np.ndarray, width: int) -> Verdict:
    """The signs are listed from the surest to the weakest."""
    header, names, tall = table.header, table.names, len(column) >= _FEWEST_ROWS
    whole = [all(map(WHOLE.fullmatch, texts)) for texts in zip(*table.rows, strict=False)]
    distinct, steps = whole[0] and np.unique(column).size == column.size, np.diff(column)
    rising, start = (steps > 0).all(), column[0] if distinct and (steps == 1).all() else None
    name, counted = names[0] if len(names) == width else None, tall and start in (0, 1)
    if name == "" and all(names[1:]):
        # The corner above an index is empty, but a tab may also indent a title.
        prose = _SENTENCE.match(header) or not distinct or (" " in header and column[0] != 0)
        return Verdict.MAYBE_NAMES if prose and (header[0], width) == ("\t", 2) else Verdict.NAMES
    # R names every column but that of its row names. A title may have as many words.
    unnamed, several = len(names) == width - 1, len(names) > 1
    # With blanks between its cells, pandas begins the header with just one.
    indented = re.match(r" \S", header) and table.lines[0].text[0] != " "
    if unnamed and (
        (cells.counts(names) or all(re.fullmatch(r"V\d+", word) for word in names))
        or (several and header.count('"') == 2 * len(names))
        or (_stands_over_columns(table.heading[-1], table) and (several or start in (0, 1)))
        or (indented and start == 0 and not _SENTENCE.match(header))
    ):
        return Verdict.NAMES if distinct else Verdict.MAYBE_NAMES
    if any(_stands_over_columns(line, table) for line in table.heading):
        return Verdict.MAYBE_NAMES
    if not distinct or (column.min() < 0 and start is None):
        return Verdict.DATA
    if unnamed and _has_title(table):
        return Verdict.DATA if _SENTENCE.match(header) and not rising else Verdict.MAYBE_NAMES
    plain = (table.delimiter and several) or all(map(_SYMBOL.fullmatch, names))
    if unnamed and (counted or indented):
        return Verdict.NAMES if counted and plain else Verdict.MAYBE_DATA
    # Where numbers name the columns, a word in the corner names an index.
    if name and width > 2 and tall and cells.has_label(header):
        return Verdict.NAMES if rising else Verdict.MAYBE_DATA
    if name and _INDEX_NAME.fullmatch(name):
        return Verdict.NAMES if name == "Unnamed: 0" else Verdict.LIKELY_NAMES
    unlike = tall and (counted or not any(whole[1:]) or (name is not None and rising))
    # R calls an index X, but X and ID are quantities too.
    doubtful = unnamed or unlike or name in ("", "X", "id", "Id", "ID")
    doubtful = doubtful or (start == 0 and table.in_style_of_pandas())
    return Verdict.MAYBE_NAMES if doubtful else Verdict.DATA


def first_row(table: Table, row: np.ndarray) -> Verdict:
    first, *rest = ([cell for cell in texts if cell] for texts in table.rows)
    rising, wide = bool(rest) and (np.diff(row) > 0).all(), len(first) >= _FEWEST_COLUMNS
    named = len([*filter(None, table.names)]) - len(first) in (0, table.labelled)
    named = named and (wide or not _has_title(table))
    whole = [bool(WHOLE.fullmatch(cell)) for texts in rest for cell in texts]
    counted = not named and rest and cells.counts(first)
    if counted and table.in_style_of_pandas(skip=1):
        if wide and not any(whole) and table.writes_whole_floats():
            return Verdict.NAMES
        if not (all(whole) if wide else any(whole)):
            return Verdict.MADE_UP_NAMES
        return Verdict.MAYBE_NAMES if wide or not table.heading else Verdict.HARDLY_NAMES
    corner = cells.split(table.lines[0].text, table.delimiter)[0]
    pivot = table.labelled and (_INDEX_NAME.fullmatch(corner) or (rising and wide))
    unlike = rising and all(map(WHOLE.fullmatch, first)) and len(first) > 1 and not any(whole)
    years = rising and all(map(_YEAR.fullmatch, first)) and not all(map(_YEAR.fullmatch, rest[0]))
    odd = pivot or (counted and wide) or (unlike and len(whole) >= _FEWEST_ROWS)
    usual = Verdict.HARDLY_NAMES if counted else Verdict.DATA
    return Verdict.MAYBE_NAMES if years or (odd and not named) else usual


def _has_title(table: Table) -> bool:
    """Whether the line above the numbers reads as prose, and not as a list of names."""
    if table.delimiter and len(table.names) > 1:
        return ", " in table.header and ", " not in table.lines[0].text
    line = " ".join(words := table.header.replace('"', "").split())
    odd = any(_TITLE_WORD.fullmatch(w) or not re.fullmatch(r"[^\W\d][\w.]*", w) for w in words)
    return bool(odd or re.fullmatch(r"[A-Z][a-z]*( [a-z]+)*", line) or cells.is_gap(line))


def _stands_over_columns(line: Line, table: Table) -> bool:
    """As a printed table has it: a name ends where each column ends, and the first has none."""
    if table.delimiter or not line.text.startswith("  ") or _SENTENCE.match(line.text):
        return False
    names, *rows = ([m.end() for m in re.finditer(r"\S+", o.text)] for o in (line, *table.lines))
    return all(row[0] < names[0] and {*row[1:]} <= {*names} for row in rows)
