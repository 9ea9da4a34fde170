"""A run on another form of a problem, which reports to the user's run or to nobody."""

from __future__ import annotations

import math
from dataclasses import replace

from ..._backends.vectors.space import Array, Product
from ..._operators.rectangular import NormalOperator
from ..problem import Problem
from ..region import Region
from ..run import Run
from .problem import FitProblem


def in_region(problem: FitProblem, region: Region) -> FitProblem:
    """The same fit in x's own variables and another norm. Its products count as the first's too."""

    def counted(product: Product) -> Product:
        def apply(v: Array) -> Array:
            problem.operator.products += 1
            return product(v)

        return apply

    pair, settings = problem.unscaled, problem.settings
    K = NormalOperator(replace(pair, forward=counted(pair.forward), adjoint=counted(pair.adjoint)))
    b = pair.range.combine((-problem.b_norm,), (problem.left,))
    return FitProblem(K, b, problem.noise, settings, lambda x: x, region, problem.shape)


class SideRun(Run):
    def __init__(self, problem: Problem, radius: float, main: Run | None = None) -> None:
        """With ``main``, every product must be counted by that run's operator too."""
        super().__init__(problem, radius)
        self._main = main

    @property
    def spare_products(self) -> int:
        return self._main.spare_products if self._main else super().spare_products

    def count(self, iterations: int = 0, eigensolves: int = 0) -> None:
        if self._main:
            self._main.count(iterations, eigensolves)

    def count_application(self, preconditioner: str, calls: int = 1) -> None:
        if self._main:
            self._main.count_application(preconditioner, calls)

    def note(self, phase: str, multiplier: float, **fields: float) -> None:
        if self._main:
            unit = self.problem.metric_unit
            fields["norm"] = fields.get("norm", math.nan) * math.sqrt(unit)
            self._main.note(phase, multiplier / unit, **fields)
