"""The derivative at 0 of a function of one number t, by differences, with a measured error.

The function's values are numbers or vectors. Every difference that ``minimize`` takes is one of
the rules here, so they alone decide on which side of x the function is evaluated.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

#: A measured error is taken to be too small by this factor at most.
SAFETY = 4.0
#: The ratio of one step to the next, where a better one is sought, and how many are tried.
_RATIO, _TRIALS = 8.0, 6
#: No step is longer than this share of a variable's size.
LONGEST_SHARE = 0.1
#: A step resolves the function if the error is below this share of the function's variation.
_RESOLVED = 0.02
#: An error below this share of the variation leaves no room for a finer feature to hide in.
SHARP = 1e-6
#: How many shorter steps look for such a feature.
_RUNGS = 5


class Estimate(NamedTuple):
    value: Any
    step: float
    #: The error that the samples show, and that which rounding must be expected to add.
    measured: float
    rounding: float
    #: How much the function changes over the step, for each unit of t.
    variation: float

    @property
    def error(self) -> float:
        total = self.measured + self.rounding
        return total if math.isfinite(total) else math.inf

    @property
    def is_resolved(self) -> bool:
        return self.error < _RESOLVED * self.variation


def with_rounding_of_x(
    rule: Callable[[float], Estimate], spacing: float
) -> Callable[[float], Estimate]:
    """The rule for a function that knows t only to within ``spacing``."""

    def estimate(step: float) -> Estimate:
        found = rule(step)
        return found._replace(rounding=found.rounding + found.variation * spacing / step)

    return estimate


class Line:
    """The function t → ``sample(t)``, whose value ``here`` at 0 is known to within ``noise``."""

    def __init__(
        self,
        sample: Callable[[float], Any],
        here: Any,
        noise: float = 0.0,
        norm: Callable[[Any], float] = abs,
    ) -> None:
        self._sample, self._here, self._noise, self.norm = sample, here, noise, norm

    def forward(self, step: float) -> Any:
        with np.errstate(all="ignore"):
            return (self._sample(step) - self._here) / step

    def central(self, step: float) -> Any:
        with np.errstate(all="ignore"):
            return (self._sample(step) - self._sample(-step)) / (2 * step)

    def five_point(self, step: float) -> Any:
        return (4 * self.central(step) - self.central(2 * step)) / 3

    def cubic(self, step: float) -> Estimate:
        """The slope of the cubic through t = −h, 0, h, 2h. The error is that of ``central``."""
        with np.errstate(all="ignore"):
            back, ahead, far = (self._sample(k * step) - self._here for k in (-1, 1, 2))
            # The third difference is h³f‴, and the central difference errs by h²f‴/6.
            excess = (far - 3 * ahead - back) / (6 * step)
            value = (ahead - back) / (2 * step) - excess
            return self._estimate(value, step, excess, back, ahead)

    def sextic(self, step: float) -> Estimate:
        """The same through t = −3h, …, 3h. The error is that of ``five_point``."""
        with np.errstate(all="ignore"):
            rises = {k: self._sample(k * step) - self._here for k in (-3, -2, -1, 1, 2, 3)}
            one, two, three = (rises[k] - rises[-k] for k in (1, 2, 3))
            excess = (three - 4 * two + 5 * one) / (60 * step)
            value = (8 * one - two) / (12 * step) + excess
            return self._estimate(value, step, excess, rises[-1], rises[1])

    def bend(self, step: float) -> Estimate:
        """The second derivative through t = −2h, …, 2h. The error is that of three points."""
        with np.errstate(all="ignore"):
            one, two = (
                (self._sample(t) - self._here) + (self._sample(-t) - self._here)
                for t in (step, 2 * step)
            )
            rough, excess = one / step / step, (two - 4 * one) / step / (12 * step)
            rounding = 2 * self._noise / step / step
            return Estimate(rough - excess, step, self.norm(excess), rounding, self.norm(rough))

    def _estimate(self, value: Any, step: float, excess: Any, back: Any, ahead: Any) -> Estimate:
        variation = (self.norm(back) + self.norm(ahead)) / (2 * step)
        return Estimate(value, step, self.norm(excess), self._noise / step, variation)

    def improved(
        self, rule: Callable[[float], Estimate], first: Estimate, goal: float, longest: float
    ) -> Estimate:
        """The estimate at the step, shorter or longer than the first, that errs least."""
        best = self._shortened(rule, first, goal)
        return self._lengthened(rule, first, goal, longest) if best is first else best

    def confirmed(
        self, rule: Callable[[float], Estimate], best: Estimate, shortest: float
    ) -> Estimate:
        """The estimate, or that at a shorter step which contradicts it.

        A ripple that is narrower than the step passes for a little noise, whatever its slope.
        Each step adds as much rounding as ``SAFETY`` allows for.
        """
        if best.error < SHARP * best.variation:
            return best
        step = best.step
        for _ in range(_RUNGS):
            if (step := step / SAFETY) < shortest or (other := rule(step)).variation == 0:
                break
            if self.norm(other.value - best.value) > best.error + other.error:
                best = other
        return best

    def _shortened(
        self, rule: Callable[[float], Estimate], best: Estimate, goal: float
    ) -> Estimate:
        step = best.step
        for _ in range(_TRIALS):
            if best.error <= goal or best.measured <= best.rounding:
                break
            other = rule(step := step / _RATIO)
            if other.variation == 0:
                break  # Rounding has swallowed the step.
            # While the step is longer than the function's features, shortening it adds error.
            sees_more = self.norm(other.value - best.value) > 2 * (best.error + other.error)
            sees_more |= other.is_resolved and not best.is_resolved
            if other.error < best.error / 2 or sees_more:
                best = other
            elif best.is_resolved and other.measured <= SAFETY * other.rounding:
                break
        return best

    def _lengthened(
        self, rule: Callable[[float], Estimate], best: Estimate, goal: float, longest: float
    ) -> Estimate:
        step = best.step
        while goal < best.error < math.inf and (step := step * _RATIO) <= longest:
            other = rule(step)
            agrees = self.norm(other.value - best.value) <= SAFETY * (best.error + other.error)
            if not (agrees and other.error < best.error / 2):
                break
            # Over a long step any bounded function has a small error, so that alone will not do.
            if other.is_resolved or other.variation == 0:
                best = other
        return best
