"""Certified global solutions of large trust-region subproblems, by the LSTRS method."""

import importlib as _importlib
import typing as _typing

from . import _moved

if _typing.TYPE_CHECKING:
    from ._api.classic import solve_classic
    from ._api.least_squares import LCurve, LeastSquaresResult, least_squares
    from ._api.minimize import minimize
    from ._api.nonlinear_least_squares import nonlinear_least_squares
    from ._api.solve import Subproblem, solve
    from ._backends.selection import BackendError, use_backend
    from ._files.load import load
    from ._krylov.eigensolvers import IRLM, Eigsh
    from ._operators.stencil import Stencil
    from ._plots import plot_l_curve
    from ._preconditioners.own import Preconditioner
    from ._result import Progress, Result, Status

__version__ = "0.2.0"

_moved.register_old_modules()

__all__ = [
    "IRLM",
    "BackendError",
    "Eigsh",
    "LCurve",
    "LeastSquaresResult",
    "Preconditioner",
    "Progress",
    "Result",
    "Status",
    "Stencil",
    "Subproblem",
    "least_squares",
    "load",
    "minimize",
    "nonlinear_least_squares",
    "plot_l_curve",
    "solve",
    "solve_classic",
    "use_backend",
]

# Imported at first use, so that the command line starts before NumPy and SciPy have loaded.
_HOMES = {
    "_backends.selection": ("BackendError", "use_backend"),
    "_krylov.eigensolvers": ("IRLM", "Eigsh"),
    "_files.load": ("load",),
    "_operators.stencil": ("Stencil",),
    "_plots": ("plot_l_curve",),
    "_preconditioners.own": ("Preconditioner",),
    "_result": ("Progress", "Result", "Status"),
    "_api.solve": ("Subproblem", "solve"),
    "_api.classic": ("solve_classic",),
    "_api.least_squares": ("LCurve", "LeastSquaresResult", "least_squares"),
    "_api.minimize": ("minimize",),
    "_api.nonlinear_least_squares": ("nonlinear_least_squares",),
}


def __getattr__(name: str) -> _typing.Any:
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
