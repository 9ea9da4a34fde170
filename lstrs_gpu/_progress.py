"""The progress display: one line on standard error that follows a solve or a minimisation."""

from __future__ import annotations

import functools
import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from ._result import Progress

# The least time between two lines. The clock decides only what is displayed.
_REDRAW_SECONDS, _LOG_SECONDS = 0.1, 2.0
_NOTEBOOK_PACKAGES = ("ipykernel", "marimo", "pyodide_kernel")


class Display:
    """Redraws its line on a terminal or in a notebook, and adds a line now and then to a log."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self._in_place = _is_terminal(stream) or _is_notebook(stream)
        self._started, self._due = time.monotonic(), -math.inf
        self._drawn = self._logged = ""
        self._skipped: str | None = None

    def __call__(self, record: Progress) -> None:
        """Shows a step of a solve."""
        line = f"{record.phase:8}{record.matvecs:7} products  multiplier {record.multiplier:.6g}"
        if not math.isnan(record.residual):
            line += f"  {'risk' if record.phase == 'probe' else 'residual'} {record.residual:.1e}"
        self._update(line)

    def iteration(self, count: int, value: float, gradient_norm: float, radius: float) -> None:
        """Shows an iteration of a minimisation."""
        if self._stream is None:
            return
        self._update(
            f"iteration {count:5}  f {value:.9g}  gradient {gradient_norm:.1e}  radius {radius:.1e}"
        )

    def say(self, line: str) -> None:
        """Shows a line at once."""
        self._skipped = None
        if not self._in_place:
            if line != self._logged:
                self._write(line + "\n")
            self._logged = line
            return
        # A line that wraps cannot be redrawn. Blanks erase, since not every console knows ANSI.
        line = line[: _columns(self._stream)]
        self._write("\r" + line.ljust(len(self._drawn)))
        self._drawn = line

    def close(self, erase: bool) -> None:
        """Erases the line, or leaves the last state in view."""
        if self._skipped is not None and not erase:
            self.say(self._skipped)
        if self._drawn:
            self._write(f"\r{' ' * len(self._drawn)}\r" if erase else "\n")

    def _update(self, line: str) -> None:
        now = time.monotonic()
        line = f"{line}  {now - self._started:.1f} s"
        if now < self._due:
            self._skipped = line
            return
        self._due = now + (_REDRAW_SECONDS if self._in_place else _LOG_SECONDS)
        self.say(line)

    def _write(self, text: str) -> None:
        if self._stream is not None:
            # A stream that is closed, full or busy (in a signal handler) must not end the solve.
            with suppress(OSError, ValueError, RuntimeError):
                self._stream.write(text)
                self._stream.flush()


_open_displays: list[Display] = []


def announce_compilation(is_kept: bool = True) -> None:
    """Say why the solve is about to pause: on every open display, or else on a terminal.

    ``is_kept`` tells whether the compiled kernel can be written to disk.
    """
    line = "compiling kernels for this machine; "
    line += "this happens once" if is_kept else "set NUMBA_CACHE_DIR to keep them"
    for display in tuple(_open_displays):
        display.say(line)
    if not _open_displays and (_is_terminal(sys.stderr) or _is_notebook(sys.stderr)):
        _say_once(f"lstrs-gpu: {line}")


@functools.cache
def _say_once(line: str) -> None:
    display = Display(sys.stderr)
    display.say(line)
    display.close(erase=False)


@contextmanager
def progress_display(enabled: bool = True, *, transient: bool = False) -> Iterator[Display]:
    """Yields a function that shows a ``Progress`` record, and does nothing unless ``enabled``.

    A ``transient`` display appears only on a terminal, and is erased at the end.
    """
    visible = enabled and (not transient or _is_terminal(sys.stderr))
    display = Display(sys.stderr if visible else None)
    if visible:
        _open_displays.append(display)
    try:
        yield display
    finally:
        if visible:
            _open_displays.remove(display)
        display.close(erase=transient)


def _is_terminal(stream: TextIO | None) -> bool:
    with suppress(AttributeError, OSError, ValueError):
        return stream is not None and stream.isatty()
    return False


def _is_notebook(stream: TextIO | None) -> bool:
    return type(stream).__module__.partition(".")[0] in _NOTEBOOK_PACKAGES


def _columns(stream: TextIO | None) -> int | None:
    """The longest line that does not wrap, if the stream is a terminal that tells its width."""
    with suppress(AttributeError, OSError, ValueError):
        if stream is not None and stream.isatty():
            width = os.get_terminal_size(stream.fileno()).columns
            return width - 1 if width else None
    return None
