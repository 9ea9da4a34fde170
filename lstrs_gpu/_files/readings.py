"""The ways in which an ambiguous file can be read, and the choice of one by its shape."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from . import source
from .load import read_stream
from .options import AmbiguousComma, Options

Shape = tuple[int, ...]


class _Reading(NamedTuple):
    array: Any
    options: Options


class Readings:
    """A file, read as ``load`` reads it, and again with the other answer to each doubt."""

    def __init__(self, path: Path, options: Options) -> None:
        self._path = path
        self._found: list[_Reading] = []
        self._tried: set[Options] = set()
        self._refusal: AmbiguousComma | None = None
        with source.open_binary(path) as stream:
            read = partial(read_stream, stream, path)
            try:
                self._explore(read, options)
            except AmbiguousComma as refusal:
                self._refusal = refusal
                for mark in ".,":
                    with suppress(ValueError):
                        self._explore(read, dataclasses.replace(options, decimal=mark))

    def _explore(self, read: Callable[[Options], Any], options: Options) -> None:
        if options in self._tried:
            return
        self._tried.add(options := dataclasses.replace(options, doubts=[]))
        self._found.append(_Reading(read(options), options))
        for doubt in options.doubts:
            if doubt.other is not None:
                with suppress(ValueError):
                    self._explore(read, dataclasses.replace(options, **{doubt.name: doubt.other}))

    @property
    def shapes(self) -> list[Shape]:
        return [reading.array.shape for reading in self._found]

    def choose(self, fits: Callable[[Shape], bool], warn: Callable[[str], None]) -> Any:
        """The reading that fits and keeps the most numbers, with a warning for each doubt left.

        If none fits, the caller gets the usual reading, and is the one to refuse it.
        """
        fitting = [reading for reading in self._found if fits(reading.array.shape)]
        if self._refusal and len({reading.options.decimal for reading in fitting}) != 1:
            raise self._refusal
        if not fitting:
            # A doubt with no second reading to try may be the cause.
            for doubt in self._found[0].options.doubts:
                if doubt.other is None:
                    warn(f"{self._path}: {doubt.message}")
            return self._found[0].array
        array, options = max(fitting, key=lambda reading: reading.array.size)
        for doubt in options.doubts:
            if doubt.other is None:
                # The doubt is whether a row was left out.
                is_open = fits((array.shape[0] + 1, *array.shape[1:]))
            else:
                is_open = any(getattr(r.options, doubt.name) == doubt.other for r in fitting)
            if is_open:
                warn(f"{self._path}: {doubt.message}")
        return array
