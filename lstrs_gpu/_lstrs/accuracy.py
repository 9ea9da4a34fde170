"""The accuracy asked of an eigensolver, and what inexact eigenpairs can still show."""

from __future__ import annotations

import math

from .._krylov.pairs import Pair
from .._result import Status
from . import stopping
from .interval import Interval

# An inexact eigenpair's error may be this share of the error left in x, and of that in α.
_FORCING_IN_X, _FORCING_IN_ALPHA = 0.1, 0.05
# The share of a solution's allowance that is aimed for.
AIM = 0.7
# An interval that keeps this share of its width is held open by its margins.
_STUCK = 0.9
# ‖x‖ in radii, below and above which the two ends of the interval show a hard case.
_WELL_INSIDE, _WELL_OUTSIDE = 0.99, 2.0


class Accuracy:
    def __init__(self, interval: Interval) -> None:
        self.interval, self.radius, self.rules = interval, interval.radius, interval.rules
        self._allowed, stretch = self.rules.accuracy, math.hypot(1, self.radius)
        self._final_error = max(AIM * self._allowed / stretch, 2 * self.rules.resolution)
        self.last_alpha = math.inf

    def suffices(self, first: Pair, second: Pair) -> bool:
        """Far from the optimal α the pairs need only show the way; a solution needs more."""
        rules, radius, interval = self.rules, self.radius, self.interval
        gap, rounding = second.value - first.value, self._rounding(first)
        outcome = stopping.from_lowest(first, radius, rules)
        outcome = outcome or stopping.quasi_optimal(first, second, radius, rules)
        mismatch = min(abs(first.norm / radius - 1), 1.0)
        if gap >= rules.wide_gap and 2 * mismatch < 1:
            rounding *= min(radius, 1.0)
            self._allowed, self._final_error = 0.0, rounding
        if outcome and outcome.rule is not Status.INTERIOR:
            return outcome.error <= self._allowed + rounding * math.hypot(1, radius)
        small, short = stopping.is_small(first, radius, rules), interval.short
        if small and short and abs(first.value - short.value) * radius < self.blur():
            # This pair is the z of rule 4, so no second one is needed.
            return first.error <= max(self._allowed / 2 / radius, rounding)
        way = min(interval.upper - interval.lower, abs(first.alpha - self.last_alpha))
        needed = min(
            # error/gap is about the angle to the true eigenvector.
            _FORCING_IN_X * gap * mismatch * first.rest,
            _FORCING_IN_ALPHA * way / interval.leverage,
            # Interior: λ must really be positive.
            _FORCING_IN_X * first.value if outcome else math.inf,
        )
        needed = 0.0 if rules.careful or interval.shrinks_less_than(_STUCK) else needed
        error = max(first.error, second.error) if small else first.error
        return error <= max(needed, rounding, self._final_error)

    def avoidable_error(self, pair: Pair) -> float:
        """The error of a pair that its source stopped short on, and otherwise zero."""
        final = max(self._final_error, 2 * self._rounding(pair))
        return pair.error if pair.rough and pair.error > final else 0.0

    def _rounding(self, pair: Pair) -> float:
        """The error below which no source can bring this pair."""
        return 2 * self.rules.resolution * max(1.0, abs(pair.value))

    def blur(self) -> float:
        """In a hard case, the residual at which two inexact ends are as good as rule 3 asks.

        x = p + τz is above the minimum by at most radius·residual/2. Closing the interval any
        further would only mix the two lowest pairs.
        """
        short, long, radius = self.interval.short, self.interval.long, self.radius
        if self.rules.residual is not None or not (short and long and short.rough):
            return 0.0
        if short.norm > _WELL_INSIDE * radius or long.norm < _WELL_OUTSIDE * radius:
            return 0.0
        objective = (short.value * (1 + radius * radius) - short.alpha) / 2
        return min(self._allowed / 2, 2 * self.rules.eps_hard * abs(objective) / radius)
