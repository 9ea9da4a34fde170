"""The names under which earlier releases pickled their classes, so that those pickles open."""

import importlib
import sys
from functools import partial
from types import ModuleType
from typing import Any

_FIT_RESULTS = dict.fromkeys(("LCurve", "LeastSquaresResult", "Projection"), "_trs.fit.result")
#: For each module that is gone, where its classes are now.
_NEW_HOMES = {
    "_eigen": {},
    "_eigen.eigensolvers": dict.fromkeys(("IRLM", "Eigsh"), "_krylov.eigensolvers"),
    "_eigen.golub_kahan": {"Bidiagonal": "_projected.bidiagonal"},
    "_solver": {},
    "_solver.fitting": {},
    "_solver.fitting.result": _FIT_RESULTS,
    "_uses": {},
    "_uses.least_squares": _FIT_RESULTS,
}


def _find(homes: dict[str, str], name: str) -> Any:
    if name not in homes:
        raise AttributeError(name)
    return getattr(importlib.import_module(f"{__package__}.{homes[name]}"), name)


def register_old_modules() -> None:
    """Nothing is imported until a pickle asks for a class."""
    for name, homes in _NEW_HOMES.items():
        module = ModuleType(f"{__package__}.{name}")
        vars(module)["__getattr__"] = partial(_find, homes)
        sys.modules[module.__name__] = module
