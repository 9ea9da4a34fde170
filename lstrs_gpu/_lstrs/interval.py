"""The safeguarding interval [α_L, α_U] of (19), which holds the optimal α."""

from __future__ import annotations

import math

from .._krylov.pairs import Pair
from .stopping import Rules

# Progress is measured over this many iterations, once the model has had this many more.
_WINDOW, _GRACE = 4, 8


class Interval:
    def __init__(self, upper: float, radius: float, rules: Rules) -> None:
        self.radius, self.rules = radius, rules
        self.lower, self.upper = -math.inf, upper + rules.rounding
        #: The lowest pairs that set the ends: one with x inside the region, and one outside.
        self.short: Pair | None = None
        self.long: Pair | None = None
        #: How far an error in an eigenpair can move the optimal α.
        self.leverage = math.hypot(1, radius) ** 2 * math.hypot(1, 1 / radius)
        self.widths: list[float] = []
        #: For each inexact pair outside the region: α, λ less its error, and the end it replaced.
        self._doubts: list[tuple[float, float, float]] = []

    def __contains__(self, alpha: float) -> bool:
        return self.lower < alpha < self.upper

    @property
    def middle(self) -> float:
        return (self.lower + self.upper) / 2

    @property
    def is_closed(self) -> bool:
        rules, size = self.rules, max(abs(self.lower), abs(self.upper))
        limit = max(rules.eps_alpha * size, rules.resolution * max(size, 1.0))
        return self.upper - self.lower <= limit

    def shrinks_less_than(self, factor: float) -> bool:
        return len(self.widths) > _GRACE and self.widths[-1] > factor * self.widths[-_WINDOW]

    def narrow(self, pair: Pair, error: float) -> None:
        """Step 2.3. A pair with an error may be on the wrong side, so it gets a margin."""
        margin = error * self.leverage
        self._reopen(pair)
        if pair.norm < self.radius:
            self.lower, self.short = max(self.lower, pair.alpha - margin), pair
        elif pair.alpha <= self.upper or self.long is None:
            if pair.error:
                self._doubts.append((pair.alpha, pair.value - pair.error, self.upper))
            self.upper, self.long = min(self.upper, pair.alpha + margin), pair

    def _reopen(self, pair: Pair) -> None:
        """Give up an end that a new pair shows to have been wrong."""
        short, long = self.short, self.long
        if pair.norm < self.radius:
            if long and long.error and pair.alpha >= long.alpha:
                self.long, self.upper = None, self.upper + (self.upper - long.alpha)
            # An eigenvector of A that g misses is one of B_α for every α, even where another
            # lies lower. This pair's Rayleigh quotient at that α shows it.
            while self._doubts:
                alpha, value, upper = self._doubts[-1]
                if value - pair.quotient_at(alpha) <= self.rules.rounding * (1 + abs(alpha)):
                    break
                self.upper = max(self.upper, upper)
                self._doubts.pop()
                self.widths.clear()
        elif short and short.error:
            # Its Rayleigh quotient at that end's α shows whether a lower eigenvalue was missed.
            missed = short.value - pair.quotient_at(short.alpha)
            if pair.alpha <= short.alpha or missed > short.error:
                self.short = None
                self.lower -= short.alpha - self.lower + 2 * max(missed, 0.0) * self.leverage

    def widen(self) -> float:
        """The interval closed on an end that was only a bound: move that end out, and give it."""
        stride = 2.0 ** len(self.widths) * max(self.upper - self.lower, self.rules.resolution)
        self.widths.append(math.inf)
        stride = max(stride, 4 * math.ulp(self.upper))
        if self.long is None:
            self.upper = max(self.upper, self.lower) + stride
            return self.upper
        self.lower -= stride
        return self.lower
