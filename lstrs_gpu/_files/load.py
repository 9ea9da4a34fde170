"""``load``: one entry to every file format, told apart by content."""

from __future__ import annotations

import dataclasses
import io
import os
import re
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse

from . import harwell_boeing, limits, matrix_market, octave, source, table
from .options import Options, Verdict
from .variables import MissingVariable

_HEAD_BYTES = 1 << 14
_HARWELL_BOEING_SUFFIXES = {".rb", ".hb", ".rsa", ".rua", ".rra", ".psa", ".pua", ".isa", ".iua"}
_INFINITY = re.compile(r"\binf(inity)?\b", re.IGNORECASE)
_LARGEST_FLOAT = "17976931348623157e292"
# Summing repeated entries sorts them, which on a large file costs more than reading it.
_MOST_ENTRIES_TO_SUM = 50_000


def load(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    header: bool | None = None,
    labels: bool | None = None,
    decimal: str | None = None,
    skip_empty: bool = False,
    triplets: int | None = None,
) -> Any:
    """Read a matrix or a vector, as a SciPy sparse array or a NumPy array.

    Parameters
    ----------
    path : str or path-like
        A Matrix Market, Harwell-Boeing, Rutherford-Boeing, MATLAB, Octave, ``.npy``, ``.npz``,
        text or CSV file, or a SuiteSparse archive. It may be compressed. ``-`` is standard input.
    variable : str, optional
        Which array to take from a file of several, such as ``"Problem.b"``.
    header, labels : bool, optional
        Whether a table's first line names the columns, and whether its first column names the rows.
    decimal : {".", ","}, optional
        The decimal mark. Like `header` and `labels`, it is by default told from the file.
    skip_empty : bool, default False
        Leave out rows of empty cells, even where they seem to stand for missing values.
    triplets : {0, 1}, optional
        The lines are ``i j value``, with indices that count from this number.

    Returns
    -------
    numpy.ndarray or scipy.sparse.sparray
        In float64, unless the file holds float32 or complex numbers. One row or column is flat.

    Raises
    ------
    ValueError
        If the file is faulty. The message names the cause, and the line if there is one.

    Warns
    -----
    UserWarning
        If a table could mean two things. The message names the argument that settles it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from lstrs_gpu import load
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "g.csv")).write_text("gradient\\n1,5;-2;1D+01\\n")
    ...     load(path)
    array([ 1.5, -2. , 10. ])
    """
    options = Options(variable, header, labels, decimal, skip_empty, triplets)
    with source.open_binary(Path(path)) as stream:
        array = read_stream(stream, Path(path), options)
    for doubt in (doubt for doubt in options.doubts if doubt.verdict is not Verdict.HARDLY_NAMES):
        if doubt.verdict is Verdict.UNDECIDED:
            raise ValueError(f"{os.fspath(path)}: {doubt.message}")
        warnings.warn(f"{os.fspath(path)}: {doubt.message}", stacklevel=2)
    return array


def read_stream(stream: BinaryIO, path: Path, options: Options) -> Any:
    """The array in the open file ``path``. Doubts are added to those of ``options``."""
    with source.errors_naming(path):
        stream.seek(0)
        array = _tidied(_parse(stream, path, options))
    if options.infinite:
        array = array.toarray() if scipy.sparse.issparse(array) else array.copy()
        array[abs(array) == np.float64(_LARGEST_FLOAT)] *= np.inf
    return array


def _parse(stream: BinaryIO, path: Path, options: Options) -> Any:
    from . import archive, matlab, numpy_files

    head, suffixes = stream.read(_HEAD_BYTES), {suffix.lower() for suffix in path.suffixes[-2:]}
    stream.seek(0)
    if not head:
        raise ValueError("it is empty")
    if head[257:262] == b"ustar":
        name, content = archive.member(stream, options)
        return _parse(content, Path(name), dataclasses.replace(options, variable=None))
    if head.startswith(b"PK\x03\x04"):
        return numpy_files.read_npz(stream, options)
    if head.startswith(b"Octave-1-"):
        raise ValueError("it is in Octave's binary format; save it as text, or with -v7")
    if octave.START.search(head.replace(b"\0", b"").replace(b"\r", b"").decode("latin-1")):
        return octave.read(_text(stream, options), options)
    if b"\0" in head[:132] and (head.startswith(b"MATLAB") or ".mat" in suffixes):
        return matlab.read(stream, options)
    if (variable := options.variable) is not None:
        raise MissingVariable(f"it has no variable {variable!r}: its format names none")
    if head.startswith(b"\x93NUMPY"):
        return numpy_files.read_npy(stream)
    if head[0] == 0x80 and head[1:2] in b"\x02\x03\x04\x05":
        raise ValueError("it holds pickled Python objects, which are never loaded")
    start = source.decode(head, "replace")
    if matrix_market.BANNER.search(start) or ".mtx" in suffixes:
        stream = io.BytesIO(_text(stream, options).encode()) if options.infinite else stream
        return matrix_market.read(stream, options)
    if harwell_boeing.TYPE_LINE.search(start) or suffixes & _HARWELL_BOEING_SUFFIXES:
        return harwell_boeing.read(source.read_text(stream))
    numbers = table.read_table(_text(stream, options), options)
    return numbers if options.triplets is None else _from_triplets(numbers, options.triplets)


def _text(stream: BinaryIO, options: Options) -> str:
    """The text readers take finite numbers only, so the largest float stands in for infinity."""
    text = source.read_text(stream)
    return _INFINITY.sub(_LARGEST_FLOAT, text) if options.infinite else text


def _from_triplets(numbers: np.ndarray, first: int) -> Any:
    if numbers.shape[1] != 3:
        raise ValueError(f"triplets need three columns, not {numbers.shape[1]}")
    rows, columns = numbers[:, :2].real.T - first
    if min(rows.min(), columns.min()) < 0:
        raise ValueError(f"it has an index below {first}; do they count from 0?")
    shape = (int(rows.max()) + 1, int(columns.max()) + 1)
    limits.require_shape(*shape, len(numbers))
    return limits.from_triplets(rows, columns, numbers[:, 2].copy(), shape)


def _tidied(array: Any) -> Any:
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind not in "biufc":
        raise ValueError(f"it is of type {array.dtype}, not numbers")
    if kind == "c":
        array = array.astype(np.complex64 if size == 8 else np.complex128, copy=False)
    else:
        array = array.astype(np.float32 if (kind, size) == ("f", 4) else np.float64, copy=False)
    is_vector = array.ndim == 2 and min(array.shape) == 1 < max(array.shape)
    if not scipy.sparse.issparse(array):
        return array.ravel() if is_vector else array
    if is_vector:
        return array.toarray().ravel()
    if array.format == "coo" and array.nnz <= _MOST_ENTRIES_TO_SUM:
        array.sum_duplicates()
    return getattr(scipy.sparse, f"{array.format}_array")(array)
