"""A small fit in diagonal form, which gives its misfit and its filter factors for every μ at once.

Along a generalised singular vector with the squared value λ, Tikhonov's solution fits the share
λ/(λ + μ) of the data. That share is the filter factor. See Hansen, Rank-Deficient and Discrete
Ill-Posed Problems, SIAM, 1998.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal, svd

from .bidiagonal import Bidiagonal
from .tridiagonal import EPS


class Spectrum(NamedTuple):
    """How a unit vector of data is spread over the values λ. What cannot be fitted lies at 0."""

    values: np.ndarray
    #: The squares of its coordinates. They add up to 1.
    weights: np.ndarray

    def unfitted(self, multipliers: np.ndarray) -> np.ndarray:
        """1 − the filter factors, with a row for each μ."""
        return multipliers[:, None] / (self.values + multipliers[:, None])


def bidiagonal_spectrum(matrix: Bidiagonal) -> Spectrum:
    """That of e₁, from the eigenvectors of B Bᵀ."""
    diagonal = np.append(matrix.diagonal**2, 0.0) + np.append(0.0, matrix.below**2)
    values, vectors = eigh_tridiagonal(diagonal, matrix.diagonal * matrix.below)
    return Spectrum(np.where(values > 4 * EPS * values[-1], values, 0.0), vectors[0] ** 2)


class DiagonalFit:
    """min ‖R y + c‖² + μ‖S y‖² for any c and μ, by the generalised SVD of R and S."""

    def __init__(self, R: np.ndarray, S: np.ndarray, cutoff: float) -> None:
        """Both have a norm of about 1. A y that both take below the cutoff is left out."""
        stacked, sizes, rows = _svd(np.vstack([R, S]))
        rank = max(int((sizes > cutoff * sizes[0]).sum()), 1)
        top, bottom = stacked[: len(R), :rank], stacked[len(R) :, :rank]
        top = np.pad(top, ((0, max(rank - len(top), 0)), (0, 0)))
        left, self._cosines, turn = _svd(top)
        self._left, self._sines = left[: len(R)], np.linalg.norm(bottom @ turn.T, axis=0)
        self._seen, self._R, self._S = rows[:rank].T, R, S
        #: The generalised singular vectors as columns, from the best determined to the least.
        self.vectors = self._seen / sizes[:rank] @ turn.T

    def spectrum(self, c: np.ndarray) -> Spectrum:
        inside = c @ self._left
        outside = np.linalg.norm(c - self._left @ inside)
        values = (self._cosines / np.maximum(self._sines, EPS)) ** 2
        return Spectrum(np.append(values, 0.0), np.append(inside, outside) ** 2)

    def solution(self, c: np.ndarray, multiplier: float) -> np.ndarray:
        gains = self._cosines / (self._cosines**2 + multiplier * self._sines**2)
        return self.vectors @ (-gains * (c @ self._left))

    def lowest_pair(self, multiplier: float) -> tuple[float, np.ndarray]:
        """The lowest eigenvalue of RᵀR + μSᵀS, and its vector."""
        _, sizes, rows = _svd(np.vstack([self._R, multiplier**0.5 * self._S]) @ self._seen)
        return float(sizes[-1]) ** 2, self._seen @ rows[-1]


def _svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        return svd(matrix, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:  # The faster driver fails now and then.
        return svd(matrix, full_matrices=False, check_finite=False, lapack_driver="gesvd")
