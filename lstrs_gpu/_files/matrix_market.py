"""Matrix Market files.

SciPy's reader is fast, but stops reading a number at the first odd character: it takes
1,5 for 1. So it gets only large files that a quick screen finds clean, and our own table
parser reads, or diagnoses, the rest.
"""

from __future__ import annotations

import io
import mmap
import re
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from . import limits, source
from . import rows as table
from .options import Options
from .screen import count_entries

BANNER = re.compile(r'^[ \t"]*%+[ \t]*MatrixMarket\b(.*)$', re.IGNORECASE | re.MULTILINE)
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}
# AMGX announces in a comment how its files depart from the format.
_AMGX = re.compile(r"^%%(?:AMGX|NVAMG)\b(.*)$", re.IGNORECASE | re.MULTILINE)
_AMGX_HARMLESS = {"rhs", "solution", "sorted", "1"}
_SMALL_BYTES = 1 << 20
_HEAD_BYTES = 1 << 16


class Header(NamedTuple):
    vector: bool
    dense: bool
    field: str
    mirror: int
    shape: tuple[int, int]
    entries: int
    #: Where the entries begin: the offset in the text, and the number of that line.
    offset: int
    line: int
    hermitian: bool
    #: Whether a right-hand side or a solution is announced to follow the entries.
    has_appendix: bool

    @property
    def indices(self) -> int:
        return 0 if self.dense else 1 if self.vector else 2

    @property
    def width(self) -> int:
        """Numbers in each entry."""
        return self.indices + {"pattern": 0, "complex": 2}.get(self.field, 1)


def read(stream: BinaryIO, options: Options) -> Any:
    if source.size_of(stream) > _SMALL_BYTES and (matrix := _read_clean(stream)) is not None:
        return matrix
    text = source.read_text(stream)
    return _read_entries(text, _read_header(text), options)


def _read_header(text: str) -> Header:
    banner = BANNER.search(text)
    if banner is None:
        raise ValueError("its first line must be a %%MatrixMarket banner")
    line = text.count("\n", 0, banner.start()) + 1
    words = table.fields_of(banner[1].lower())
    known = (
        ("matrix", "vector"),
        ("coordinate", "array"),
        ("real", "double", "integer", "unsigned-integer", "pattern", "complex"),
        tuple(_MIRRORS),
    )
    words += ["general"] * (words[:1] == ["vector"] and len(words) == 3)
    for place, choices in enumerate(known):
        if place >= len(words) or words[place] not in choices:
            raise ValueError(f"line {line}: word {place + 2} must be one of {', '.join(choices)}")
    vector, dense, mirror = words[0] == "vector", words[1] == "array", _MIRRORS[words[3]]
    if dense and words[2] == "pattern":
        raise ValueError(f"line {line}: an array cannot be a pattern")
    wanted = 3 - vector - dense
    for number, start, content in table.numbered_lines(
        text[banner.end() : banner.end() + (1 << 24)], line
    ):
        sizes = table.fields_of(re.split("[%#]", content)[0])
        if not sizes:
            continue
        if len(sizes) != wanted or not all(re.fullmatch(r"\+?[0-9]{1,30}", s) for s in sizes):
            raise ValueError(f"line {number} must give the size, as {wanted} whole numbers")
        rows, columns = int(sizes[0]), 1 if vector else int(sizes[1])
        if mirror and rows != columns:
            raise ValueError(f"it is marked symmetric but is rectangular, {rows} x {columns}")
        stored = rows * (rows + mirror) // 2 if mirror else rows * columns
        entries = stored if dense else int(sizes[-1])
        limits.require_shape(rows, columns, entries * (1 + abs(mirror)) // (3 if dense else 1))
        offset = banner.end() + start + len(content) + 1
        return Header(
            vector,
            dense,
            words[2],
            mirror,
            (rows, columns),
            entries,
            offset,
            number + 1,
            words[3] == "hermitian",
            _announces_appendix(text[:offset]),
        )
    raise ValueError("it is cut short: the line with the size is missing")


def _announces_appendix(head: str) -> bool:
    words = " ".join(_AMGX.findall(head)).lower().split()
    if unknown := [word for word in words if word not in _AMGX_HARMLESS]:
        raise ValueError(f"its AMGX line announces {unknown[0]!r}, a layout that is not read")
    return "rhs" in words or "solution" in words


def _parse_entries(body: str, header: Header, options: Options) -> np.ndarray:
    if header.has_appendix:
        body = body[: table.offset_of_row(body, header.entries)]
    try:
        return table.parse_rows(body, header.line, options)
    except ValueError:
        if (end := table.offset_of_row(body, header.entries)) == len(body):
            raise
    # A fault among the declared entries comes first.
    table.parse_rows(body[:end], header.line, options)
    line = header.line + body.count("\n", 0, end)
    raise ValueError(f"line {line}: more follows the {header.entries} entries that are declared")


def _read_entries(text: str, header: Header, options: Options) -> Any:
    body, shape = text[header.offset :], header.shape
    listed = header.dense and header.width == 1
    # The header gives the shape, so it leaves no doubt.
    told = Options(decimal=options.decimal, vector=listed, flags=options.flags)
    numbers = _parse_entries(body, header, told)
    found = numbers.size if listed else len(numbers)
    if found and not listed and numbers.shape[1] != header.width:
        line = table.line_of_row(body, header.line, 0)
        wanted = f"{header.width}, as a {header.field} entry has"
        raise ValueError(f"line {line} has {numbers.shape[1]} numbers, not {wanted}")
    if found != header.entries:
        cause = "it is cut short" if found < header.entries else "it has too many entries"
        raise ValueError(f"{cause}: line {header.line - 1} declares {header.entries}, not {found}")
    if listed and min(numbers.shape) > 1:
        raise ValueError(f"line {header.line}: an array lists one number on each line")
    numbers = numbers.reshape(found, header.width)
    values = np.ones(found) if header.field == "pattern" else numbers[:, -1].copy()
    if header.field == "complex":
        values = numbers[:, -2] + 1j * values
    if header.dense:
        return _unpacked(values, header)
    indices = [np.ones(found), np.ones(found)]
    for axis in range(1 if header.vector else 2):
        indices[axis] = index = numbers[:, axis]
        wrong = np.flatnonzero((index < 1) | (index > shape[axis]) | (index != np.floor(index)))
        if wrong.size:
            raise ValueError(
                f"line {table.line_of_row(body, header.line, int(wrong[0]))}: the index "
                f"{index[wrong[0]]:.15g} is out of range; it must be from 1 to {shape[axis]}"
            )
    places = (indices[0] - 1, indices[1] - 1)
    return limits.assemble(*places, values, shape, header.mirror, header.hermitian)


def _unpacked(values: np.ndarray, header: Header) -> np.ndarray:
    if not header.mirror:
        return values.reshape(header.shape, order="F")
    matrix = np.zeros(header.shape, values.dtype)
    # The lower triangle by columns is the upper one by rows.
    upper = np.triu(np.ones(header.shape, bool), int(header.mirror < 0))
    matrix[upper] = header.mirror * (values.conj() if header.hermitian else values)
    matrix.T[upper] = values
    return matrix


def _read_clean(stream: BinaryIO) -> Any | None:
    """Through SciPy; None if the file is anything but regular."""
    import scipy.io

    head = stream.read(_HEAD_BYTES)
    try:
        # Latin-1 keeps one character for each byte, so offsets hold for the stream.
        header = _read_header(head.decode("latin-1").rpartition("\n")[0])
    except ValueError as error:
        if "memory" in str(error):
            raise
        return None
    # SciPy has rules of its own for skew and unsigned files, so those are left to ours.
    usual = header.mirror >= 0 and header.field != "unsigned-integer" and not header.vector
    plain_head = re.fullmatch(
        rb"%%MatrixMarket[ a-z]+\r?\n(%[^\r\n]*\r?\n)*[ \d]+\r?\n", head[: header.offset]
    )
    if not (usual and plain_head):
        return None
    in_memory = isinstance(stream, io.BytesIO)
    data: Any = (
        stream.getvalue()
        if isinstance(stream, io.BytesIO)
        else mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    )
    fields = (header.indices, header.width - header.indices, header.field != "integer")
    if data[-1:] != b"\n" or count_entries(data, header.offset, *fields) != header.entries:
        return None
    # SciPy reads a plain file faster by its name, which it takes at its word.
    name = "" if in_memory else str(stream.name)
    by_name = name.isascii() and name and not name.endswith((".gz", ".bz2"))
    try:
        matrix = scipy.io.mmread(name if by_name else io.BytesIO(data), spmatrix=False)
    except (ValueError, OverflowError):
        return None
    if not np.isfinite(matrix if header.dense else matrix.data).all():
        return None
    if header.mirror and not header.dense:
        stored = slice(header.entries)
        limits.require_one_triangle(matrix.row[stored], matrix.col[stored], header.shape[0])
    return matrix
