"""The route of the paper: eigenpairs of the bordered operator itself, in fixed storage."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

from .._alpha.interpolation import Iterate
from .._alpha.iteration import AlphaIteration
from .._alpha.stopping import Outcome, Rules
from .._eigen.bordered_source import BorderedSource
from .._eigen.eigensolvers import make_source
from .._operators.bordered import Bordered
from .._result import Halt, Result, Status
from .certificate import Certifier
from .cg import interior_point
from .problem import Problem
from .projected import normalised_rules
from .run import Point, Run

_ATTEMPTS = 5


class Search:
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
        self, rules: Rules, delta_upper: float, strictness: float = 1.0
    ) -> tuple[Outcome, Point | None]:
        """The outcome, with its point from CG if it is interior."""
        outcome = self._iterate(rules, delta_upper)
        if _closed_on_a_false_end(outcome, rules):
            return self.solve(dataclasses.replace(rules, careful=True), delta_upper, strictness)
        if outcome.rule is not Status.INTERIOR:
            return outcome, None
        point, converged = interior_point(self.run, strictness)
        if converged:
            return outcome, point
        if self.run.spare_products < 1:
            raise Halt(Status.MAX_MATVECS)
        if rules.careful and not rules.eps_interior:
            raise Halt(Status.STALLED)
        # Rough eigenpairs, or a λ only near zero, made the solution look interior.
        self.source.hint = point.direction
        rules = dataclasses.replace(rules, careful=True, eps_interior=0.0)
        return self.solve(rules, delta_upper, strictness)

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
                alpha_lower=iteration.lower * unit,
                alpha_upper=iteration.upper * unit,
            )

        try:
            return iteration.run(self.alpha, observe)
        finally:
            run.iterations += iteration.iterations
            run.eigensolves += iteration.eigensolves

    def point(self, outcome: Outcome, status: Status, stretch: bool, longest: float = 1.0) -> Point:
        """The outcome's x, stretched to the boundary or only kept within ``longest`` radii."""
        x = self.source.combine(outcome.terms)
        length = 1.0 if stretch else min(self.run.space.norm(x) / self.radius, longest)
        multiplier = max(-outcome.value * self.unit, self.run.problem.least_multiplier)
        return self.run.point(x, length, multiplier, status)

    def salvage(self) -> Point | None:
        outcome = self.iteration.best_so_far() if self.iteration else None
        equality = self.run.problem.settings.equality
        return self.point(outcome, outcome.rule, equality) if outcome else None


def first_look(run: Run, certifier: Certifier) -> float:
    """An upper bound on A's lowest eigenvalue (§4.3).

    For an operator that is only code, two steps of the probe give it, show the size of A,
    and test its symmetry.
    """
    if run.operator.survey is not None:
        if not run.operator.norm_seen:
            run.look_at_norm()
        run.operator.norm_seen = run.operator.norm_seen or run.operator.survey.row_sum / 1e3
        return run.operator.survey.smallest_diagonal
    probe = certifier.probe
    while probe.steps < 2 and not probe.exhausted:
        probe.extend(2 - probe.steps, run.spare_products)
    return probe.matrix(run.unit).lowest_value() * run.unit


class BorderedRoute:
    def __init__(self, problem: Problem, eigensolver: Any) -> None:
        problem.workspace.keep_no_basis()
        self.problem, self.eigensolver = problem, eigensolver
        self.certifier = Certifier(problem)
        self._search: Search | None = None
        self._point: Point | None = None

    def solve(self, run: Run) -> Result:
        try:
            return self._attempt(run)
        except Halt as halt:
            return run.fail(self._point or (self._search.salvage() if self._search else None), halt)
        finally:
            self._search = self._point = None

    def _attempt(self, run: Run) -> Result:
        delta_upper = first_look(run, self.certifier)
        self._search = search = Search(run, self.eigensolver, 1.0, run.unit)
        missed = False
        for attempt in range(_ATTEMPTS):
            self._point, strictness = None, 8.0**-attempt
            target = strictness * run.target(0.0, 1.0)
            # α converges superlinearly, so its share of the residual can be small at no cost.
            residual = max(1e-3 * target, strictness * run.rounding(2))
            rules = normalised_rules(run, search.unit, residual, 0.8 * target, run.space.eps)
            outcome, point = search.solve(rules, delta_upper, strictness)
            if search.source.exact_lowest is not None:
                self.certifier.exact_lowest = search.source.exact_lowest * search.unit
            if point is None:
                mixed = outcome.rule is not Status.BOUNDARY and _has_hidden_part(outcome)
                status = Status.HARD_CASE if mixed else Status.BOUNDARY
                point = search.point(outcome, status, stretch=True)
            self._point = point
            stationary = run.is_stationary(point)
            if not self.problem.settings.certify:
                if stationary:
                    return run.succeed(point, "none")
                continue
            lowest = self.certifier.settle(run, point.multiplier)
            if stationary and (certificate := self.certifier.evidence(run, point.multiplier)):
                return run.succeed(point, certificate)
            if missed := lowest is not None:
                assert lowest is not None
                if self.certifier.eigenvector_cost(lowest) > run.spare_products:
                    raise Halt(Status.MAX_MATVECS)
                search.source.hint = self.certifier.eigenvector(lowest)
                delta_upper = min(delta_upper, lowest.value)
        if missed:
            raise Halt(Status.EIGENSOLVER_FAILED, "It keeps missing the lowest eigenvalue.")
        raise Halt(Status.STALLED if run.spare_products > 0 else Status.MAX_MATVECS)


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
