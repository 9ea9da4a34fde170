"""What the sources that work on the bordered operator itself have in common."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable

from .._backends.vectors.space import Array
from .._operators.bordered import Bordered
from .pairs import Pair, PairTest

START_STREAM = 4


class BorderedSource(ABC):
    #: The ‖B z − λz‖ that a solution needs, for sources that cannot test each pair.
    tolerance = 0.0
    #: A's lowest eigenvalue, if the source has seen the whole spectrum.
    lower_bound = -math.inf

    def __init__(self, bordered: Bordered, seed: int) -> None:
        self.bordered, self.seed = bordered, seed
        self.inner = bordered.operator.space
        #: A direction that the next start vector must contain.
        self.hint: Array | None = None
        self._pairs: tuple[Pair, ...] = ()

    def lowest(self, alpha: float, suffices: PairTest) -> Pair:
        self._pairs = self._solve(alpha, suffices)
        return self._pairs[0]

    def second(self) -> Pair:
        return self._pairs[1]

    def overlap(self, one: Pair, other: Pair) -> float:
        return self.inner.dot(one.vector, other.vector)

    def combine(self, terms: Iterable[tuple[float, Pair]]) -> Array:
        """Σ weight·u as a new vector."""
        weights, pairs = zip(*terms, strict=True)
        return self.inner.combine(weights, [pair.vector for pair in pairs])

    def _cold_start(self) -> Array:
        """Never g alone, from which the hard case cannot be seen."""
        return self.bordered.join(1.0, self.inner.random_direction(self.seed, START_STREAM))

    def _with_hint(self, start: Array) -> Array:
        if self.hint is None:
            return start
        space, hint = self.bordered.space, self.bordered.join(0.0, self.hint)
        self.hint = None
        return space.axpy(1.0 if space.dot(hint, start) >= 0 else -1.0, hint, start)

    def _pair(self, alpha: float, value: float, vector: Array, error: float) -> Pair:
        """From a unit eigenvector, which it takes over."""
        nu, u = float(self.bordered.firsts(vector[None, :])[0]), self.bordered.rest(vector)
        u = self.inner.scale(u, -1.0) if nu < 0 else u
        return Pair(alpha, value, abs(nu), self.inner.norm(u), u, error)

    @abstractmethod
    def _solve(self, alpha: float, suffices: PairTest) -> tuple[Pair, ...]: ...
