"""The optimality conditions of a bounded fit whose bounds do not bind.

A minimiser of the fit without bounds is one of the fit with them, if it lies in the box.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from ..._result import Certificate, Result, Status
from ..candidate import Candidate, Measurement
from ..certificate.certifier import Certifier
from ..optimality import Condition
from ..run import Run
from .bounded import BoundedFit
from .optimality import FitOptimality
from .result import LeastSquaresResult


class InsideBox(FitOptimality):
    def __init__(self, fit: BoundedFit, certifier: Certifier) -> None:
        super().__init__(fit.problem)
        self._bounded, self.certifier = fit, certifier

    def conditions(self) -> Sequence[Condition]:
        return (Condition(self._is_feasible), *super().conditions())

    def _is_feasible(self, run: Run, candidate: Candidate, measured: Measurement) -> bool:
        """In the box, and with an L as near to the ball as any bounded fit must be."""
        fit, y = self._bounded, self._bounded.from_candidate(candidate)
        most = 1 + 8 * fit.space.eps + fit.norm_rounding(candidate.length)
        if fit.factor and run.target.radius and measured.region_norm > most:
            return False
        return not fit.space.largest_entry(y - fit.box.project(y))

    def result(
        self,
        run: Run,
        candidate: Candidate,
        status: Status,
        message: str,
        certificate: Certificate,
        success: bool,
    ) -> Result:
        """x obeys the user's bounds exactly, and an L-curve would ignore them."""
        x = self._bounded.to_user(self._bounded.from_candidate(candidate))
        result = super().result(run, candidate, status, message, certificate, success)
        assert isinstance(result, LeastSquaresResult)
        return replace(result, x=x, _projection=None)
