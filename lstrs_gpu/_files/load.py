"""``load``: one entry to every file format, told apart by content."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse

from . import harwell_boeing, matrix_market, source, table
from .variables import MissingVariable

_HEAD_BYTES = 1 << 14
_HARWELL_BOEING_SUFFIXES = {".rb", ".hb", ".rsa", ".rua", ".rra", ".psa", ".pua", ".isa", ".iua"}
# Summing repeated entries sorts them, which on a large file costs more than reading it.
_MOST_ENTRIES_TO_SUM = 50_000


def load(path: str | os.PathLike[str], *, variable: str | None = None) -> Any:
    """Read a matrix or a vector, as a SciPy sparse array or a NumPy array.

    It reads Matrix Market, Harwell-Boeing, Rutherford-Boeing, MATLAB, ``.npy``, ``.npz``, text
    and CSV, also compressed. ``variable`` names an array in a ``.mat`` or ``.npz`` file. A single
    row or column comes back as a flat vector. A faulty file raises ``ValueError``.

    >>> import pathlib, tempfile
    >>> from lstrs_gpu import load
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "g.csv")
    ...     _ = path.write_text("gradient\\n1,5;-2;1D+01\\n")
    ...     load(path)
    array([ 1.5, -2. , 10. ])
    """
    return read(Path(path), variable, vector=False)


def read(path: Path, variable: str | None, vector: bool) -> Any:
    """``vector`` says that one is expected, which settles some ambiguities."""
    try:
        with source.open_binary(path) as stream:
            return _tidied(_parse(stream, path, variable, vector))
    except (FileNotFoundError, IsADirectoryError, PermissionError, ImportError):
        raise
    except MissingVariable as error:
        raise MissingVariable(f"{path}: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except MemoryError:
        raise ValueError(f"{path}: it declares more than memory can hold") from None
    except Exception as error:
        # The libraries beneath raise all manner of errors on a broken file.
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"{path}: it is damaged or cut short ({cause})") from error


def _parse(stream: BinaryIO, path: Path, variable: str | None, vector: bool) -> Any:
    from . import matlab, numpy_files

    head, suffixes = stream.read(_HEAD_BYTES), {suffix.lower() for suffix in path.suffixes[-2:]}
    stream.seek(0)
    if not head:
        raise ValueError("it is empty")
    if head.startswith(b"PK\x03\x04"):
        return numpy_files.read_npz(stream, variable, vector)
    if b"\0" in head[:132] and (head.startswith(b"MATLAB") or ".mat" in suffixes):
        return matlab.read(stream, variable, vector)
    if variable is not None:
        raise MissingVariable(f"it has no variable {variable!r}: only .mat and .npz files do")
    if head.startswith(b"\x93NUMPY"):
        return numpy_files.read_npy(stream)
    if head[0] == 0x80 and head[1:2] in b"\x02\x03\x04\x05":
        raise ValueError("it holds pickled Python objects, which are never loaded")
    if head[257:262] == b"ustar":
        raise ValueError("it is a tar archive; unpack it and name the matrix inside")
    start = source.decode(head, "replace")
    if matrix_market.BANNER.search(start) or ".mtx" in suffixes:
        return matrix_market.read(stream)
    if harwell_boeing.TYPE_LINE.search(start) or suffixes & _HARWELL_BOEING_SUFFIXES:
        return harwell_boeing.read(source.read_text(stream))
    return table.read_table(source.read_text(stream), vector)


def _tidied(array: Any) -> Any:
    if array.dtype.kind not in "biuf":
        kind = "complex" if array.dtype.kind == "c" else f"of type {array.dtype}"
        raise ValueError(f"it is {kind}; only real data is supported")
    single = array.dtype.kind == "f" and array.dtype.itemsize == 4
    array = array.astype(np.float32 if single else np.float64, copy=False)
    is_vector = array.ndim == 2 and min(array.shape) == 1 < max(array.shape)
    if not scipy.sparse.issparse(array):
        return array.ravel() if is_vector else array
    if is_vector:
        return array.toarray().ravel()
    if array.format == "coo" and array.nnz <= _MOST_ENTRIES_TO_SUM:
        array.sum_duplicates()
    return getattr(scipy.sparse, f"{array.format}_array")(array)
