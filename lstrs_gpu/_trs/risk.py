"""The chance of a wrong certificate, shared out among all random probes of a problem."""

from __future__ import annotations

from typing import NamedTuple

RISK = 1e-4
# A probe that stops at the level ρ is wrong with a chance below 0.8ρ. So the first may have all
# of RISK as its level, and the later ones this share of it between them.
_LATER_SHARE = 0.25
_FIRST_LATER_STREAM = 1 << 20


class Draw(NamedTuple):
    """The random stream of a probe's start vector, and the level at which the probe may stop."""

    stream: int
    level: float


FIRST_DRAW = Draw(0, RISK)


class RiskBudget:
    def __init__(self) -> None:
        self._count = 0

    def draw(self) -> Draw:
        """A vector that no probe has used. The levels fall as 1/j(j + 1), whose sum is 1."""
        self._count = j = self._count + 1
        return Draw(_FIRST_LATER_STREAM + j, _LATER_SHARE * RISK / (j * (j + 1)))
