"""Promotion: a float32 problem that float32 cannot resolve goes on in float64."""

from __future__ import annotations

import math

from .._backends.vectors.space import Array
from .._preconditioners.inverse import Builder, Inverse
from .._preconditioners.own import Own, Preconditioner
from .._trs.problem import Problem


def can_promote(problem: Problem) -> bool:
    """Whether the device has float64, and the work space has room for it."""
    space, stored = problem.space, problem.stored_numbers
    assert stored is not None
    try:
        space.xp.asarray(space.zeros(1), dtype=space.xp.float64)
    except (AttributeError, TypeError, ValueError):
        return False
    return problem.workspace.holds_float64(8.0 * stored)


def narrowed_preconditioner(problem: Problem) -> Builder | None:
    """The user's own, if the problem has been promoted."""
    own, is_promoted = problem.settings.preconditioner, problem.is_promoted
    return NarrowBuilder(own, problem) if is_promoted and isinstance(own, Preconditioner) else None


class NarrowBuilder(Builder):
    """The user's preconditioner, which goes on receiving the float32 vectors that it expects."""

    def __init__(self, given: Preconditioner, problem: Problem) -> None:
        self._problem, self._own = problem, Own(given, problem.answer_space, None)
        self.name, self.definite, self.cost = self._own.name, self._own.definite, self._own.cost

    def set_up(self, multiplier: float, margin: float) -> Inverse:
        inverse, scaling = self._own.set_up(multiplier, margin), self._problem.scaling
        wide, narrow = self._problem.space, self._problem.answer_space

        def apply(v: Array) -> Array:
            v = v if scaling is None else scaling.transpose(v)
            # A power of two keeps the vector within float32's range, and changes no digit.
            unit = math.ldexp(1.0, math.frexp(wide.norm(v))[1])
            v = wide.adopt(inverse.apply(narrow.adopt(v / unit))) * unit
            return v if scaling is None else scaling.multiply(v)

        return inverse._replace(apply=apply)
