"""Promotion: a float32 problem that float32 cannot resolve goes on in float64."""

from __future__ import annotations

import dataclasses
import math

from .._backends.vectors.space import Array, Space
from .._preconditioners.inverse import Builder, Inverse
from .._trs.problem import Problem
from .._trs.settings import Settings


def can_promote(problem: Problem) -> bool:
    """Whether the device has float64, and the work space has room for it."""
    space, entries = problem.space, problem.operator.entries
    assert entries is not None
    try:
        space.xp.asarray(space.zeros(1), dtype=space.xp.float64)
    except (AttributeError, TypeError, ValueError):
        return False
    return problem.workspace.holds_float64(8.0 * entries.streamed / space.ranks.count)


def wide_settings(given: Settings, rtol: float) -> Settings:
    # Another eigensolver's storage was sized, and a user's was written, for float32.
    return dataclasses.replace(given, rtol=rtol, eigensolver="auto")


class NarrowBuilder(Builder):
    """The user's preconditioner, which goes on receiving the float32 vectors that it expects."""

    def __init__(self, own: Builder, narrow: Space, wide: Space) -> None:
        self._own, self._narrow, self._wide = own, narrow, wide
        self.name, self.definite, self.cost = own.name, own.definite, own.cost

    def set_up(self, multiplier: float, margin: float) -> Inverse:
        inverse = self._own.set_up(multiplier, margin)

        def apply(v: Array) -> Array:
            # A power of two keeps the vector within float32's range, and changes no digit.
            unit = math.ldexp(1.0, math.frexp(self._wide.norm(v))[1])
            return self._wide.adopt(inverse.apply(self._narrow.adopt(v / unit))) * unit

        return inverse._replace(apply=apply)
