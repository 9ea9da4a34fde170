"""The paper's own method: eigenpairs of the bordered operator, in fixed storage.

    B_α = [ α  gᵀ ]
          [ g  A  ]

If (1, x) is an eigenvector for B_α's lowest eigenvalue −μ, then (A + μI)x = −g and A + μI is
semidefinite. Algorithm 4.1 moves α until ‖x‖ = Δ (Rojas, Santos and Sorensen, 1999).
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from .._krylov.bordered_source import BorderedSource
from .._krylov.eigensolvers import is_ours, make_source
from .._lstrs.interpolation import Iterate
from .._lstrs.iteration import AlphaIteration
from .._lstrs.stopping import Outcome, Rules
from .._operators.bordered import Bordered
from .._result import Halt, Status
from .._trs.candidate import Candidate
from .._trs.certificate.proof import Claim
from .._trs.optimality import Optimality
from .._trs.run import Run
from .._trs.steps import Steps, finish
from .alpha import normalised_rules
from .cg import interior_point
from .method import Method

# Restarts cannot always part two eigenvalues that nearly cross. Past this many products, and this
# many more for each unknown, Lanczos from g would long have finished, and takes over.
_LEAST_ALLOWANCE, _SWEEPS_ALLOWED = 1000, 30


class BorderedIteration:
    """Algorithm 4.1 on one source, for B_α/unit and a region of the given radius."""

    def __init__(self, run: Run, eigensolver: Any, radius: float, unit: float) -> None:
        problem = run.problem
        self.run, self.radius, self.unit = run, radius, unit
        self.bordered = Bordered(run.operator, problem.g_direction, run.gamma * radius, unit)
        self.bordered.last_product = run.operator.products + run.spare_products
        self.source: BorderedSource = make_source(
            eigensolver, self.bordered, problem.settings.seed, problem.workspace.limit
        )
        self.iteration: AlphaIteration | None = None
        self.alpha: float | None = None

    def solve(
        self, rules: Rules, delta_upper: float, tolerance_factor: float = 1.0
    ) -> tuple[Outcome, Candidate | None]:
        """The outcome, with its point from CG if it is interior."""
        outcome = self._iterate(rules, delta_upper)
        if _closed_on_a_false_end(outcome, rules):
            return self.solve(
                dataclasses.replace(rules, careful=True), delta_upper, tolerance_factor
            )
        if outcome.rule is not Status.INTERIOR:
            return outcome, None
        point, converged = interior_point(self.run, tolerance_factor)
        if converged:
            return outcome, point
        if self.run.spare_products < 1:
            raise Halt(Status.MAX_MATVECS)
        if rules.careful and not rules.eps_interior:
            raise Halt(Status.STALLED)
        # Rough eigenpairs, or a λ only near zero, made the solution look interior.
        self.source.hint = point.direction
        rules = dataclasses.replace(rules, careful=True, eps_interior=0.0)
        return self.solve(rules, delta_upper, tolerance_factor)

    def _iterate(self, rules: Rules, delta_upper: float) -> Outcome:
        """Go on from ``self.alpha``, with a fresh safeguarding interval."""
        run, unit = self.run, self.unit
        self.source.tolerance = 0.5 * rules.accuracy / math.hypot(1, self.radius)
        self.iteration = iteration = AlphaIteration(
            self.source, self.bordered.g_norm, self.radius, delta_upper / unit, rules
        )

        def observe(point: Iterate) -> None:
            self.alpha = point.alpha
            run.note(
                "alpha",
                -point.value * unit,
                norm=point.norm / self.radius * run.radius,
                alpha=point.alpha * unit,
                alpha_lower=iteration.interval.lower * unit,
                alpha_upper=iteration.interval.upper * unit,
            )

        try:
            return iteration.run(self.alpha, observe)
        finally:
            run.count(iteration.iterations, iteration.eigensolves)

    def point(
        self, outcome: Outcome, status: Status, stretch: bool, longest: float = 1.0
    ) -> Candidate:
        """The outcome's x, stretched to the boundary or only kept within ``longest`` radii."""
        x = self.source.combine(outcome.terms)
        length = 1.0 if stretch else min(self.run.space.norm(x) / self.radius, longest)
        multiplier = max(-outcome.value * self.unit, self.run.target.least_multiplier)
        return self.run.candidate(x, length, multiplier, status)

    def salvage(self) -> Candidate | None:
        outcome = self.iteration.best_so_far() if self.iteration else None
        equality = self.run.target.on_sphere
        return self.point(outcome, outcome.rule, equality) if outcome else None


class BorderedMethod(Method):
    def __init__(self, optimality: Optimality, eigensolver: Any) -> None:
        super().__init__(optimality)
        self.problem.workspace.keep_no_basis()
        self.eigensolver = eigensolver
        self._iteration: BorderedIteration | None = None

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        yield from ()  # The eigensolvers cannot be paused.
        if not attempt or self._iteration is None:
            self._iteration = None
            self._delta_upper = self.certifier.rayleigh_quotient(run)
            self._iteration = BorderedIteration(run, self.eigensolver, 1.0, run.unit)
            # Half of the products are left for the method that would take over.
            allowance = _LEAST_ALLOWANCE + _SWEEPS_ALLOWED * self.space.size
            self._is_capped = is_ours(self.eigensolver) and 2 * allowance < run.spare_products
            if self._is_capped:
                self._iteration.bordered.last_product = run.operator.products + allowance
        iteration, target = self._iteration, tolerance_factor * run.aim(0.0, 1.0)
        # α converges superlinearly, so its share of the residual can be small at no cost.
        residual = max(1e-3 * target, tolerance_factor * run.rounding(2))
        rules = normalised_rules(run, iteration.unit, residual, 0.8 * target, run.space.eps)
        try:
            outcome, point = iteration.solve(rules, self._delta_upper, tolerance_factor)
        except Halt as halt:
            outrun = halt.status is Status.MAX_MATVECS and run.spare_products > 0
            raise Halt(Status.STALLED) if outrun and self._is_capped else halt from None
        self.certifier.accept_factorisation(iteration.source)
        mixed = outcome.rule is not Status.BOUNDARY and _has_hidden_part(outcome)
        return point or iteration.point(
            outcome, Status.HARD_CASE if mixed else Status.BOUNDARY, True
        )

    def reconsider(self, run: Run, point: Candidate, last: bool) -> None:
        """Show the eigensolver a lower eigenvector, if the probe finds one."""
        if not self.problem.settings.certify:
            return
        lowest = finish(self.certifier.settle(run, Claim(point.multiplier, point.length)))
        if lowest and self._iteration:
            if self.certifier.probe.eigenvector_cost(lowest) > run.spare_products:
                raise Halt(Status.MAX_MATVECS)
            if last:
                raise Halt(Status.EIGENSOLVER_FAILED, "It keeps missing the lowest eigenvalue.")
            self._iteration.source.hint = self.certifier.probe.eigenvector(lowest)
            self._delta_upper = min(self._delta_upper, lowest.value)

    def salvage(self, run: Run) -> Candidate | None:
        current = self._iteration and self._iteration.run is run
        return self._iteration.salvage() if self._iteration and current else None


def _closed_on_a_false_end(outcome: Outcome, rules: Rules) -> bool:
    """λ₁ moves no faster than α, so ends that meet in α but not in λ are not both lowest pairs."""
    if outcome.rule is not Status.SMALL_INTERVAL or rules.careful:
        return False
    (_, short), (_, long) = outcome.terms
    apart = abs(long.value - short.value) > abs(long.alpha - short.alpha)
    return short.rough and apart and outcome.residual > rules.accuracy


def _has_hidden_part(outcome: Outcome) -> bool:
    """Whether x leans on an eigenvector that g barely sees."""
    return any(pair.norm > 100 and abs(weight) > 1e-3 for weight, pair in outcome.terms)
