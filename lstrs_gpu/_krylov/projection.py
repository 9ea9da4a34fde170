"""Eigenpairs of B_α projected on the Lanczos basis from g, where α is one corner entry (21)."""

from __future__ import annotations

import math

import numpy as np

from .._projected.tridiagonal import Tridiagonal, norm
from .pairs import Pair, PairTest


class ProjectedSource:
    def __init__(self, matrix: Tridiagonal, g_norm: float) -> None:
        self._bordered = Tridiagonal(
            np.concatenate([[0.0], matrix.alphas]), np.concatenate([[g_norm], matrix.betas])
        )

    def lowest(self, alpha: float, suffices: PairTest) -> Pair:
        self._bordered.alphas[0] = alpha
        self._first = self._pair(*self._bordered.eigenpairs(1))
        return self._first

    def second(self) -> Pair:
        values, columns = self._bordered.eigenpairs(2)
        # In a cluster, this call may pick other vectors than the last one did. Take what is
        # orthogonal, in their plane, to the pair already handed out.
        along = self._first.nu * columns[0] + self._first.vector @ columns[1:]
        size = math.hypot(*along)
        turn = np.array([-along[1], along[0]]) / size if size else np.array([0.0, 1.0])
        vector = columns @ turn
        return self._pair(np.array([values @ turn**2]), vector[:, None])

    def overlap(self, one: Pair, other: Pair) -> float:
        return float(one.vector @ other.vector)

    def _pair(self, values: np.ndarray, columns: np.ndarray) -> Pair:
        nu, u = float(columns[0, 0]), columns[1:, 0]
        alpha = float(self._bordered.alphas[0])
        return Pair(alpha, float(values[0]), abs(nu), norm(u), u if nu >= 0 else -u)
