"""What a user may say about a file whose content is ambiguous."""

from __future__ import annotations

from dataclasses import dataclass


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
        flag = ("vector-" if self.vector else "") + name.replace("_", "-")
        if name == "decimal":
            return f"say decimal=',' or '.' (--{flag})"
        if name == "skip_empty":
            return f"to leave it out, say skip_empty=True (--{flag})"
        return f"say {name}=True or False (--{flag}, --no-{flag})"


class Ambiguous(ValueError):
    """The option ``name`` would settle it."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name
