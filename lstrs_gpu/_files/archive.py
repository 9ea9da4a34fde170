"""A tar archive as the SuiteSparse collection offers it, read without unpacking to disk."""

from __future__ import annotations

import io
import tarfile
from pathlib import PurePosixPath
from typing import BinaryIO

from . import limits
from .options import Options
from .variables import MissingVariable

_SUFFIXES = (".mtx", ".rb", ".mat")


def member(stream: BinaryIO, options: Options) -> tuple[str, BinaryIO]:
    """NAME.mtx is the variable A, and NAME_b.mtx beside it the variable b."""
    with tarfile.open(fileobj=stream, mode="r:") as archive:
        files = {
            path.stem: info
            for info in archive
            if info.isfile() and (path := PurePosixPath(info.name)).suffix in _SUFFIXES
            if not path.name.startswith(".")
        }
        if not files:
            raise ValueError(f"it is a tar archive with no {', '.join(_SUFFIXES)} file")
        main = min(files, key=len)
        if all(stem == main or stem.startswith(f"{main}_") for stem in files):
            files = {stem[len(main) + 1 :] or "A": info for stem, info in files.items()}
        wanted = options.variable or ("b" if options.vector and "b" in files else "A")
        if wanted not in files:
            listing = f"it holds {', '.join(files)}; say variable= or {options.flags}variable"
            raise MissingVariable(f"it has no variable {wanted!r}: {listing}")
        limits.require_memory(files[wanted].size, "the unpacked content", 0.25)
        content = archive.extractfile(files[wanted])
        assert content is not None
        return files[wanted].name, io.BytesIO(content.read())
