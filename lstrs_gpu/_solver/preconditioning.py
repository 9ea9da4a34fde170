"""From the ``preconditioner`` option to a builder: at once if it is named, or once it pays."""

from __future__ import annotations

from functools import partial

from .._preconditioners.choice import Chooser, built_in
from .._preconditioners.inverse import Builder, Inherited
from .._preconditioners.own import Own, Preconditioner
from .._preconditioners.pencil import Pencil
from .routes.route import SetUp
from .routes.search import LARGEST, OTHER_VECTORS
from .state.problem import Problem

# The search space with which a named preconditioner must at least fit.
_SMALL_SEARCH = 4


class Preconditioning:
    def __init__(self, problem: Problem, other_eigensolver: bool) -> None:
        self.problem, self.choice = problem, problem.settings.preconditioner
        self._chooser: Chooser | None = None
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

    def first(self, inherited: SetUp | None) -> Builder | None:
        """The one to start with: what served a nearby matrix, or else the one that is named."""
        if inherited is not None and (self.is_named or self.is_automatic):
            return Inherited(*inherited, partial(self._named, inherited.builder.name))
        return self._named(self.choice) if self.is_named else None

    def chooser(self) -> Chooser:
        self._chooser = self._chooser or Chooser(self._pencil(LARGEST))
        return self._chooser

    def _named(self, name: str) -> Builder:
        if isinstance(self.choice, Preconditioner):
            return Own(self.choice, self.problem.space, self.problem.scaling)
        return built_in(name, self._pencil(_SMALL_SEARCH))

    def _pencil(self, search: int) -> Pencil:
        problem, entries = self.problem, self.problem.operator.entries
        assert entries is not None
        room = partial(problem.workspace.bytes_beside, 2 * search + OTHER_VECTORS)
        return Pencil(problem.space, entries, problem.scaling, room)
