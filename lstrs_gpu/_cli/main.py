"""The entry point. It imports nothing heavy until it can answer Ctrl-C and errors with a line."""

from __future__ import annotations

import os
import signal
import sys
import threading
from collections.abc import Sequence
from pathlib import Path

from . import messages
from .codes import BAD_INPUT, INTERRUPTED

_INTERRUPTED = "lstrs-gpu: interrupted; nothing was written"


def _quit(*_: object) -> None:
    # An exception raised within a library's import may come out as any other.
    print(_INTERRUPTED, file=sys.stderr, flush=True)
    os._exit(INTERRUPTED)


def main(argv: Sequence[str] | None = None) -> int:
    handles = threading.current_thread() is threading.main_thread()
    former = signal.signal(signal.SIGINT, _quit) if handles else None
    from .._backends.selection import BackendError
    from .parser import parse

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    outputs: dict[Path, object] = {}
    try:
        if handles:
            signal.signal(signal.SIGINT, former)
        arguments = parse(argv)
        named = (getattr(arguments, name, None) for name in ("out", "plot"))
        outputs = {path: _identity(path) for path in named if path}
        with messages.plain_warnings():
            code = int(arguments.run(arguments))
        if sys.stdout:
            sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        print(_interruption(outputs), file=sys.stderr)
        return INTERRUPTED
    except (
        ValueError,
        TypeError,
        OSError,
        ImportError,
        MemoryError,
        BackendError,
        Warning,
    ) as error:
        cause = str(error)
        if isinstance(error, OSError) and error.filename:
            cause = f"{error.filename}: {error.strerror}"
        elif isinstance(error, MemoryError):
            cause = f"the problem needs more memory than there is. {cause}"
        messages.say("error", cause)
        _abandon_unwritable_output()
        return BAD_INPUT


def _identity(path: Path) -> object:
    """An output is put in place whole, as a new file, so this changes just when it is written."""
    try:
        return (status := path.stat()).st_ino, status.st_mtime_ns
    except OSError:
        return None


def _interruption(outputs: dict[Path, object]) -> str:
    if written := [str(path) for path, before in outputs.items() if _identity(path) != before]:
        return f"lstrs-gpu: interrupted after writing {' and '.join(written)}"
    # Some of x may have gone to standard output.
    return "lstrs-gpu: interrupted" if Path("-") in outputs else _INTERRUPTED


def _abandon_unwritable_output() -> None:
    """Otherwise Python tries again at exit, and ends with a complaint and a code of its own."""
    try:
        if sys.stdout:
            sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
