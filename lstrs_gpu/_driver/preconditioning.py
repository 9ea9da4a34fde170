"""From the ``preconditioner`` option to a builder if it is named, or to what ``"auto"`` needs."""

from __future__ import annotations

from functools import partial
from typing import Any

from .._methods.davidson.subspace import LARGEST, OTHER_VECTORS
from .._methods.method import SetUp
from .._operators.rectangular import NormalOperator
from .._preconditioners.choice import built_in
from .._preconditioners.inverse import Builder, Inherited
from .._preconditioners.own import Own, Preconditioner
from .._preconditioners.pencil import Pencil
from .._trs.problem import Problem

# The basis with which a named preconditioner must at least fit.
_SMALL_BASIS = 4


class Preconditioning:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.choice = problem, problem.settings.preconditioner
        multipliable = problem.scaling is None or problem.scaling.is_explicit
        self.is_named = self.choice not in (None, "auto")
        self.is_automatic = self.choice == "auto" and multipliable and problem.eigensolver is None
        if not self.is_named:
            return
        if problem.eigensolver is not None:
            raise ValueError("a preconditioner goes only with eigensolver 'auto' or 'lanczos'")
        if not multipliable:
            raise ValueError("with a preconditioner, scaling must be a vector or a matrix")

    def first(self, inherited: SetUp | None) -> Builder | None:
        """The one to start with: what served a nearby matrix, or else the one that is named."""
        if inherited is not None and (self.is_named or self.is_automatic):
            return Inherited(*inherited, partial(self._named, inherited.builder.name))
        return self._named(self.choice) if self.is_named else None

    def pencil(self, directions: int = LARGEST) -> Pencil:
        """A + μM, with the room that is left beside a basis with so many directions."""
        problem, workspace, metric = self.problem, self.problem.workspace, self.problem.metric
        vectors = (3 if metric else 2) * directions + OTHER_VECTORS
        entries = problem.operator.entries
        if entries is None and isinstance(problem.operator, NormalOperator):
            entries = problem.operator.normal_entries()
        return Pencil(
            problem.space,
            entries,
            problem.scaling,
            partial(workspace.bytes_beside, vectors),
            metric=metric.given if metric else None,
            operator=problem.operator,
            host_room=partial(workspace.host_bytes_beside, vectors),
            seed=problem.settings.seed,
        )

    def _named(self, name: str, analysis: Any = None) -> Builder:
        if isinstance(self.choice, Preconditioner):
            return Own(self.choice, self.problem.space, self.problem.scaling)
        pencil = self.pencil(_SMALL_BASIS)
        pencil.analysis = analysis
        return built_in(name, pencil)
