"""What a user may say about a file whose content is ambiguous."""

from __future__ import annotations

import enum
from dataclasses import dataclass, field
from typing import Any, NamedTuple

_CHOICES = dict.fromkeys(("header", "labels"), (None, True, False)) | {
    "decimal": (None, ".", ","),
    "skip_empty": (True, False),
    "triplets": (None, 0, 1),
}


class Verdict(enum.Enum):
    """What the file shows of some numbers, such as those of its first row or column."""

    #: These five are read as data, the first two with no warning. The next two are left out.
    DATA, HARDLY_NAMES, MAYBE_NAMES, MADE_UP_NAMES, LIKELY_NAMES = range(5)
    MAYBE_DATA, NAMES = range(5, 7)
    #: Neither reading is the usual one, and the two have no number in common.
    UNDECIDED = 7


class Doubt(NamedTuple):
    """A second meaning that a file may have, which the option ``name`` settles."""

    message: str
    name: str
    #: The option's value that gives the second reading, or None if that would be a refusal.
    other: Any
    verdict: Verdict


@dataclass(frozen=True)
class Options:
    """As the arguments of ``load``."""

    variable: str | None = None
    header: bool | None = None
    labels: bool | None = None
    decimal: str | None = None
    skip_empty: bool = False
    triplets: int | None = None
    #: Whether the first row of numbers names the columns, though a title stands above it.
    skip_first_row: bool = False
    #: Whether a vector is expected, which settles some ambiguities.
    vector: bool = False
    #: Whether a table may hold ``inf``, as one of bounds does.
    infinite: bool = False
    #: Without ``variable``, the names to take from a file of several arrays, if not A or g.
    usual_names: tuple[str, ...] = ()
    #: How the command line's flags for this file begin.
    flags: str = "--"
    #: What these options leave open, as the reader finds it.
    doubts: list[Doubt] = field(default_factory=list, compare=False)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if value not in choices or (name == "triplets" and value is True):
                raise ValueError(f"{name} must be one of {choices}, not {value!r}")

    def hint(self, name: str) -> str:
        flag = self.flags + name.replace("_", "-")
        if name == "skip_first_row":
            return f"put # before it ({flag}), or say header=False (--no-{self.flags[2:]}header)"
        if name == "decimal":
            return f"say decimal=',' or '.' ({flag})"
        if name == "skip_empty":
            return f"to leave it out, say skip_empty=True ({flag})"
        return f"say {name}=True or False ({flag}, --no-{flag[2:]})"

    def doubt(
        self, line: int, cause: str, name: str, other: Any = None, verdict: Verdict = Verdict.DATA
    ) -> None:
        self.doubts.append(Doubt(f"line {line}: {cause}; {self.hint(name)}", name, other, verdict))

    def shows(self, verdict: Verdict) -> bool:
        return any(doubt.verdict is verdict for doubt in self.doubts)
