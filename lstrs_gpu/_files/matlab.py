"""MATLAB files, SuiteSparse's ``Problem`` struct among them."""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse

from .._extras import require
from .._operators.sparse import require_well_formed
from . import limits, source, variables
from .options import Options

_MATRIX, _COMPRESSED = 14, 15
_NUMERIC_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _OPAQUE = 1, 2, 3, 5, 17
_DEEPEST = 32
_HDF5_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read(stream: BinaryIO, options: Options) -> Any:
    import scipy.io

    version = scipy.io.matlab.matfile_version(stream)[0]
    stream.seek(0)
    if version == 2:
        return _read_hdf5(stream, options)
    limits.require_memory(source.size_of(stream), "reading it", 0.25)
    if version == 1:
        content = memoryview(stream.read())
        _check_elements(content[128:], "<" if content[126:128] == b"IM" else ">", 0)
        del content
        stream.seek(0)
    found = dict(_arrays("", scipy.io.loadmat(stream, spmatrix=False)))
    chosen = found[variables.choose({k: v.shape for k, v in found.items()}, options)]
    if scipy.sparse.issparse(chosen):
        limits.require_shape(*chosen.shape)
        require_well_formed("it", chosen)
    return chosen


def _arrays(prefix: str, fields: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in fields.items():
        if name.startswith("__") or not hasattr(value, "dtype"):
            continue
        if value.dtype.names and value.size == 1:
            inner = {field: value[field].item() for field in value.dtype.names}
            yield from _arrays(f"{prefix}{name}.", inner)
        elif value.dtype.kind in "biufc":
            yield prefix + name, value


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        if at + 8 > len(data):
            raise ValueError("it is cut short")
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:
            yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise ValueError("it is cut short")
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_elements(data: memoryview, order: str, depth: int) -> None:
    """SciPy trusts the sizes and type codes of a version 5 file, so look at them first."""
    unpacked = 0
    for kind, body in _elements(data, order):
        if kind == _COMPRESSED and depth == 0:
            size = 8 + struct.unpack_from(f"{order}II", zlib.decompressobj().decompress(body, 8))[1]
            unpacked += size
            limits.require_memory(unpacked, "the unpacked archive", 0.125)
            _check_elements(memoryview(zlib.decompressobj().decompress(body, size)), order, 1)
        elif kind == _MATRIX and depth < _DEEPEST:
            _check_matrix(body, order, depth)
        elif kind not in _NUMERIC_TYPES:
            raise ValueError(f"it is damaged: it has an element of the unknown type {kind}")


def _check_matrix(body: memoryview, order: str, depth: int) -> None:
    _check_elements(body, order, depth + 1)
    parts = list(_elements(body, order))
    if not parts:
        return
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    group, imaginary = flags & 0xFF, flags >> 11 & 1
    if group >= _OPAQUE - 1:
        return
    shape = np.frombuffer(parts[1][1], f"{order}i4").tolist()
    if group in (_CELL, _STRUCT, _OBJECT):
        sound = math.prod(shape) <= len(body)
    else:
        expected = (6 if group == _SPARSE else 4) + imaginary
        sound = len(parts) == expected and all(kind != _MATRIX for kind, _ in parts)
        sound = sound and (group == _SPARSE or math.prod(shape) <= len(body))
    if not sound or len(parts[0][1]) != 8 or min(shape, default=-1) < 0:
        raise ValueError("it is damaged: an array's header does not match its content")


def _read_hdf5(stream: BinaryIO, options: Options) -> Any:
    h5py = require("h5py", "hdf5", "A MATLAB v7.3 file")

    def children(group: Any) -> dict[str, Any]:
        # Links and external storage could reach other files.
        own = (k for k in group if isinstance(group.get(k, getlink=True), h5py.HardLink))
        return {name: group[name] for name in own if not name.startswith("#")}

    def walk(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for name, item in children(group).items():
            kind = item.attrs.get("MATLAB_class", "double")
            numeric = (kind.decode() if isinstance(kind, bytes) else kind) in _HDF5_NUMBERS
            if isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs:
                if prefix.count(".") < 2:
                    yield from walk(item, f"{prefix}{name}.")
            elif numeric and "MATLAB_empty" not in item.attrs:
                yield prefix + name, item

    def values(dataset: Any) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise ValueError("its data is stored in other files")
        limits.require_memory(8 * dataset.size, f"the declared shape {dataset.shape}", 0.25)
        found = np.asarray(dataset[()])
        return found["real"] + 1j * found["imag"] if found.dtype.names else found

    def shape_of(item: Any) -> tuple[int, ...]:
        if isinstance(item, h5py.Group):
            return int(item.attrs["MATLAB_sparse"]), children(item)["jc"].size - 1
        return item.shape[::-1]

    with h5py.File(stream, "r") as file:
        found = dict(walk(file, ""))
        item = found[variables.choose({k: shape_of(v) for k, v in found.items()}, options)]
        if not isinstance(item, h5py.Group):
            return values(item).T
        rows, columns = shape_of(item)
        limits.require_shape(rows, columns)
        parts = {name: values(dataset).ravel() for name, dataset in children(item).items()}
    indices, starts = (parts.get(name, np.empty(0)).astype(np.int64) for name in ("ir", "jc"))
    matrix = scipy.sparse.csc_array(
        (parts.get("data", np.empty(0)), indices, starts), (rows, columns)
    )
    require_well_formed("it", matrix)
    return matrix
