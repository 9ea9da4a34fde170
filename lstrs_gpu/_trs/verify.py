"""``verify``: the one function that can declare success.

A method proposes a candidate, and nothing that it says of it is believed. Real products measure
the candidate, and the problem's optimality conditions are tested on that measurement. The method
may then help the certificate along, but what has been proved is read from the certificate itself.
"""

from __future__ import annotations

from collections.abc import Callable

from .._result import Certificate, Result
from . import diagnosis
from .candidate import Candidate
from .certificate.proof import Claim
from .optimality import Optimality, Remedy
from .run import Run
from .steps import Steps


def verify(
    run: Run,
    candidate: Candidate,
    optimality: Optimality,
    help_to_prove: Callable[[Run, Claim], Steps[None]],
) -> Steps[Result | Remedy | None]:
    """A success; or the remedy for a condition that fails; or None if more accuracy may do."""
    optimality = optimality.for_candidate(candidate)
    measured = optimality.measure(run, candidate)
    for condition in optimality.conditions():
        if not condition.holds(run, candidate, measured):
            return condition.remedy
    how: Certificate = "bound"
    if (claim := optimality.curvature_claim(run, candidate)) is not None:
        how, certifier = "none", optimality.certifier
        if run.problem.settings.certify:
            if (proof := certifier.proof_by_rows(run, claim)) is None:
                yield from help_to_prove(run, claim)
                proof = certifier.proof_by_rows(run, claim)
            if proof is None:
                return Remedy.SCALED_ROWS if certifier.proof(run, claim) else None
            how = proof.how
    caveats = optimality.caveats(run, candidate, measured)
    if measured.assumption:
        how, caveats = "assumed", [measured.assumption, *caveats]
    is_in_doubt = caveats or optimality.is_in_doubt(run, candidate, measured)
    if is_in_doubt and optimality.can_pose_anew(run):
        return Remedy.EVEN_UNITS
    for caveat in caveats:
        diagnosis.warn(caveat)
    message = " ".join([optimality.message(candidate, how), *caveats])
    return optimality.result(run, candidate, candidate.status, message, how, success=True)
