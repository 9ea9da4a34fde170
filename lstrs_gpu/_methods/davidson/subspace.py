"""What Davidson's loop asks of the small basis that it grows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._backends.vectors.space import Array, Product
from ..._trs.candidate import Candidate
from ..._trs.certificate.proof import Claim
from ..._trs.problem import Problem
from ..._trs.run import Run
from .correction import Linearisation
from .record import Record

#: The usual size of the basis, and the vectors beside it: g, x, the residual, its preconditioned
#: form, and two for the probe.
LARGEST, OTHER_VECTORS = 12, 6
#: x, the last x and a new direction.
SMALLEST = 3


class Residual(NamedTuple):
    """Of the solution in the subspace. ``size`` and ``aim`` are in the subspace's own units."""

    vector: Array | None
    size: float
    aim: float
    #: Whether the solution is ready to be verified.
    has_converged: bool


class Subspace(ABC):
    #: The most directions that it may hold.
    capacity: int
    #: μ and ‖x‖ in radii, of the last solution.
    multiplier, length = 0.0, 0.0

    def __init__(self, problem: Problem, held: int) -> None:
        """``held`` is the work space that a preconditioner takes, in vectors."""
        self.problem, self.space = problem, problem.space
        self._others, self._booked = OTHER_VECTORS + held, 0

    def _reserve(self, wanted: int, vectors_each: float) -> None:
        """Book work space for as many of the wanted directions as fit."""
        self.release()
        self.capacity, self._booked = self.problem.workspace.reserve(
            wanted, vectors_each, self._others, SMALLEST
        )

    def release(self) -> None:
        self.problem.workspace.take(-self._booked)
        self._booked = 0

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def first_direction(self, run: Run) -> Array: ...

    @abstractmethod
    def expand(self, vector: Array) -> bool:
        """Add what is new in the vector, which it takes over. False if nothing is."""

    @abstractmethod
    def solve(self, run: Run, tolerance_factor: float) -> None:
        """Solve the small problem for the run's target."""

    @abstractmethod
    def residual(
        self, run: Run, record: Record, tolerance_factor: float, is_preconditioned: bool
    ) -> Residual:
        """That of the last solution, which it enters in the record and in the run's history."""

    @abstractmethod
    def note(self, run: Run, size: float) -> None:
        """Enter a residual of this size in the run's history, with the last solution."""

    @abstractmethod
    def require_progress(self, run: Run, record: Record, is_preconditioned: bool) -> None:
        """Raise ``Halt`` if the iteration has stalled."""

    @abstractmethod
    def restart(self, run: Run) -> None:
        """Keep only the directions that matter most."""

    @abstractmethod
    def refresh(self, run: Run) -> None:
        """Multiply anew, which clears the rounding that restarts have gathered."""

    @abstractmethod
    def candidate(self, run: Run) -> Candidate:
        """The last solution."""

    @abstractmethod
    def spectrum(self, run: Run) -> tuple[float, np.ndarray]:
        """For a preconditioner: the shift to use, and A's lowest Ritz values in the run's unit."""

    def guessed_directions(self) -> list[Array]:
        """New vectors from the user's guess at x."""
        return []

    def claim(self, run: Run) -> Claim | None:
        """What makes the last solution global. None if the problem is convex."""
        return None

    def linearise(self, run: Run, size: float) -> Linearisation | None:
        """For a run of CG from the last solution, whose residual has this size, if one can help.

        It may shrink the basis, to make room for the run.
        """
        return None

    def make_room(self, run: Run, count: int) -> None:
        """For so many directions from a run, so that the next run can be deflated by them all."""
        return

    def precondition(self, apply: Product, vector: Array) -> Array:
        return apply(vector)

    def reconsider(self, run: Run, point: Candidate, last: bool) -> None:
        """As a method's."""
        return
