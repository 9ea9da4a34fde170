"""Algorithm 4.1: adjust α until the lowest eigenvectors of B_α give a solution."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

from .._eigen.pairs import Pair, PairSource
from .._result import Halt, Status
from . import stopping
from .interpolation import Iterate, one_point, tangent, two_point
from .stopping import Outcome, Rules

# An inexact eigenpair's error may be this share of the error left in x, and of that in α.
_FORCING_IN_X = 0.1
_FORCING_IN_ALPHA = 0.05


class AlphaIteration:
    """The one α iteration, whatever the source of the eigenpairs."""

    def __init__(
        self, source: PairSource, g_norm: float, radius: float, delta_upper: float, rules: Rules
    ) -> None:
        self.source, self.g_norm, self.radius, self.rules = source, g_norm, radius, rules
        self.delta_upper = delta_upper
        self.iterations = self.eigensolves = 0
        # The safeguarding interval (19), and the lowest pairs that set its ends.
        self.lower, self.upper = -math.inf, delta_upper + g_norm * radius + 8 * rules.resolution
        self.short: Pair | None = None
        self.long: Pair | None = None
        #: How far an error in an eigenpair can move α*.
        self._leverage = math.hypot(1, radius) ** 2 * math.hypot(1, 1 / radius)
        self._accuracy = rules.accuracy
        self._final_error = max(0.7 * rules.accuracy / math.hypot(1, radius), 2 * rules.resolution)
        self._iterates: list[Iterate] = []
        self._widths: list[float] = []
        #: For each inexact pair outside the region: α, λ less its error, and the end it replaced.
        self._doubts: list[tuple[float, float, float]] = []

    def run(
        self, alpha: float | None = None, observe: Callable[[Iterate], None] | None = None
    ) -> Outcome:
        alpha = min(0.0, self.upper) if alpha is None else alpha
        while max(self.iterations, self.eigensolves / 4) < self.rules.max_iterations:
            first = self.source.lowest(alpha, self._is_accurate)
            self.eigensolves += 1
            self._narrow(first)
            outcome = self._from_lowest(first)
            chosen = first
            if outcome is None:
                second = self.source.second()
                chosen = second if self._is_small(first) else first
                outcome = self._from_both(first, second) or self._closed_interval()
            if outcome is None and self._is_small(chosen):
                alpha = self._next_when_closed() if self._is_closed() else self._middle()
                continue  # Step 2.1: neither eigenvector can be normalised.
            self.iterations += 1
            self._iterates = [*self._iterates[-1:], Iterate(alpha, chosen.value, chosen.norm)]
            if observe:
                observe(self._iterates[-1])
            if outcome:
                return outcome
            alpha = self._next_alpha()
        raise Halt(Status.MAX_ITERATIONS)

    def best_so_far(self) -> Outcome | None:
        """A solution to fall back on, though not yet a good or even a feasible one."""
        if self.short and self.long and (self.short.value <= 0 or self.rules.equality):
            overlap = self.source.overlap(self.short, self.long)
            return stopping.between(self.short, self.long, overlap, self.radius)
        pair = self.short or self.long
        if pair is None:
            return None
        weight = min(1 / pair.nu if pair.nu else math.inf, self.radius / (pair.rest or 1.0))
        return Outcome(Status.SMALL_INTERVAL, pair.value, ((weight, pair),), math.inf)

    def _from_lowest(self, first: Pair) -> Outcome | None:
        outcome = stopping.inside(first, self.radius, self.rules)
        return outcome or stopping.on_boundary(first, self.radius, self.rules)

    def _from_both(self, first: Pair, second: Pair) -> Outcome | None:
        if first.rough and second.value - first.value >= self.rules.wide_gap:
            return None
        return stopping.quasi_optimal(first, second, self.radius, self.rules)

    def _is_accurate(self, first: Pair, second: Pair) -> bool:
        """Far from α* the pairs need only show the way; a solution needs ``rules.accuracy``."""
        rules, gap = self.rules, second.value - first.value
        rounding = self._rounding(first)
        outcome = self._from_lowest(first) or self._from_both(first, second)
        mismatch = min(abs(first.norm / self.radius - 1), 1.0)
        if gap >= rules.wide_gap and mismatch < 0.5:
            rounding *= min(self.radius, 1.0)
            self._accuracy, self._final_error = 0.0, rounding
        if outcome and outcome.rule is not Status.INTERIOR:
            return outcome.error <= self._accuracy + rounding * math.hypot(1, self.radius)
        if self._completes_short(first):
            return first.error <= max(self._accuracy / 2 / self.radius, rounding)
        step = abs(first.alpha - self._iterates[-1].alpha) if self._iterates else math.inf
        needed = min(
            # error/gap is about the angle to the true eigenvector.
            _FORCING_IN_X * gap * mismatch * first.rest,
            _FORCING_IN_ALPHA * min(self.upper - self.lower, step) / self._leverage,
        )
        if outcome:
            needed = min(
                needed, _FORCING_IN_X * first.value
            )  # Interior: λ must really be positive.
        # Margins as wide as the interval would keep it from ever closing.
        stuck = len(self._widths) > 8 and self._widths[-1] > 0.9 * self._widths[-4]
        needed = 0.0 if rules.careful or stuck else needed
        error = max(first.error, second.error) if self._is_small(first) else first.error
        return error <= max(needed, rounding, self._final_error)

    def _rounding(self, pair: Pair) -> float:
        """The error below which no source can bring this pair."""
        return 2 * self.rules.resolution * max(1.0, abs(pair.value))

    def _completes_short(self, pair: Pair) -> bool:
        """Whether this pair is the z of rule 4, so that no second one is needed."""
        if self.short is None or not self._is_small(pair):
            return False
        return abs(pair.value - self.short.value) * self.radius < self._blur()

    def _is_small(self, pair: Pair) -> bool:
        """§4.2. An x inside the region is never set aside, whatever the units."""
        return pair.norm >= max(self.rules.large_norm, 2 * self.radius)

    def _narrow(self, pair: Pair) -> None:
        """Steps 1.3, 2.2 and 2.3."""
        slack = pair.error + self.g_norm / self.radius + 8 * self.rules.resolution
        if self.lower == -math.inf:
            self.lower = min(pair.value - slack, pair.alpha)
        if pair.rest > 1e-4 * pair.nu:
            quotient = pair.value + (pair.alpha - pair.value) * (pair.nu / pair.rest) ** 2
            self.delta_upper = min(self.delta_upper, quotient)
        # An inexact pair may be on the wrong side of α*, so it bounds α* only within a margin.
        final = max(self._final_error, 2 * self._rounding(pair))
        margin = pair.error * self._leverage if pair.rough and pair.error > final else 0.0
        self._reopen(pair)
        if pair.norm < self.radius:
            self.lower, self.short = max(self.lower, pair.alpha - margin), pair
        elif pair.alpha <= self.upper or self.long is None:
            if pair.error:
                self._doubts.append((pair.alpha, pair.value - pair.error, self.upper))
            self.upper, self.long = min(self.upper, pair.alpha + margin), pair

    def _reopen(self, pair: Pair) -> None:
        """Give up an end of the interval that a new pair shows to have been wrong."""
        short, long = self.short, self.long
        if pair.norm < self.radius:
            if long and long.error and pair.alpha >= long.alpha:
                self.long, self.upper = None, self.upper + (self.upper - long.alpha)
            # An eigenvector of A that g misses is one of B_α for every α, even where another
            # lies lower. This pair's Rayleigh quotient at that α shows it.
            while self._doubts:
                alpha, value, upper = self._doubts[-1]
                if value - pair.quotient_at(alpha) <= 8 * self.rules.resolution * (1 + abs(alpha)):
                    break
                self.upper = max(self.upper, upper)
                self._doubts.pop()
                self._widths.clear()
        elif short and short.error:
            # Its Rayleigh quotient at that end's α shows whether a lower eigenvalue was missed.
            missed = short.value - pair.quotient_at(short.alpha)
            if pair.alpha <= short.alpha or missed > short.error:
                self.short = None
                self.lower -= short.alpha - self.lower + 2 * max(missed, 0.0) * self._leverage

    def _is_closed(self) -> bool:
        rules, size = self.rules, max(abs(self.lower), abs(self.upper))
        limit = max(rules.eps_alpha * size, rules.resolution * max(size, 1.0))
        return self.upper - self.lower <= limit

    def _closed_interval(self) -> Outcome | None:
        closed, wanted = self._is_closed(), self.rules.residual
        if self.short is None or self.long is None:
            return None
        wanted = wanted or self._blur()
        if not (closed or wanted):
            return None
        outcome = self.best_so_far()
        assert outcome is not None
        if closed and outcome.residual == math.inf:
            return Outcome(Status.INTERIOR, 0.0, outcome.terms)
        good = wanted and outcome.residual <= wanted and outcome.error <= self.rules.accuracy
        if good and self.rules.residual is None:
            return dataclasses.replace(outcome, rule=Status.QUASI_OPTIMAL)
        return outcome if closed or good else None

    def _blur(self) -> float:
        """In a hard case, the residual at which two inexact ends are as good as rule 3 asks.

        x = p + τz is above the minimum by at most radius·residual/2. Closing the interval any
        further would only mix the two lowest pairs.
        """
        short, long, radius = self.short, self.long, self.radius
        if self.rules.residual is not None or not (short and long and short.rough):
            return 0.0
        if short.norm > 0.99 * radius or long.norm < 2 * radius:
            return 0.0
        objective = (short.value * (1 + radius * radius) - short.alpha) / 2
        return min(self._accuracy / 2, 2 * self.rules.eps_hard * abs(objective) / radius)

    def _middle(self) -> float:
        return (self.lower + self.upper) / 2

    def _next_when_closed(self) -> float:
        """The interval closed on an end that was only a bound: look beyond that end."""
        stride = 2.0 ** len(self._widths) * max(self.upper - self.lower, self.rules.resolution)
        self._widths.append(math.inf)
        stride = max(stride, 4 * math.ulp(self.upper))
        if self.long is None:
            self.upper = max(self.upper, self.lower) + stride
            return self.upper
        self.lower -= stride
        return self.lower

    def _next_alpha(self) -> float:
        """Steps 2.4 and 2.5."""
        if self._is_closed():
            return self._next_when_closed()
        self._widths.append(self.upper - self.lower)
        points = self._iterates
        if len(self._widths) > 8 and self._widths[-1] > self._widths[-4] / 2:
            return self._middle()  # The model has had its chance, and creeps.
        if len(points) == 1:
            alpha = one_point(points[0], self.radius)
        else:
            alpha = two_point(points[0], points[1], self.radius, self.delta_upper)
        if not self.lower < alpha < self.upper:
            alpha = tangent(min(points, key=lambda point: point.norm), self.delta_upper)
        if (blur := self._blur()) and self.short and self.long:
            # Any nearer to the pole, the two lowest pairs would mix.
            inner = Iterate(self.short.alpha, self.short.value, self.short.norm)
            nearest = tangent(inner, self.long.value - 0.7 * blur / self.radius)
            alpha = min(alpha, nearest) if alpha > self.lower else nearest
        return alpha if self.lower < alpha < self.upper else self._middle()
