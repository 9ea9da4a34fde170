"""Writing results so that no file is ever lost."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np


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
    finally:
        partial.unlink(missing_ok=True)


def save(path: Path, x: np.ndarray) -> None:
    """As text for .txt, .csv and .mtx, and otherwise as ``.npy``."""
    suffix = path.suffix.lower()
    with replacing(path) as file:
        if suffix == ".mtx":
            file.write(f"%%MatrixMarket matrix array real general\n{x.size} 1\n".encode())
        if suffix in (".txt", ".csv", ".mtx"):
            np.savetxt(file, x.ravel(), fmt="%.17g")
        else:
            np.save(file, x)
