"""What a solve reports. Plain data, which every layer may import."""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass, field
from typing import Any, Literal

Certificate = Literal["bound", "probe", "exact", "assumed", "none"]


class Status(enum.Enum):
    """How a solve ended. A result's ``message`` says what to do about a failure.

    Attributes
    ----------
    BOUNDARY, INTERIOR
        Success, with x on the boundary of the region or inside it.
    HARD_CASE
        Success. x is on the boundary, and includes a lowest eigenvector that g barely sees.
    QUASI_OPTIMAL, SMALL_INTERVAL
        The stopping rules 3 and 4 of `solve_classic` held.
    MAX_MATVECS, MAX_ITERATIONS
        A limit was reached.
    STOPPED
        The callback raised ``StopIteration``.
    STALLED
        The measured residual stopped falling.
    NOT_FINITE, NOT_SYMMETRIC
        A product held NaN or infinity, or showed the operator not to be symmetric.
    EIGENSOLVER_FAILED
        The ``eigensolver`` raised an error, or kept missing the lowest eigenvalue.
    INFEASIBLE
        No x meets the constraints of a fit.

    Examples
    --------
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

    A field that the phase lacks is NaN.

    Attributes
    ----------
    phase : str
        ``"lanczos"``, ``"alpha"``, ``"cg"``, ``"search"`` or ``"active_set"`` while a method looks
        for x. ``"probe"`` while x is proved global, and ``"check"`` when a product measures it.
    matvecs : int
        The products so far.
    multiplier : float
        μ so far. ``eigenvalue`` is −μ, the paper's λ.
    residual : float
        The relative residual, which is an estimate in every phase but ``"check"``. While probing,
        it is the bound on the chance that the proof is wrong.
    norm : float
        ‖x‖, in the norm of the region.
    alpha, alpha_lower, alpha_upper : float
        The paper's α, and the interval that safeguards it.

    Examples
    --------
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
    """The answer of a solve, and the evidence for it.

    Attributes
    ----------
    x : array
        The solution; or after a failure, the best feasible point that was found.
    objective : float
        ½xᴴAx + Re(gᴴx).
    multiplier : float
        μ in (A + μI)x = −g.
    success : bool
        Whether x is a global minimiser, to the accuracy that was asked for.
    status : Status
        How the solve ended.
    message : str
        The same in words, with what to do after a failure.
    residual : float
        ‖(A + μI)x + g‖/‖g‖, from a real product.
    certificate : {"bound", "exact", "probe", "assumed", "none"}
        How x is known to be global: by a bound on the eigenvalues, by a factorisation, by a random
        test that errs with a chance below 1e-4, by an assumption that ``message`` states, or not.
    matvecs : int
        All products with A.
    iterations, eigensolves : int
        The method's iterations, and the small problems that it solved.
    backend : str
        The array library that ran.
    history : tuple of Progress
        The course of the solve.
    preconditioner : str or None
        The one that found x: ``"jacobi"``, ``"multigrid"``, ``"cholesky"`` or ``"user"``.
    preconditioner_calls : int
        How often any preconditioner was applied.
    promoted : bool
        Whether a float32 problem went on in float64. x is in float32 either way.

    Examples
    --------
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
    promoted: bool = field(default=False, kw_only=True)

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
            "promoted": "to float64",
            "preconditioner": f"{self.preconditioner}, {self.preconditioner_calls} calls",
            "x": f"shape {tuple(getattr(self.x, 'shape', ()))}, {self.x.dtype}",
        }
        if self.preconditioner is None:
            del rows["preconditioner"]
        if not self.promoted:
            del rows["promoted"]
        return rows
