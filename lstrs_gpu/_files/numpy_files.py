"""``.npy`` and ``.npz``, sparse ones included. Nothing is ever unpickled."""

from __future__ import annotations

import math
import zipfile
from typing import IO, Any, BinaryIO

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from .._operators.sparse import require_well_formed
from . import limits, source, variables
from .options import Options

_SPARSE_PARTS = {"format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets"}


def _shape_of(stream: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype]:
    """The header alone, checked against the bytes that there are."""
    reader = (
        npy.read_array_header_1_0 if npy.read_magic(stream)[0] == 1 else npy.read_array_header_2_0
    )
    shape, _, dtype = reader(stream)
    if not dtype.hasobject:
        needed = math.prod(shape) * dtype.itemsize
        limits.require_memory(needed, f"the declared shape {shape}")
        if needed > size - stream.tell():
            raise ValueError(f"it is cut short: it cannot hold the declared shape {shape}")
    return shape, dtype


def _read_array(stream: IO[bytes], size: int) -> np.ndarray:
    if _shape_of(stream, size)[1].hasobject:
        raise ValueError("it holds pickled Python objects, which are never loaded")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def read_npy(stream: BinaryIO) -> np.ndarray:
    return _read_array(stream, source.size_of(stream))


def read_npz(stream: BinaryIO, options: Options) -> Any:
    with zipfile.ZipFile(stream) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        if not members:
            raise ValueError("it is a zip archive with no NumPy arrays; export or unpack it")
        limits.require_memory(
            sum(m.file_size for m in members.values()), "the unpacked archive", 0.25
        )

        def array(name: str) -> np.ndarray:
            if name not in members:
                raise ValueError(f"its sparse matrix lacks the array {name!r}")
            with archive.open(members[name]) as member:
                return _read_array(member, members[name].file_size)

        is_sparse = {"format", "shape", "data"} <= members.keys()
        shapes: dict[str, tuple[int, ...]] = {"A": (2, 2)} if is_sparse else {}
        for name, info in members.items():
            if not (is_sparse and (name in _SPARSE_PARTS or name.startswith("_"))):
                with archive.open(info) as member:
                    shapes[name] = _shape_of(member, info.file_size)[0]
        name = variables.choose(shapes, options)
        if name in members:
            return array(name)
        shape = array("shape").tolist()
        limits.require_shape(shape[0], math.prod(shape[1:]))
    stream.seek(0)
    matrix = scipy.sparse.load_npz(stream)
    if matrix.ndim == 1:
        if matrix.format == "csr":
            matrix.check_format()
        return matrix.toarray()
    require_well_formed("it", matrix)
    return matrix
