"""Exact eigenpairs of B_α for small n, from a dense copy of it on the host."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.linalg import lapack

from .._backends import libraries
from .._backends.vectors.space import Array
from .._projected.tridiagonal import Tridiagonal
from .._result import Halt, Status
from .bordered_source import BorderedSource
from .pairs import Pair, PairTest
from .projection import ProjectedSource


class DenseSource(BorderedSource):
    """Householder's reduction leaves e₁ alone, so one reduction serves every α."""

    _projection: ProjectedSource | None = None

    @staticmethod
    def bytes_needed(n: int) -> int:
        return 2 * 8 * (n + 1) ** 2

    def _reduce(self) -> ProjectedSource:
        bordered, n = self.bordered, self.inner.n
        if bordered.operator.products + n > bordered.last_product:
            raise Halt(Status.MAX_MATVECS, f"The dense eigensolver needs {n} products.")
        matrix = np.zeros((n + 1, n + 1), order="F")
        matrix[1:, 0] = libraries.to_host(bordered.direction)
        for j in range(n):
            column = self.inner.zeros()
            column[j] = 1.0
            matrix[1:, j + 1] = libraries.to_host(bordered.operator.apply(column))
        if not np.isfinite(matrix).all():
            raise Halt(Status.NOT_FINITE)
        matrix[:, 1:] /= bordered.unit
        work = int(lapack.dsytrd_lwork(n + 1, lower=1)[0])
        matrix, alphas, betas, self._scales, _ = lapack.dsytrd(matrix, 1, work, overwrite_a=1)
        self._reflectors = np.asfortranarray(matrix[1:, :-1])
        reduced = Tridiagonal(alphas[1:], np.append(betas[1:], 0.0))
        self.lower_bound = reduced.lowest_value() * bordered.unit
        return ProjectedSource(reduced, float(betas[0]) * bordered.g_norm)

    def _solve(self, alpha: float, suffices: PairTest) -> tuple[Pair, ...]:
        self._projection = self._projection or self._reduce()
        return self._projection.lowest(alpha, suffices), self._projection.second()

    def overlap(self, one: Pair, other: Pair) -> float:
        return float(one.vector @ other.vector)

    def combine(self, terms: Iterable[tuple[float, Pair]]) -> Array:
        y = np.sum([weight * pair.vector for weight, pair in terms], axis=0)
        x = lapack.dormqr("L", "N", self._reflectors, self._scales, y[:, None], 64)[0]
        return self.inner.adopt(x[:, 0])
