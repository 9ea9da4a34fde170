"""Choosing one array from a file that holds several."""

from __future__ import annotations

from collections.abc import Mapping

from .options import Options


class MissingVariable(ValueError):
    """The file has no array of the name asked for."""


def choose(shapes: Mapping[str, tuple[int, ...]], options: Options) -> str:
    """The name asked for, else the customary one, else the only one that can be meant."""
    listing = ", ".join(shapes) or "no numbers"
    wanted, vector = options.variable, options.vector
    usual = options.usual_names or (("g", "b") if vector else ("A", "K"))
    for name in [wanted] if wanted else usual:
        for full in (name, f"Problem.{name}"):
            if full in shapes:
                return full
    if wanted:
        raise MissingVariable(f"it has no variable {wanted!r}; it holds {listing}")
    if options.usual_names and len(shapes) > 1:
        raise ValueError(f"it holds {listing}; one must be named {' or '.join(usual)}")
    ranks = {name: sum(extent > 1 for extent in shape) for name, shape in shapes.items()}
    for rank in (1, 2, 0) if vector else (2, 1, 0):
        if len(names := [name for name in shapes if ranks[name] == rank]) == 1:
            return names[0]
        if names:
            break
    raise ValueError(f"it holds {listing}; name one with variable= or {options.flags}variable")
