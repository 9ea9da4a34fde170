"""Progress on a terminal, Ctrl-C, and the report of a result."""

from __future__ import annotations

import json
import math
import signal
import sys
import threading
import time
from typing import Any, Self

from .._backends.system import compiling
from .._result import Progress, Result

JSON_FORMAT_VERSION = 1
_REDRAW_SECONDS = 0.1


class Watcher:
    """A callback that shows progress, and ends the solve in good order after Ctrl-C."""

    def __init__(self, silent: bool = False) -> None:
        self.interrupted = False
        self.seconds = 0.0
        self._visible = not silent and sys.stderr.isatty()
        self._drawn = -math.inf
        self._former: Any = None

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            self._former = signal.signal(signal.SIGINT, self._interrupt)
        self._draw("starting")
        compiling.listeners.append(self._say_compiling)
        self._started = time.perf_counter()
        return self

    def __exit__(self, *_: object) -> None:
        self.seconds = time.perf_counter() - self._started
        compiling.listeners.remove(self._say_compiling)
        if self._former is not None:
            signal.signal(signal.SIGINT, self._former)
        self._draw("")

    def _say_compiling(self) -> None:
        self._draw("compiling kernels for this machine; later runs will find them cached")

    def _interrupt(self, *_: object) -> None:
        if self.interrupted:
            raise KeyboardInterrupt
        self.interrupted = True
        self._draw("stopping at the best point so far; Ctrl-C again quits without it")

    def _draw(self, line: str) -> None:
        if self._visible:
            print(f"\r\x1b[K{line}", end="", file=sys.stderr, flush=True)

    def __call__(self, record: Progress) -> None:
        if self.interrupted:
            raise StopIteration
        if time.perf_counter() - self._drawn > _REDRAW_SECONDS:
            self._drawn = time.perf_counter()
            line = (
                f"{record.phase:8}{record.matvecs:7} products  multiplier {record.multiplier:.6g}"
            )
            name = "risk" if record.phase == "probe" else "residual"
            self._draw(
                line if math.isnan(record.residual) else f"{line}  {name} {record.residual:.1e}"
            )


def summary(result: Result, **more: Any) -> dict[str, Any]:
    names = ("objective", "multiplier", "residual", "certificate", "matvecs", "iterations")
    return {
        "success": result.success,
        "status": result.status.value,
        "message": result.message,
        **{name: getattr(result, name) for name in (*names, "eigensolves", "backend")},
        "preconditioner": result.preconditioner,
        "preconditioner_calls": result.preconditioner_calls,
        **more,
    }


def as_json(fields: dict[str, Any]) -> str:
    """Strict JSON has no NaN and no infinity, so those become null."""
    finite = {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in fields.items()
    }
    return json.dumps({"format_version": JSON_FORMAT_VERSION, **finite}, allow_nan=False, indent=2)


def as_text(fields: dict[str, Any]) -> str:
    formats = {"residual": ".2e", "seconds": ".3f"}
    return "\n".join(
        f"{name:>11}: {value:{formats.get(name, '.12g') if isinstance(value, float) else ''}}"
        for name, value in fields.items()
        if value is not None and (value or name != "preconditioner_calls")
    )
