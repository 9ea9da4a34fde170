"""Certified global solutions of large trust-region subproblems, by the LSTRS method."""

from ._backends.selection import BackendError, use_backend
from ._eigen.eigensolvers import IRLM, Eigsh
from ._operators.stencil import Stencil
from ._result import Progress, Result, Status
from ._solver.api import Subproblem, solve
from ._solver.classic import solve_classic

__version__ = "0.1.0"

__all__ = [
    "IRLM",
    "BackendError",
    "Eigsh",
    "Progress",
    "Result",
    "Status",
    "Stencil",
    "Subproblem",
    "solve",
    "solve_classic",
    "use_backend",
]
