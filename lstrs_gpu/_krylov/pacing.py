"""How many Lanczos steps to take before the host checks for convergence."""

from __future__ import annotations

import math

from .._backends.matrices.operator import Operator

# Entries touched between two checks, so that a callback is heard about once a second.
_WORK_PER_BATCH = 3e8
# In entries that a step touches: the time of a check between two batches, and of a step's calls.
_ENTRIES_PER_CHECK, _ENTRIES_PER_CALLS = 250_000, 8000


class Pacer:
    """Spaces the checks by predicted convergence."""

    def __init__(self, operator: Operator, cheap_products: bool = False) -> None:
        """With ``cheap_products``, a few steps too many cost less than frequent checks."""
        space = operator.space
        # A wait for a device costs many steps, but a product of the user's may cost anything. Nor
        # can a watch end a batch on a device, so there such products are never taken to be cheap.
        cheap_products &= space.on_host
        if not (space.on_host or operator.runs_user_code):
            self._least, self._first, self._growth = 8, 16, 1 / 2
        elif operator.statistics is None and not cheap_products:
            self._least, self._first, self._growth = 1, 1, 1 / 10
        else:
            first = 2 if operator.statistics is None else 4
            self._least, self._first, self._growth = 1, first, 1 / 2
        self._cheap = operator.statistics is not None or cheap_products
        self._most = max(16, int(_WORK_PER_BATCH * space.ranks.count / space.size))
        #: The steps that cost as much as one check, where that is known.
        self._slack = 0
        if operator.statistics and operator.entries and space.on_host:
            touched = (operator.entries.count + 4 * space.size) / space.ranks.count
            self._slack = int(_ENTRIES_PER_CHECK / (touched + _ENTRIES_PER_CALLS))
        self._last: tuple[int, float] | None = None

    def batch(self, steps: int, gap: float, watched: bool) -> int:
        """``gap`` is the logarithm of how far the estimate is above its target.

        A batch that is ``watched`` ends by itself, so it can be long.
        """
        count, remaining = self._first + steps * self._growth, self._remaining(steps, gap)
        if watched:
            count = min(count + 16 * self._cheap + 3 * self._slack, 1.5 * remaining + 4 + steps / 8)
        elif remaining < math.inf:
            # Lanczos tends to speed up, so a long way is not gone in one stride.
            stride = remaining if remaining < 3 + steps / 20 else 0.7 * remaining
            count = min(count, max(stride, steps / 100))
        elif steps > 16:
            count = min(count, self._first + steps / 6)
        self._last = (steps, gap)
        # The test of symmetry needs two steps.
        count = max(count, 2 - steps)
        return min(max(math.ceil(count), self._least), self._most)

    def patience(self, steps: int, gap: float) -> int:
        """The steps that a batch takes even if its watch has met a Ritz value below −μ.

        Then μ is near the pole, where a step gains less than a digit.
        """
        return 4 + steps // 4 + int(min(self._slack, gap / math.log(10)))

    def _remaining(self, steps: int, gap: float) -> float:
        if self._last is None or steps <= self._last[0] or not gap < self._last[1] < math.inf:
            return math.inf
        return gap * (steps - self._last[0]) / (self._last[1] - gap)
