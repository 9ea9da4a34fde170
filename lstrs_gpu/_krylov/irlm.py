"""The two lowest eigenpairs of B_α by restarted Lanczos, warm from the last α."""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from .._backends.vectors.space import Array
from .._operators.bordered import Bordered
from .bordered_source import BorderedSource
from .pairs import Pair, PairTest
from .thick_restart import ThickRestartLanczos

# A first component below this hardly couples an eigenvector to α.
_HIDDEN = 1e-2
# The weight in a start vector of what should stay in sight, though it is not the lowest.
_SECOND_SHARE = 0.1


class RestartedSource(BorderedSource):
    def __init__(
        self, bordered: Bordered, seed: int, size: int, shifts: int, max_restarts: int
    ) -> None:
        super().__init__(bordered, seed)
        self.lanczos = ThickRestartLanczos(bordered.apply, bordered.space, size, seed)
        self._keep, self._max_restarts = size - shifts, max_restarts
        self._factored_at, self._filled = math.nan, False
        #: The last lowest pair with a real first component, and the lowest pair without one.
        self._seen: Pair | None = None
        self._hidden: Pair | None = None

    def _solve(self, alpha: float, suffices: PairTest) -> tuple[Pair, ...]:
        self._pairs = ()
        lanczos, restarts = self.lanczos, 0
        # A basis that can span everything does, and is then exact for every α.
        whole = lanczos.size == self.bordered.space.size
        stride = 1 if self.inner.on_host else lanczos.size
        if lanczos.steps < 2:
            self._begin(alpha, self._cold_start())
        doubted = not whole
        while True:
            while lanczos.steps < (lanczos.size if whole else 3):
                lanczos.expand(stride)
            estimates, drifts, weights = self._ritz(alpha)
            full = lanczos.steps == lanczos.size
            if doubted and (start := self._lower_witness(estimates[0])) is not None:
                space = self.bordered.space
                self._begin(alpha, space.axpy(_SECOND_SHARE, lanczos.combine(weights[:, 0]), start))
                doubted, start = False, None
                continue
            # A few steps may not yet have met a negative eigenvalue that the start barely holds.
            self._filled = self._filled or full
            credible = self.hint is None and (self._filled or estimates[0].value <= 0)
            if whole or (credible and suffices(*estimates)):
                first, second = self._complete(estimates, weights)
                self._remember(first, second)
                return dataclasses.replace(first, rough=not whole), second
            # Going on with a factorisation for a nearby α keeps all that it has learnt.
            if self.hint is not None or (alpha != self._factored_at and not suffices(*drifts)):
                self._begin(alpha, lanczos.combine(weights @ self._blend(*estimates)))
                continue
            if full:
                if restarts == self._max_restarts:
                    pairs = self._complete(estimates, weights)
                    self._remember(*pairs)
                    return pairs
                lanczos.restart(self._keep)
                restarts += 1
            lanczos.expand(stride)

    def _begin(self, alpha: float, start: Array) -> None:
        self.bordered.alpha = self._factored_at = alpha
        self.lanczos.begin(self._with_hint(start))

    def _remember(self, first: Pair, second: Pair) -> None:
        if first.nu >= _HIDDEN:
            self._seen = first
        for pair in (first, second):
            if pair.nu < _HIDDEN and (self._hidden is None or pair.value <= self._hidden.value):
                self._hidden = pair

    def _lower_witness(self, estimate: Pair) -> Array | None:
        """A known vector whose Rayleigh quotient shows that the estimate is not the lowest pair.

        Near the hard case two eigenvectors trade places as α moves, and a warm basis that has
        settled on one of them is blind to the other.
        """
        alpha = estimate.alpha
        ceiling, witness = alpha, None
        for pair in (self._seen, self._hidden):
            if pair and (quotient := pair.quotient_at(alpha)) < ceiling:
                ceiling, witness = quotient, pair
        if estimate.value <= ceiling + 16 * self.inner.eps * (1 + abs(alpha)):
            return None
        # Without a better one, e₁ has the quotient α.
        nu, u = (witness.nu, witness.vector) if witness else (1.0, self.inner.zeros())
        return self.bordered.join(nu, u)

    def _blend(self, first: Pair, second: Pair) -> np.ndarray:
        """The mix of two Ritz vectors to start from."""
        # A second vector spoils the start, unless the two are close enough to trade places.
        spread = abs(self.lanczos.matrix[-1, -2])
        return np.array([1.0, _SECOND_SHARE if second.value - first.value < 0.01 * spread else 0.0])

    def _ritz(self, alpha: float) -> tuple[list[Pair], list[Pair], np.ndarray]:
        """The Ritz pairs of B_α on the present basis, at no product, whatever α it was built for.

        α moves B by a multiple of e₁e₁ᵀ, whose projection needs only the first entries.
        The second list holds the same pairs, with only the error that this move causes.
        """
        change = alpha - self._factored_at
        firsts = self.bordered.firsts(self.lanczos.rows[: self.lanczos.steps, :])
        values, vectors = np.linalg.eigh(self.lanczos.matrix + change * np.outer(firsts, firsts))
        outside = 0.0
        if self.lanczos.steps < self.bordered.space.size:
            outside = math.sqrt(max(1 - firsts @ firsts, self.inner.eps))
        estimates, drifts = [], []
        for value, weights in zip(values[:2].tolist(), vectors.T, strict=False):
            nu = abs(float(firsts @ weights))
            drift = abs(change) * nu * outside
            error = abs(float(self.lanczos.coupling @ weights)) + drift
            rest = math.sqrt(max(1 - nu * nu, self.inner.eps))
            estimates.append(Pair(alpha, value, nu, rest, None, error, rough=True))
            drifts.append(Pair(alpha, value, nu, rest, None, 2 * drift, rough=True))
        return estimates, drifts, vectors[:, :2]

    def _complete(self, estimates: list[Pair], weights: np.ndarray) -> tuple[Pair, ...]:
        return tuple(
            self._pair(pair.alpha, pair.value, self.lanczos.combine(column), pair.error)
            for pair, column in zip(estimates, weights.T, strict=True)
        )
