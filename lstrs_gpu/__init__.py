"""Certified global solutions of large trust-region subproblems, by the LSTRS method."""

from ._backends.selection import BackendError, use_backend
from ._eigen.eigensolvers import IRLM, Eigsh
from ._files.load import load
from ._operators.stencil import Stencil
from ._plots import plot_l_curve
from ._preconditioners.own import Preconditioner
from ._result import Progress, Result, Status
from ._solver.api import Subproblem, solve
from ._solver.classic import solve_classic
from ._uses.least_squares import LCurve, LeastSquaresResult, least_squares
from ._uses.minimize import minimize

__version__ = "0.1.0"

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
    "plot_l_curve",
    "solve",
    "solve_classic",
    "use_backend",
]
