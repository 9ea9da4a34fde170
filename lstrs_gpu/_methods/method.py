"""What every method offers to the driver."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from .._backends.vectors.space import Array
from .._preconditioners.inverse import Builder, Inverse
from .._result import Halt, Status
from .._trs.candidate import Candidate
from .._trs.certificate.proof import Claim
from .._trs.fit.cross_validation import CrossValidation
from .._trs.optimality import Optimality
from .._trs.run import Run
from .._trs.steps import Steps


class SetUp(NamedTuple):
    """A preconditioner that is ready to apply."""

    builder: Builder
    inverse: Inverse


class Start(NamedTuple):
    """What an earlier method has found: vectors, which the next one takes over, and a μ."""

    vectors: list[Array]
    multiplier: float = -math.inf


class Method(ABC):
    """It keeps its basis, so a second call resumes where the first one ended or was cut short.

    Its long calls are ``Steps``, which report between batches of products. A method that cannot go
    on raises ``Halt``. After ``STALLED``, the driver makes its next attempt.
    """

    #: Whether it may give way for reasons of its own, which say nothing about the products.
    is_shortcut = False

    def __init__(self, optimality: Optimality) -> None:
        self.problem, self.certifier = optimality.problem, optimality.certifier
        self.space = optimality.problem.space

    @abstractmethod
    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        """A candidate whose estimated residual is within ``tolerance_factor`` of the run's aim.

        ``attempt`` counts the candidates that have been turned down for this target.
        """

    def help_to_prove(self, run: Run, claim: Claim) -> Steps[None]:
        """Drive the certifier until it has proved the claim, or has found it false."""
        yield from self.certifier.settle(run, claim)

    def cross_validate(self, run: Run, target: CrossValidation) -> Steps[None]:
        """In a fit: report spectra to the target until its μ has settled."""
        raise Halt(Status.STALLED)

    def truncated_step(self, run: Run) -> Candidate | None:
        """A rough point for ``minimize``, if the method has a cheaper one than it would propose."""
        return None

    def orthogonalise_probe(self) -> None:
        """Let the certificate take fewer products, with more work for each, if the method can."""
        return

    def reconsider(self, run: Run, point: Candidate, last: bool) -> None:
        """Learn from a candidate that was turned down, or raise ``Halt`` to end with it."""
        return

    def salvage(self, run: Run) -> Candidate | None:
        """After a halt, the best point that the work so far gives. It may take products."""
        return None

    def hand_over(self, run: Run) -> Candidate | None:
        """As ``salvage``, where that is free. The next method may start from it."""
        return None

    def present_point(self, run: Run) -> Candidate | None:
        """Where it stands, if that takes no product. It can go on afterwards."""
        return self.hand_over(run)

    def directions(self, run: Run) -> list[Array]:
        """New vectors that another method could start from, as far as they cost no product."""
        return []

    def release(self) -> None:
        """Give back the work space that it has booked, while another method lives on."""
        return

    @property
    def preconditioner(self) -> SetUp | None:
        """The one that it is using, which may serve a nearby matrix too."""
        return None


class Origin(Method):
    """x = 0, which is the limit of a fit's solutions as μ grows. It answers a noise of ‖b‖."""

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        yield from ()
        return Candidate(None, 0.0, math.inf, Status.INTERIOR)
