"""Writing results so that no file is ever lost."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import secrets
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

STANDARD_OUTPUT = Path("-")
_COLUMNS = (".txt", ".csv", ".tsv")
_PACKERS: dict[str, Any] = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}


def _beside(path: Path) -> Path:
    return path.with_name(f".{path.name[:64]}.{secrets.token_hex(4)}.tmp")


def require_writable(option: str, path: Path, others: Iterable[Path]) -> None:
    """Fail now rather than after the solve. ``others`` are files that must survive."""
    target = path.resolve()
    for other in others:
        if target == other.resolve() or (
            target.exists() and other.exists() and target.samefile(other)
        ):
            raise ValueError(f"{option} {path} would replace {other}, an input or another output")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise ValueError(f"{option} {path} exists, and is not a file that can be written")
    trial = _beside(target)
    try:
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise ValueError(f"{option} {path} cannot be written: {error.strerror}") from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` only once it is whole."""
    target = path.resolve()
    partial = _beside(target)
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def _suffixes(path: Path) -> tuple[str, str]:
    """That of the format, and that of the compression if there is one."""
    suffixes = ["", "", *map(str.lower, path.suffixes)]
    return (suffixes[-2], suffixes[-1]) if suffixes[-1] in _PACKERS else (suffixes[-1], "")


def require_format(path: Path, is_complex: bool) -> None:
    if is_complex and (path == STANDARD_OUTPUT or _suffixes(path)[0] in _COLUMNS):
        raise ValueError(f"--out {path} cannot hold a complex x; name a .npy, .npz, .mat or .mtx")


def save(path: Path, x: np.ndarray) -> None:
    """In the format that the name says, and otherwise as ``.npy``."""
    if path == STANDARD_OUTPUT:
        sys.stdout.writelines(_lines(x))
        return
    suffix, packing = _suffixes(path)
    with replacing(path) as file:
        content = io.BytesIO() if packing else file
        _write(content, suffix, x)
        if isinstance(content, io.BytesIO):
            file.write(_PACKERS[packing](content.getbuffer()))


def _write(file: BinaryIO, suffix: str, x: np.ndarray) -> None:
    if suffix == ".mtx":
        field = "complex" if x.dtype.kind == "c" else "real"
        file.write(f"%%MatrixMarket matrix array {field} general\n{x.size} 1\n".encode())
    if suffix in (*_COLUMNS, ".mtx"):
        file.writelines(line.encode() for line in _lines(x))
    elif suffix == ".mat":
        import scipy.io

        scipy.io.savemat(file, {"x": x}, oned_as="column")
    elif suffix == ".npz":
        np.savez(file, x=x)
    else:
        np.save(file, x)


def _lines(x: np.ndarray) -> Iterator[str]:
    """Every number has a point or an exponent, so that no reader takes the first for a name."""
    if x.dtype.kind == "c":
        return (f"{float(z.real)!r} {float(z.imag)!r}\n" for z in x.flat)
    return (f"{float(value)!r}\n" for value in x.flat)
