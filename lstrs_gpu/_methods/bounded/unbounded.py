"""A method for the fit without its bounds, for as long as they do not seem to bind.

A solution of that fit which lies in the box solves the bounded fit too. So a bound that does not
bind costs nothing. Otherwise the work so far gives the next method its start.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ..._backends.vectors.space import Array
from ..._result import Halt, Status
from ..._trs.candidate import Candidate
from ..._trs.certificate.proof import Claim
from ..._trs.fit.bounded_optimality import BoundedOptimality
from ..._trs.run import Run
from ..._trs.steps import Steps
from ..method import Method, SetUp

# x is looked at after so many steps, and then whenever they have doubled.
_FIRST_LOOK = 4
# A bound binds if x is outside the box by this share of its change since the last look; or if the
# part that lies outside has changed by less than this share of itself.
_SHARE_OF_CHANGE = 0.25
# The vectors of the bounds in two units, and those of a look at x.
_VECTORS = 8


class UnboundedMethod(Method):
    is_shortcut = True

    def __init__(self, optimality: BoundedOptimality, make: Callable[[], Method]) -> None:
        super().__init__(optimality)
        self.problem.workspace.take(_VECTORS)
        self.fit, self._method = optimality.fit, make()
        self._last_seen = self.space.zeros()

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        if self.fit.needs_bounds:
            raise Halt(Status.STALLED)
        steps, next_look = self._method.propose(run, attempt, tolerance_factor), _FIRST_LOOK
        try:
            while True:
                report = next(steps)
                if report.steps >= next_look:
                    next_look, radius = 2 * report.steps, run.radius
                    self._look(run, self._method.present_point(run), _SHARE_OF_CHANGE)
                    run.set_radius(radius)  # The method's residual is still in these units.
                yield report
        except StopIteration as end:
            self._look(run, end.value, 0.0)
            return end.value
        except Halt as halt:
            raise self._passed_on(halt) from None

    def _look(self, run: Run, point: Candidate | None, share: float) -> None:
        """Give up if a bound binds, or if x cannot be seen without products."""
        fit, space = self.fit, self.space
        if point is not None and point.direction is not None:
            y = fit.from_candidate(point)
            last, self._last_seen, outside = self._last_seen, y, y - fit.box.project(y)
            distance, change = space.norm(outside), space.norm(y - last)
            has_settled = space.norm(outside - last + fit.box.project(last)) < share * distance
            if distance <= share * change < math.inf and not has_settled:
                return
            # A slow method changes x little, but x is no more accurate than its residual.
            residual = run.history[-1].residual if run.history else 0.0
            if share and residual * space.norm(y) > share * distance:
                return
            fit.guess = y, point.multiplier / fit.multiplier_unit
        fit.needs_bounds = True
        raise Halt(Status.STALLED)

    def _passed_on(self, halt: Halt) -> Halt:
        """If no x fits at all, the bounded methods must still find the best one in the box."""
        if halt.status is not Status.INFEASIBLE:
            return halt
        self.fit.needs_bounds = True
        return Halt(Status.STALLED)

    def reconsider(self, run: Run, point: Candidate, last: bool) -> None:
        try:
            self._method.reconsider(run, point, last)
        except Halt as halt:
            raise self._passed_on(halt) from None

    def help_to_prove(self, run: Run, claim: Claim) -> Steps[None]:
        return self._method.help_to_prove(run, claim)

    def salvage(self, run: Run) -> Candidate | None:
        return self._method.salvage(run)

    def hand_over(self, run: Run) -> Candidate | None:
        return None if self.fit.needs_bounds else self._method.hand_over(run)

    def directions(self, run: Run) -> list[Array]:
        return self._method.directions(run)

    def release(self) -> None:
        self._method.release()
        self.problem.workspace.take(-_VECTORS)

    @property
    def preconditioner(self) -> SetUp | None:
        return self._method.preconditioner
