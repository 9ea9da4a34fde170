"""What a solve reports. Plain data, which every layer may import."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, field
from typing import Any, Literal

Certificate = Literal["bound", "probe", "exact", "assumed", "none"]


class Status(enum.Enum):
    """How a solve ended. docs/statuses.md says what to do about each.

    >>> from lstrs_gpu import Status, solve
    >>> solve([[2.0]], [1.0], 10.0).status is Status.INTERIOR
    True
    """

    BOUNDARY = "boundary"
    INTERIOR = "interior"
    HARD_CASE = "hard_case"
    QUASI_OPTIMAL = "quasi_optimal"
    SMALL_INTERVAL = "small_interval"
    MAX_MATVECS = "max_matvecs"
    MAX_ITERATIONS = "max_iterations"
    STOPPED = "stopped"
    STALLED = "stalled"
    NOT_FINITE = "not_finite"
    NOT_SYMMETRIC = "not_symmetric"
    EIGENSOLVER_FAILED = "eigensolver_failed"
    INFEASIBLE = "infeasible"


SUCCESS_MESSAGES = {
    Status.BOUNDARY: "The solution lies on the boundary.",
    Status.INTERIOR: "The solution lies inside the region.",
    Status.HARD_CASE: "Hard case: the solution includes a lowest eigenvector that g barely sees.",
    Status.QUASI_OPTIMAL: "Two eigenvectors gave a quasi-optimal solution (Theorem 3.2).",
    Status.SMALL_INTERVAL: "The safeguarding interval closed; an eigenvector completed x.",
}

FAILURE_MESSAGES = {
    Status.MAX_MATVECS: "The limit on products was reached. Raise max_matvecs or rtol.",
    Status.MAX_ITERATIONS: "The limit on iterations was reached. Raise max_iterations.",
    Status.STOPPED: "The callback stopped the solve before it converged.",
    Status.STALLED: (
        "The measured residual stopped falling. Raise rtol or use float64, and check that "
        "the product is linear and accurate to working precision."
    ),
    Status.NOT_FINITE: "A product returned NaN or infinity. Check the operator.",
    Status.NOT_SYMMETRIC: "The operator is not symmetric. Apply (A + A.T) / 2 instead.",
    Status.EIGENSOLVER_FAILED: "The eigensolver failed. Try eigensolver='lanczos'.",
    Status.INFEASIBLE: "No x fits the data as closely as noise asks. Raise noise.",
}


class Halt(Exception):
    """Ends the iteration early; the solver turns it into an unsuccessful result."""

    def __init__(self, status: Status, detail: str = "") -> None:
        super().__init__(status, detail)
        self.status = status
        self.message = f"{FAILURE_MESSAGES[status]} {detail}".rstrip()


class Unrepeatable(Halt):
    """A second pass did not give the bits of the first."""

    def __init__(self) -> None:
        super().__init__(Status.STALLED)


@dataclass(frozen=True)
class Progress:
    """One record of ``Result.history``, and what a callback receives.

    ``phase`` is ``"lanczos"``, ``"alpha"``, ``"cg"``, ``"search"``, ``"active_set"``,
    ``"probe"`` or ``"check"``.
    ``residual`` is relative, and an estimate in every phase but ``"check"``. While probing it is
    the bound on the chance that the certificate is wrong. Fields that a phase lacks are NaN.

    >>> from lstrs_gpu import solve
    >>> solve([[1.0, 0.0], [0.0, -1.0]], [1.0, 1.0], 1.0).history[-1].phase
    'check'
    """

    phase: str
    matvecs: int
    multiplier: float
    residual: float = math.nan
    norm: float = math.nan
    alpha: float = math.nan
    alpha_lower: float = math.nan
    alpha_upper: float = math.nan

    @property
    def eigenvalue(self) -> float:
        """The paper's λ."""
        return -self.multiplier


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The answer of a solve and the evidence for it. docs/interface.md lists the fields.

    >>> from lstrs_gpu import solve
    >>> result = solve([[-2.0, 0.0], [0.0, 1.0]], [0.0, 1.0], 1.0)
    >>> result.success, round(result.multiplier, 6), result.certificate
    (True, 2.0, 'bound')
    """

    x: Any
    objective: float
    multiplier: float
    success: bool
    status: Status
    message: str
    residual: float
    certificate: Certificate
    matvecs: int
    iterations: int
    eigensolves: int
    backend: str
    history: tuple[Progress, ...] = field(default=())
    preconditioner: str | None = field(default=None, kw_only=True)
    preconditioner_calls: int = field(default=0, kw_only=True)

    def __repr__(self) -> str:
        return "\n".join(f"{name:>11}: {value}" for name, value in self._rows().items())

    def _rows(self) -> dict[str, object]:
        rows: dict[str, object] = {
            "success": self.success,
            "status": self.status.value,
            "message": self.message,
            "objective": f"{self.objective:.12g}",
            "multiplier": f"{self.multiplier:.12g}",
            "residual": f"{self.residual:.2e}",
            "certificate": self.certificate,
            "matvecs": self.matvecs,
            "iterations": self.iterations,
            "eigensolves": self.eigensolves,
            "backend": self.backend,
            "preconditioner": f"{self.preconditioner}, {self.preconditioner_calls} calls",
            "x": f"shape {tuple(getattr(self.x, 'shape', ()))}, {self.x.dtype}",
        }
        if self.preconditioner is None:
            del rows["preconditioner"]
        return rows
