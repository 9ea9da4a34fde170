"""Warnings and errors, each as one line on standard error."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress


def warn(text: str) -> None:
    say("warning", text)


def say(kind: str, text: str) -> None:
    # With no standard error, print would fall back on standard output.
    if sys.stderr is not None:
        with suppress(OSError):
            print(f"lstrs-gpu: {kind}: {' '.join(text.split())}", file=sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Holds Python's warnings back from the progress line, and at the end gives each once."""
    texts: dict[str, None] = {}
    former = warnings.showwarning
    warnings.showwarning = lambda message, *_, **__: texts.setdefault(str(message))
    try:
        yield
    finally:
        warnings.showwarning = former
    for text in texts:
        warn(text)
