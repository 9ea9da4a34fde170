"""What every method of solution offers to the plan."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

from .._backends.vectors.space import Array
from .._preconditioners.inverse import Builder, Inverse
from .._trs.candidate import Candidate
from .._trs.certificate.certifier import Certifier
from .._trs.certificate.proof import Claim, Proof
from .._trs.problem import Problem
from .._trs.run import Run
from .._trs.steps import Steps


class SetUp(NamedTuple):
    """A preconditioner that is ready to apply."""

    builder: Builder
    inverse: Inverse


class Method(ABC):
    """Its long-running methods are ``Steps``, so whoever calls them may pause them.

    One that cannot go on raises ``Halt``. After ``STALLED``, the plan tries its next method.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.space = problem, problem.space
        self.certifier = Certifier(problem)

    @abstractmethod
    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        """A point whose estimated residual is within ``tolerance_factor`` times the run's aim."""

    def certify(self, run: Run, claim: Claim) -> Steps[Proof | None]:
        """What proves the claim, or None if it is false."""
        yield from self.certifier.settle(run, claim)
        return self.certifier.proof(run, claim)

    def truncated_step(self, run: Run) -> Candidate | None:
        """A rough point for ``minimize``, if the method has a cheaper one than it would propose."""
        return None

    def orthogonalise_probe(self) -> None:
        """Let the certificate take fewer products, with more work for each, if the method can."""
        return

    def estimate_norm(self, run: Run) -> None:
        """Let the operator see its own size, at up to two products that a probe can reuse."""
        self.certifier.rayleigh_quotient(run)

    def reconsider(self, run: Run, point: Candidate, last: bool) -> None:
        """Learn from a point that was turned down, or raise ``Halt`` to end with it."""
        return

    def salvage(self, run: Run) -> Candidate | None:
        """After a halt, the best point that the work so far gives. It may take products."""
        return None

    def hand_over(self, run: Run) -> Candidate | None:
        """As ``salvage``, where that is free. The next method may start from it."""
        return None

    def directions(self, run: Run) -> list[Array]:
        """New vectors that a search could start from, as far as they cost no product."""
        return []

    @property
    def preconditioner(self) -> SetUp | None:
        """The one that it is using, which may serve a nearby matrix too."""
        return None
