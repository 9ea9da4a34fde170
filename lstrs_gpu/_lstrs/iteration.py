"""Algorithm 4.1 (Figure 2): adjust α until the lowest eigenvectors of B_α give a solution."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

from .._krylov.pairs import Pair, PairSource
from .._result import Halt, Status
from . import stopping
from .accuracy import AIM, Accuracy
from .interpolation import Iterate, one_point, tangent, two_point
from .interval import Interval
from .stopping import Outcome, Rules

_EIGENSOLVES_PER_ITERATION = 4
# With ‖u‖/ν below this, rounding spoils the Rayleigh quotient of step 2.2.
_SHORTEST_FOR_QUOTIENT = 1e-4


class AlphaIteration:
    """The one α iteration, whatever the source of the eigenpairs."""

    def __init__(
        self, source: PairSource, g_norm: float, radius: float, delta_upper: float, rules: Rules
    ) -> None:
        self.source, self.g_norm, self.radius, self.rules = source, g_norm, radius, rules
        self.delta_upper = delta_upper
        self.interval = Interval(delta_upper + g_norm * radius, radius, rules)  # Step 1.1.
        self.accuracy = Accuracy(self.interval)
        self.iterations = self.eigensolves = 0
        self._iterates: list[Iterate] = []

    def run(
        self, alpha: float | None = None, observe: Callable[[Iterate], None] | None = None
    ) -> Outcome:
        interval, limit = self.interval, self.rules.max_iterations
        alpha = min(0.0, interval.upper) if alpha is None else alpha  # Step 1.1.
        while max(self.iterations, self.eigensolves / _EIGENSOLVES_PER_ITERATION) < limit:
            first = self._lowest_pair(alpha)  # Steps 1.2 and 1.3.
            self._update_delta_upper(first)  # Step 2.2.
            interval.narrow(first, self.accuracy.avoidable_error(first))  # Step 2.3.
            chosen, outcome = self._choose_and_test(first)  # Step 2.3, and §4.5.
            if outcome is None and stopping.is_small(chosen, self.radius, self.rules):
                alpha = interval.widen() if interval.is_closed else interval.middle  # Step 2.1.
                continue
            self.iterations, self.accuracy.last_alpha = self.iterations + 1, alpha  # Step 2.6.
            self._iterates = [*self._iterates[-1:], Iterate(alpha, chosen.value, chosen.norm)]
            if observe:
                observe(self._iterates[-1])
            if outcome:
                return outcome
            alpha = self._safeguard(self._interpolate())  # Steps 2.4 and 2.5.
        raise Halt(Status.MAX_ITERATIONS)

    def _lowest_pair(self, alpha: float) -> Pair:
        pair = self.source.lowest(alpha, self.accuracy.suffices)
        self.eigensolves += 1
        if self.interval.lower == -math.inf:
            slack = pair.error + self.g_norm / self.radius + self.rules.rounding
            self.interval.lower = min(pair.value - slack, alpha)
        return pair

    def _update_delta_upper(self, pair: Pair) -> None:
        if pair.norm > _SHORTEST_FOR_QUOTIENT:
            quotient = pair.value + (pair.alpha - pair.value) * (pair.nu / pair.rest) ** 2
            self.delta_upper = min(self.delta_upper, quotient)

    def _choose_and_test(self, first: Pair) -> tuple[Pair, Outcome | None]:
        """The pair that gives the iterate, and the stopping rule that holds, if one does."""
        radius, rules = self.radius, self.rules
        if outcome := stopping.from_lowest(first, radius, rules):
            return first, outcome
        second = self.source.second()
        outcome = stopping.quasi_optimal(first, second, radius, rules) or self._between_ends()
        return second if stopping.is_small(first, radius, rules) else first, outcome

    def _interpolate(self) -> float:
        if len(self._iterates) == 1:
            return one_point(self._iterates[0], self.radius)
        return two_point(self._iterates[0], self._iterates[1], self.radius, self.delta_upper)

    def _safeguard(self, alpha: float) -> float:
        """Figure 4."""
        interval, short, long = self.interval, self.interval.short, self.interval.long
        if interval.is_closed:
            return interval.widen()
        interval.widths.append(interval.upper - interval.lower)
        if interval.shrinks_less_than(1 / 2):
            return interval.middle  # The model has had its chance, and creeps.
        if alpha not in interval:
            alpha = tangent(min(self._iterates, key=lambda point: point.norm), self.delta_upper)
        if (blur := self.accuracy.blur()) and short and long:
            # Any nearer to the pole, the two lowest pairs would mix.
            inner = Iterate(short.alpha, short.value, short.norm)
            nearest = tangent(inner, long.value - AIM * blur / self.radius)
            alpha = min(alpha, nearest) if alpha > interval.lower else nearest
        return alpha if alpha in interval else interval.middle

    def _between_ends(self) -> Outcome | None:
        """Rule 4, once the interval has closed or its ends give a small enough residual."""
        closed, wanted = self.interval.is_closed, self.rules.residual or self.accuracy.blur()
        if not (self.interval.short and self.interval.long and (closed or wanted)):
            return None
        outcome = self.best_so_far()
        assert outcome is not None
        if closed and outcome.residual == math.inf:
            return Outcome(Status.INTERIOR, 0.0, outcome.terms)
        good = wanted and outcome.residual <= wanted and outcome.error <= self.rules.accuracy
        if good and self.rules.residual is None:
            return dataclasses.replace(outcome, rule=Status.QUASI_OPTIMAL)
        return outcome if closed or good else None

    def best_so_far(self) -> Outcome | None:
        """A solution to fall back on, though not yet a good or even a feasible one."""
        short, long = self.interval.short, self.interval.long
        if short and long and (short.value <= 0 or self.rules.equality):
            return stopping.between(short, long, self.source.overlap(short, long), self.radius)
        if (pair := short or long) is None:
            return None
        weight = min(1 / pair.nu if pair.nu else math.inf, self.radius / (pair.rest or 1.0))
        return Outcome(Status.SMALL_INTERVAL, pair.value, ((weight, pair),), math.inf)
