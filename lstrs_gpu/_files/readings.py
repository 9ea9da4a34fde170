"""The few ways in which a doubtful file can be read, from which the command line takes one.

A table's first column may name the rows, its first row may name the columns, and its commas may be
decimal marks. Each of these is an option, so a reading is a set of options.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from . import source
from .load import read_stream
from .options import Doubt, Options, Verdict

Shape = tuple[int, ...]


class Readings:
    """A file, read as ``load`` reads it, and again with the other answer to each doubt."""

    def __init__(self, path: Path, options: Options) -> None:
        with source.open_binary(path) as stream:
            # The usual reading comes first, and then those that depart from it least.
            self._arrays, waiting = {options: read_stream(stream, path, options)}, [options]
            for told in waiting:
                for doubt in (doubt for doubt in told.doubts if doubt.other is not None):
                    other = replace(told, **{doubt.name: doubt.other}, doubts=[])
                    if other not in self._arrays:
                        with suppress(ValueError):
                            self._arrays[other] = read_stream(stream, path, other)
                            waiting.append(other)
        self.path, self.usual = path, options
        self.shapes: list[Shape] = [array.shape for array in self._arrays.values()]

    def choose(self, fits: Callable[[Shape], bool], headed: bool) -> tuple[Any, list[Doubt]]:
        """The first reading that fits, or else the usual one, and the doubts that are left open.

        With ``headed``, the names that pandas makes up are a header, if that fits too.
        """
        fitting = [told for told, array in self._arrays.items() if fits(array.shape)]
        if headed:
            fitting = [told for told in fitting if not told.shows(Verdict.MADE_UP_NAMES)] or fitting
        # A first row that hardly looks like names is not left out just to make the shapes agree.
        if self.usual.shows(Verdict.HARDLY_NAMES):
            fitting = fitting if any(not (t.header or t.skip_first_row) for t in fitting) else []
        array = self._arrays[chosen := fitting[0] if fitting else self.usual]

        def is_open(doubt: Doubt) -> bool:
            if doubt.other is None:
                # The doubt is whether a row was left out.
                return fits((array.shape[0] + 1, *array.shape[1:]))
            return len({getattr(told, doubt.name) for told in fitting}) > 1

        doubts = dict.fromkeys(self.usual.doubts + chosen.doubts)
        return array, [doubt for doubt in doubts if not fitting or is_open(doubt)]
