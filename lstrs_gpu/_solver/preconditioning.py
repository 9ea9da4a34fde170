"""From the ``preconditioner`` option to a builder: at once if it is named, or once it pays."""

from __future__ import annotations

from functools import cached_property, partial

from .._preconditioners.choice import Chooser, built_in
from .._preconditioners.inverse import Builder, Inherited
from .._preconditioners.own import Own, Preconditioner
from .._preconditioners.pencil import Pencil
from .._result import Halt, Status
from .problem import Problem
from .search_route import LARGEST, OTHER_VECTORS, SearchRoute

# No preconditioner could repay its set-up within this many steps of Lanczos.
_FIRST_LOOK = 24
# The search space with which a named preconditioner must at least fit.
_SMALL_SEARCH = 4


class Outpaced(Halt):
    """A preconditioner should finish sooner than Lanczos will."""

    def __init__(self, builder: Builder, iterations: float, multiplier: float) -> None:
        super().__init__(Status.STALLED)
        self.builder, self.iterations, self.multiplier = builder, iterations, multiplier


class Preconditioning:
    def __init__(self, problem: Problem, other_eigensolver: bool) -> None:
        self.problem, self.choice = problem, problem.settings.preconditioner
        scaling, explicit = problem.scaling, problem.operator.entries is not None
        multipliable = scaling is None or scaling.is_explicit
        self.is_named = self.choice not in (None, "auto")
        self.is_automatic = self.choice == "auto" and explicit and multipliable
        self.is_automatic &= not other_eigensolver
        if not self.is_named:
            return
        if other_eigensolver:
            raise ValueError("a preconditioner goes only with eigensolver 'auto' or 'lanczos'")
        if not multipliable:
            raise ValueError("with a preconditioner, scaling must be a vector or a matrix")
        if isinstance(self.choice, str) and not explicit:
            raise TypeError(
                f"preconditioner {self.choice!r} needs the entries of a matrix or a Stencil; "
                "for a function or an operator, pass a Preconditioner"
            )

    def named(self, name: str | None = None) -> Builder:
        if isinstance(self.choice, Preconditioner):
            return Own(self.choice, self.problem.space, self.problem.scaling)
        return built_in(name or self.choice, self._pencil(_SMALL_SEARCH))

    def inherited(self, earlier: SearchRoute) -> Builder | None:
        """What the search on a nearby matrix ended with."""
        builder, inverse = earlier.builder, earlier.inverse
        if builder is None or inverse is None or not (self.is_named or self.is_automatic):
            return None
        return Inherited(builder, inverse, partial(self.named, builder.name))

    def referee(self, steps: int, remaining: float, multiplier: float) -> None:
        if steps >= _FIRST_LOOK and (found := self._chooser.choose(steps, remaining, multiplier)):
            raise Outpaced(*found, multiplier)

    @cached_property
    def _chooser(self) -> Chooser:
        return Chooser(self._pencil(LARGEST))

    def _pencil(self, search: int) -> Pencil:
        problem, entries = self.problem, self.problem.operator.entries
        assert entries is not None
        room = partial(problem.workspace.bytes_beside, 2 * search + OTHER_VECTORS)
        return Pencil(problem.space, entries, problem.scaling, room)
