"""The lower bidiagonal B of k Golub-Kahan steps, and the small fit min ‖B y + e₁‖² + μ‖y‖²."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .tridiagonal import EPS, Factor, Tridiagonal, norm


class Bidiagonal(Tridiagonal):
    """T = BᵀB, factored from B itself, with no subtraction to lose the small values."""

    def __init__(self, diagonal: np.ndarray, below: np.ndarray) -> None:
        super().__init__(diagonal[:-1] ** 2 + below**2, diagonal[1:] * below)
        self.diagonal, self.below, self._next = diagonal[:-1], below, diagonal[-1]

    def _factor(self, shift: float) -> Factor | None:
        if shift < 0:
            return super()._factor(shift)
        pivots, share = [], 1.0
        for a, b in zip(self.diagonal.tolist(), self.below.tolist(), strict=True):
            rest = shift + a * a * share
            pivots.append(rest + b * b)
            if not pivots[-1] > 0:
                return None
            share = rest / pivots[-1]
        return Factor(np.array(pivots), self.betas[:-1] / pivots[:-1])

    def fit(self, multiplier: float) -> tuple[np.ndarray, float]:
        """The y that minimises ‖B y + e₁‖² + multiplier·‖y‖², and ‖B y + e₁‖."""
        y = -self.diagonal[0] * self.factor_near(multiplier).first_column()
        return y, self.misfit(y)

    def misfit(self, y: np.ndarray) -> float:
        return norm(np.append(self.diagonal * y, 0.0) + np.append(1.0, self.below * y))

    def multiplier_for(self, misfit: float) -> float:
        """The μ at which ``fit`` has this misfit, or 0 if it never gets that low."""
        from scipy.optimize import brentq

        def excess(log_multiplier: float) -> float:
            return self.fit(math.exp(log_multiplier))[1] - misfit

        # misfit ≥ μ/(μ + ‖T‖), and ‖T‖ is below 4 in its unit.
        low, high = math.log(1e-200), math.log(8 * misfit / (1 - misfit) + 8 * EPS)
        if not excess(low) < 0 < excess(high):
            return 0.0
        # Where rounding makes the misfit a staircase, the last bracket is as good as any.
        return math.exp(brentq(excess, low, high, maxiter=300, disp=False))

    @cached_property
    def path(self) -> tuple[Factor, np.ndarray, np.ndarray]:
        """At μ = 0: the factor, and LSQR's misfit and normal residual after each step."""
        factor = self.factor_near(0.0)
        residuals = self.diagonal[0] * np.exp(factor.log_cg_residuals(self.betas))
        return factor, np.cumprod(self.below / np.sqrt(factor.pivots)), residuals

    def least_misfit(self, cutoff: float) -> float:
        """A lower bound on the misfit of any x, if singular values below the cutoff are zero."""
        _, misfits, residuals = self.path
        excesses = np.minimum(residuals / cutoff, 1.0)
        if excesses.min() >= 1:
            return 0.0
        square = float((misfits**2 - excesses**2).max())
        # On a rank-deficient K, later steps go on to fit b with rounding errors.
        return max(math.sqrt(max(square, 0.0)), self.bound_without(cutoff))

    def count_below(self, cutoff: float) -> int:
        """How many singular values lie below the cutoff. They are counted, and not found."""
        entries, near = self._interleaved(), (-cutoff, cutoff)
        zeros = np.zeros(entries.size + 1)
        return eigh_tridiagonal(zeros, entries, True, "v", near, tol=2 * cutoff).size // 2

    def misfit_without(self, cutoff: float) -> float:
        """The least misfit if singular values below the cutoff count as zero."""
        return _weight_below(self._interleaved(), cutoff)

    def bound_without(self, cutoff: float) -> float:
        """A lower bound on what ``misfit_without`` would be with all of K's singular values.

        By the Chebyshev-Markov-Stieltjes inequalities, further steps can move across each of
        ±cutoff at most the weight 1/Σpⱼ(cutoff)², with pⱼ the Lanczos polynomials.
        """
        entries = np.append(self._interleaved(), self._next)
        before, value, last, total = 0.0, 1.0, 0.0, 1.0
        for entry in entries.tolist():
            if not entry or total > EPS**-2:
                total = math.inf
                break
            before, value, last = value, (cutoff * value - last * before) / entry, entry
            total += value * value
        return math.sqrt(max(_weight_below(entries, cutoff) ** 2 - 2 / total, 0.0))

    def _interleaved(self) -> np.ndarray:
        """[[0, B], [Bᵀ, 0]] with its rows interleaved is tridiagonal, and has the values ±σ."""
        return np.stack([self.diagonal, self.below], axis=1).ravel()


def _weight_below(entries: np.ndarray, cutoff: float) -> float:
    """The length of e₁'s part in the eigenvectors whose values are within the cutoff."""
    zeros, near = np.zeros(entries.size + 1), (-cutoff, cutoff)
    try:
        vectors = eigh_tridiagonal(zeros, entries, select="v", select_range=near)[1]
    except np.linalg.LinAlgError:
        return 0.0
    return norm(vectors[0]) if vectors.size else 0.0
