"""Prints pip's requirements for the lowest versions that pyproject.toml admits."""

import re
import tomllib
from pathlib import Path

# The extras that the solver, the readers and the plots use.
EXTRAS = ("cholmod", "hdf5", "plot")


def pinned(requirement, suffix=""):
    found = re.fullmatch(r"([\w.\[\]-]+) *>= *([\d.]+)(,[^;]*)?(;.*)?", requirement)
    if found is None:
        raise SystemExit(f"pyproject.toml gives no lowest version in {requirement!r}")
    return f"{found[1]}=={found[2]}{suffix}{found[4] or ''}"


project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    print(pinned(requirement))
# An extra's first release in a series may predate NumPy 2, so pip chooses within the series.
for extra in EXTRAS:
    for requirement in project["optional-dependencies"][extra]:
        print(pinned(requirement, ".*"))
