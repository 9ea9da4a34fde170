"""The kernels' cache on disk, which never breaks a solve.

Numba's own keeps an index of numbered files, which two processes can tangle for good. Here each
compiled kernel has one file, named after what it holds, checksummed, and written in one step.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import secrets
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, serialize

from ..._progress import announce_compilation


class _Files:
    def __init__(self, folder: str, name: str) -> None:
        self._folder, self._name = Path(folder), name

    def _path(self, key: Any) -> Path:
        # The last part of Numba's key is the function's code, which the name covers already.
        described = repr((key[:2], numba.__version__, sys.version)).encode()
        return self._folder / f"{self._name}.{hashlib.sha256(described).hexdigest()[:16]}.nbc"

    def load(self, key: Any) -> Any:
        path = self._path(key)
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        caching._cache_log("[cache] data loaded from %r", str(path))
        return pickle.loads(content[32:])

    def save(self, key: Any, data: Any) -> None:
        path, content = self._path(key), serialize.dumps(data)
        partial = path.with_suffix(f".{secrets.token_hex(8)}.tmp")
        try:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)
        caching._cache_log("[cache] data saved to %r", str(path))


class KernelCache(caching.NullCache):
    """Whatever goes wrong on disk, the kernel is just compiled again."""

    def __init__(self, function: Any) -> None:
        self._disk: Any = None
        with suppress(Exception):
            disk = caching.FunctionCache(function)
            disk._cache_file = _Files(disk.cache_path, disk._impl.filename_base)
            self._disk = disk

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            if (found := self._disk.load_overload(signature, context)) is not None:
                return found
        announce_compilation(is_kept=self._disk is not None)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            self._disk.save_overload(signature, compiled)
