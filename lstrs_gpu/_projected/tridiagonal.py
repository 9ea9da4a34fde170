"""Symmetric tridiagonal matrices on the host, through LAPACK."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, eigh_tridiagonal, lapack

EPS = float(np.finfo(np.float64).eps)
# In ε: eigenvalues of T this close cannot both be real, since T has none that is multiple.
_COPY = 200


def norm(vector: np.ndarray) -> float:
    return blas.dnrm2(vector)


class Factor(NamedTuple):
    """L·D·Lᵀ of a positive definite tridiagonal matrix."""

    pivots: np.ndarray
    multipliers: np.ndarray

    def solve(self, right: np.ndarray) -> np.ndarray:
        if right.size == 1:
            return right / self.pivots
        return lapack.dpttrs(self.pivots, self.multipliers, right)[0]

    def leading(self, size: int) -> Factor:
        return Factor(self.pivots[:size], self.multipliers[: size - 1])

    def log_cg_residuals(self, betas: np.ndarray) -> np.ndarray:
        """log ρⱼ = Σ log(βᵢ/dᵢ): the relative residual that CG would have after each step."""
        with np.errstate(divide="ignore"):
            return np.add.accumulate(np.log(betas) - np.log(self.pivots))

    def cg_residuals(self) -> np.ndarray:
        """The ρⱼ themselves, for all steps but the last. Positive pivots keep them in range."""
        return np.multiply.accumulate(self.multipliers)

    def first_column(self) -> np.ndarray:
        """Of the inverse."""
        unit = np.zeros(self.pivots.size)
        unit[0] = 1.0
        return self.solve(unit)


class Tridiagonal:
    """The matrix T of k Lanczos steps, in units in which its entries are at most about 1.

    ``betas`` has k entries: the last one couples T to the next Lanczos vector.
    """

    #: The last shift and its factor. The default also serves a matrix from an older pickle.
    _last: tuple[float, Factor | None] = (math.nan, None)

    def __init__(self, alphas: np.ndarray, betas: np.ndarray) -> None:
        self.alphas, self.betas = alphas, betas

    def factor(self, shift: float) -> Factor | None:
        """T + shift·I factored, or None if it is not positive definite. The last one is kept."""
        if shift != self._last[0]:
            self._last = shift, self._factor(shift)
        return self._last[1]

    def _factor(self, shift: float) -> Factor | None:
        diagonal = self.alphas + shift
        if diagonal.size == 1:
            return Factor(diagonal, self.betas[:0]) if diagonal[0] > 0 else None
        pivots, multipliers, info = lapack.dpttrf(diagonal, self.betas[:-1], overwrite_d=True)
        return None if info else Factor(pivots, multipliers)

    def factor_near(self, shift: float) -> Factor:
        """As ``factor``, for a shift that only rounding keeps from making T definite."""
        nudge = EPS
        while (factor := self.factor(shift)) is None:
            shift, nudge = shift + nudge, 2 * nudge
        return factor

    def lowest_value(self) -> float:
        return self.eigenpairs(1, vectors=False)[0].item()

    def best_vector(self, lowest: float, eps: float) -> tuple[np.ndarray, float]:
        """The lowest Ritz vector of the step at which its residual was least, and that residual."""
        # Just below the eigenvalue, CG's iterate y is such a vector, of length about |y₁|.
        factor = self.factor_near(_COPY * eps - lowest)
        residuals = factor.log_cg_residuals(self.betas)
        firsts = np.logaddexp.accumulate(2 * np.append(0, residuals[:-1]) - np.log(factor.pivots))
        found = []
        for size in {self.alphas.size, 1 + int(np.argmin(residuals - firsts))}:
            values, columns = Tridiagonal(self.alphas[:size], self.betas[:size]).eigenpairs(1)
            drift = max(float(values[0]) - lowest - 16 * EPS, 0.0)
            found.append((abs(float(self.betas[size - 1] * columns[-1, 0])) + drift, size, columns))
        residual, _, columns = min(found, key=lambda item: item[:2])
        return columns[:, 0], residual

    def has_copy_of(self, lowest: float, eps: float) -> bool:
        """Whether rounding has grown a copy of the lowest eigenvalue, which ends its progress."""
        return bool(self.eigenpairs(2, vectors=False)[0][1] - lowest <= _COPY * eps)

    def eigenpairs(self, count: int, vectors: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """The lowest eigenvalues in ascending order, and their eigenvectors as columns."""
        diagonal, off = self.alphas, self.betas[:-1]
        if diagonal.size == 1:
            return diagonal, np.ones((1, 1))
        found, values, blocks, splits, info = lapack.dstebz(
            diagonal, off, 2, 0.0, 0.0, 1, count, 0.0, "B"
        )
        values, columns = values[:found], np.empty((0, count))
        if vectors and not info:
            columns, info = lapack.dstein(diagonal, off, values, blocks, splits)
        if info or found != count:
            values, columns = eigh_tridiagonal(diagonal, off)
            return values[:count], columns[:, :count]
        if count > 1 and values[0] > values[1]:
            return values[::-1], columns[:, ::-1]
        return values, columns
