"""Progress on a terminal, Ctrl-C, and the report of a result."""

from __future__ import annotations

import json
import math
import signal
import threading
import time
from contextlib import ExitStack
from typing import Any, Self

from .._progress import progress_display
from .._result import Progress, Result

JSON_FORMAT_VERSION = 1


class Watcher:
    """A callback that shows progress, and ends the solve in good order after Ctrl-C."""

    def __init__(self, silent: bool = False) -> None:
        self.interrupted = False
        self.seconds = 0.0
        self._silent = silent
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        display = progress_display(not self._silent, transient=True)
        self._display = self._cleanup.enter_context(display)
        if threading.current_thread() is threading.main_thread():
            former = signal.signal(signal.SIGINT, self._interrupt)
            if former is not None:
                self._cleanup.callback(signal.signal, signal.SIGINT, former)
        self._display.say("starting")
        self._started = time.perf_counter()
        return self

    def __exit__(self, *_: object) -> None:
        self.seconds = time.perf_counter() - self._started
        self._cleanup.close()

    def _interrupt(self, *_: object) -> None:
        if self.interrupted:
            raise KeyboardInterrupt
        self.interrupted = True
        self._display.say("stopping at the best point so far; Ctrl-C again quits without it")

    def __call__(self, record: Progress) -> None:
        if self.interrupted:
            raise StopIteration
        self._display(record)


def summary(result: Result, **more: Any) -> dict[str, Any]:
    names = ("objective", "multiplier", "residual", "certificate", "matvecs", "iterations")
    return {
        "success": result.success,
        "status": result.status.value,
        "message": result.message,
        **{name: getattr(result, name) for name in (*names, "eigensolves", "backend")},
        "preconditioner": result.preconditioner,
        "preconditioner_calls": result.preconditioner_calls,
        "promoted": result.promoted,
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
        if value is not None and (value or name not in ("preconditioner_calls", "promoted"))
    )
