"""What a user may say about a file whose content is ambiguous."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Doubt(NamedTuple):
    """A second meaning that a file may have, which the option ``name`` settles."""

    message: str
    name: str
    #: The option's value that gives the second reading, or None if that would be a refusal.
    other: Any


@dataclass(frozen=True)
class Options:
    """As the arguments of ``load``."""

    variable: str | None = None
    header: bool | None = None
    labels: bool | None = None
    decimal: str | None = None
    skip_empty: bool = False
    triplets: int | None = None
    #: Whether a vector is expected, which settles some ambiguities.
    vector: bool = False
    #: Whether a table may hold ``inf``, as one of bounds does.
    infinite: bool = False
    #: Without ``variable``, the names to take from a file of several arrays, if not A or g.
    usual_names: tuple[str, ...] = ()
    #: How the command line's flags for this file begin, or None if it has none.
    flags: str | None = "--"
    #: What these options leave open, as the reader finds it.
    doubts: list[Doubt] = field(default_factory=list, compare=False)

    def __post_init__(self) -> None:
        allowed = {
            "header": (None, True, False),
            "labels": (None, True, False),
            "decimal": (None, ".", ","),
            "skip_empty": (True, False),
            "triplets": (None, 0, 1),
        }
        for name, choices in allowed.items():
            if (value := getattr(self, name)) not in choices or (
                name == "triplets" and value is True
            ):
                raise ValueError(f"{name} must be one of {choices}, not {value!r}")

    def hint(self, name: str) -> str:
        if self.flags is None:
            return "save the file with plain numbers only, or as .npy"
        flag = self.flags + name.replace("_", "-")
        if name == "decimal":
            return f"say decimal=',' or '.' ({flag})"
        if name == "skip_empty":
            return f"to leave it out, say skip_empty=True ({flag})"
        return f"say {name}=True or False ({flag}, --no-{flag[2:]})"

    def doubt(self, cause: str, name: str, other: Any = None) -> None:
        self.doubts.append(Doubt(f"{cause}; {self.hint(name)}", name, other))


class AmbiguousComma(ValueError):
    """Commas may be decimal marks or separators. The two readings have no number in common."""
