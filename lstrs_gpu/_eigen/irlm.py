"""The two lowest eigenpairs of B_α by restarted Lanczos, warm from the last α."""

from __future__ import annotations

import math

import numpy as np

from .._operators.bordered import Bordered
from .bordered_source import BorderedSource
from .pairs import Judge, Pair
from .thick_restart import ThickRestartLanczos


class RestartedSource(BorderedSource):
    def __init__(
        self, bordered: Bordered, seed: int, size: int, shifts: int, max_restarts: int
    ) -> None:
        super().__init__(bordered, seed)
        self.lanczos = ThickRestartLanczos(bordered.apply, bordered.space, size, seed)
        self._keep, self._max_restarts = size - shifts, max_restarts
        self._firsts = np.empty(0)
        self._factored_at = math.nan

    def _solve(self, alpha: float, judge: Judge) -> tuple[Pair, ...]:
        self._pairs = ()
        lanczos = self.lanczos
        if lanczos.steps < 2:
            start = self._cold_start()
        else:
            estimates, weights = self._ritz(alpha)
            if self.hint is None and judge(*estimates):
                return self._complete(estimates, weights)
            start = lanczos.combine(weights @ self._blend(*estimates))
        self.bordered.alpha = self._factored_at = alpha
        lanczos.begin(self._with_hint(start))
        del start
        # A basis that can span everything does, and is then exact for every α.
        whole = lanczos.size == self.bordered.space.size
        stride = 1 if self.inner.on_host else lanczos.size
        restarts = 0
        while True:
            lanczos.expand(stride)
            full = lanczos.steps == lanczos.size
            if not full and (whole or lanczos.steps < 3):
                continue
            self._firsts = self.bordered.firsts(lanczos.rows[: lanczos.steps, :])
            estimates, weights = self._ritz(alpha)
            if whole or judge(*estimates) or (full and restarts == self._max_restarts):
                return self._complete(estimates, weights)
            if full:
                lanczos.restart(self._keep)
                restarts += 1

    @staticmethod
    def _blend(first: Pair, second: Pair) -> np.ndarray:
        """The mix of two Ritz vectors to start from."""
        return np.array([1.0, BLEND])

    def _ritz(self, alpha: float) -> tuple[list[Pair], np.ndarray]:
        """The Ritz pairs of B_α on the present basis, at no product, whatever α it was built for.

        α moves B by a multiple of e₁e₁ᵀ, whose projection needs only the first entries.
        """
        change, firsts = alpha - self._factored_at, self._firsts
        values, vectors = np.linalg.eigh(self.lanczos.matrix + change * np.outer(firsts, firsts))
        outside = 0.0
        if self.lanczos.steps < self.bordered.space.size:
            outside = math.sqrt(max(1 - firsts @ firsts, self.inner.eps))
        estimates = []
        for value, weights in zip(values[:2].tolist(), vectors.T, strict=False):
            nu = abs(float(firsts @ weights))
            error = abs(float(self.lanczos.coupling @ weights)) + abs(change) * nu * outside
            rest = math.sqrt(max(1 - nu * nu, self.inner.eps))
            estimates.append(Pair(alpha, value, nu, rest, None, error))
        return estimates, vectors[:, :2]

    def _complete(self, estimates: list[Pair], weights: np.ndarray) -> tuple[Pair, ...]:
        return tuple(
            self._pair(pair.alpha, pair.value, self.lanczos.combine(column), pair.error)
            for pair, column in zip(estimates, weights.T, strict=True)
        )


BLEND = 0.1
