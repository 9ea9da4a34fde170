"""Writing results so that no file is ever lost."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import secrets
import shutil
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

STANDARD_OUTPUT = Path("-")
_SEPARATORS = {".txt": " ", ".csv": ",", ".tsv": "\t"}
_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_PACKERS: dict[str, Any] = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress}


@contextmanager
def _temporary_beside(path: Path) -> Iterator[Path]:
    """A name for a file that is removed at the end, or when a signal ends the process."""
    temporary = path.with_name(f".{path.name[:64]}.{secrets.token_hex(4)}.tmp")

    def remove_and_end(number: int, _: object) -> None:
        temporary.unlink(missing_ok=True)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    # A program's own handlers stay as they are, and only the main thread may set one.
    in_main = threading.current_thread() is threading.main_thread()
    fatal = [number for number in _ENDING if in_main and signal.getsignal(number) == signal.SIG_DFL]
    try:
        for number in fatal:
            signal.signal(number, remove_and_end)
        yield temporary
    finally:
        with suppress(OSError):
            temporary.unlink()
        for number in fatal:
            signal.signal(number, signal.SIG_DFL)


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
    try:
        with _temporary_beside(target) as trial:
            trial.touch(exist_ok=False)
    except OSError as error:
        raise ValueError(f"{option} {path} cannot be written: {error.strerror}") from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of ``path`` only once it is whole."""
    target = path.resolve()
    try:
        with _temporary_beside(target) as partial:
            with open(partial, "xb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, partial)
            os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def _suffixes(path: Path) -> tuple[str, str]:
    """That of the format, and that of the compression if there is one."""
    suffixes = ["", "", *map(str.lower, path.suffixes)]
    return (suffixes[-2], suffixes[-1]) if suffixes[-1] in _PACKERS else (suffixes[-1], "")


def require_format(path: Path, is_complex: bool) -> None:
    if is_complex and (path == STANDARD_OUTPUT or _suffixes(path)[0] in _SEPARATORS):
        raise ValueError(f"--out {path} cannot hold a complex x; name a .npy, .npz, .mat or .mtx")


def save(path: Path, x: np.ndarray) -> None:
    """In the format that the name says, and otherwise as ``.npy``."""
    if path == STANDARD_OUTPUT:
        sys.stdout.writelines(_lines(x.ravel()))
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
        rows, columns = (table := x if x.ndim == 2 else x.reshape(-1, 1)).shape
        file.write(f"%%MatrixMarket matrix array {field} general\n{rows} {columns}\n".encode())
        file.writelines(line.encode() for line in _lines(table.ravel(order="F")))
    elif suffix in _SEPARATORS:
        file.writelines(line.encode() for line in _lines(x, _SEPARATORS[suffix]))
    elif suffix == ".mat":
        import scipy.io

        scipy.io.savemat(file, {"x": x}, oned_as="column")
    elif suffix == ".npz":
        np.savez(file, x=x)
    else:
        np.save(file, x)


def _lines(x: np.ndarray, separator: str = " ") -> Iterator[str]:
    """Every number has a point or an exponent, so that no reader takes the first for a name."""
    if x.dtype.kind == "c":
        return (f"{float(z.real)!r} {float(z.imag)!r}\n" for z in x.flat)
    if x.ndim != 2:
        # Text has no third dimension, so a grid that has one is written flat.
        return (f"{float(value)!r}\n" for value in x.flat)
    return (separator.join(map(repr, row.tolist())) + "\n" for row in x)
