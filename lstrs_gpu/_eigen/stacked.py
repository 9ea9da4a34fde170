"""A small fit in general form, min ‖R y + c‖² + μ‖S y‖², solved with nothing squared.

R and S may each be singular, and may share a null space. Both have a norm of about 1 at most.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .tridiagonal import EPS, norm

_MOST_STEPS = 100
# Until the root is bracketed, a Newton step that leaves the domain is replaced by this factor.
_RETREAT = 1e-3


class StackedSolution(NamedTuple):
    multiplier: float
    y: np.ndarray
    #: R y + c and S y, with errors that go by their own size and not by ‖c‖.
    misfit: np.ndarray
    roughness: np.ndarray
    #: −dy/dμ, and the rate −d‖S y‖²/2dμ.
    tangent: np.ndarray
    rate: float


class StackedFit:
    def __init__(
        self, R: np.ndarray, c: np.ndarray, S: np.ndarray, cutoffs: tuple[float, float]
    ) -> None:
        """Singular values of R and of S below their cutoffs count as zero."""
        (R, free_R), (S, free_S) = _truncated(R, cutoffs[0]), _truncated(S, cutoffs[1])
        #: Orthonormal columns that span the y which R or S sees, if that is not every y.
        self._seen: np.ndarray | None = None
        if free_R and free_S:
            _, values, rows = _svd(np.vstack([R / cutoffs[0], S / cutoffs[1]]))
            self._seen = rows[: values.size][values > 1].T
            R, S = R @ self._seen, S @ self._seen
        self._R, self._c, self._S = R, c, S
        #: Below the first μ and above the second, y changes only by rounding.
        self._ends = (cutoffs[0] / 16) ** 2, (16 / cutoffs[1]) ** 2
        self._left = None
        if free_R:
            # In R's own left singular vectors, what is cut off is exactly zero.
            self._left, values, rows = _svd(R)
            values = np.where(values > cutoffs[0] / 2, values, 0.0)
            self._R = np.zeros_like(R)
            self._R[: values.size] = values[:, None] * rows[: values.size]
            self._c = c @ self._left

    def at(self, multiplier: float) -> StackedSolution:
        """By a QR factorisation of [[R, c], [√μ S, 0]], with the heavier block on top."""
        R, S, root = self._R, self._S, math.sqrt(multiplier)
        (m, k), p = R.shape, len(S)
        fit, penalty = (slice(m), slice(m, m + p)) if root <= 1 else (slice(p, p + m), slice(p))
        stack = np.zeros((max(m + p, k + 1), k + 1), order="F")
        stack[fit, :k], stack[fit, k], stack[penalty, :k] = R, self._c, root * S
        factor, scales, _, _ = lapack.dgeqrf(stack, overwrite_a=1)
        rest = np.zeros((len(stack), 1))
        rest[k] = factor[k, k]
        rest = lapack.dormqr("L", "N", factor, scales, rest, k + 1)[0][:, 0]
        y = tangent = pull = np.zeros(0)
        if k:
            triangle = np.asfortranarray(factor[:k, :k])
            y = lapack.dtrtrs(triangle, -factor[:k, k])[0]
            pull = lapack.dtrtrs(triangle, (S @ y) @ S, trans=1)[0]
            tangent = lapack.dtrtrs(triangle, pull)[0]
        roughness = S @ y if root <= 1 else rest[penalty] / root
        misfit = rest[fit] if self._left is None else self._left @ rest[fit]
        if self._seen is not None:
            y, tangent = self._seen @ y, self._seen @ tangent
        return StackedSolution(multiplier, y, misfit, roughness, tangent, float(pull @ pull))

    def for_radius(self, radius: float, guess: float, tolerance: float) -> StackedSolution:
        """The least misfit with ‖S y‖ ≤ radius. Its multiplier is 0 if that does not bind."""
        return self._newton(radius, guess, tolerance, by_misfit=False)

    def for_noise(self, noise: float, guess: float, tolerance: float) -> StackedSolution:
        """The least ‖S y‖ with a misfit of at most ``noise``.

        Its multiplier is ∞ if S y = 0 will do, and 0 if no y fits that closely.
        """
        return self._newton(noise, guess, tolerance, by_misfit=True)

    def _newton(
        self, target: float, guess: float, tolerance: float, by_misfit: bool
    ) -> StackedSolution:
        """1/‖S y‖ is concave and rising in ν = μ, and so is 1/misfit in ν = 1/μ."""
        least, most = (1 / self._ends[1], 1 / self._ends[0]) if by_misfit else self._ends
        below, above = 0.0, math.inf
        nu = (1 / guess if guess else most) if by_misfit else guess
        for _ in range(_MOST_STEPS):
            nu = min(max(nu, least), most)
            found = self.at(mu := 1 / nu if by_misfit else nu)
            size = norm(found.misfit if by_misfit else found.roughness)
            if size <= target and nu == least:
                return found._replace(multiplier=math.inf if by_misfit else 0.0)
            if size > target and nu == most:
                return found._replace(multiplier=0.0) if by_misfit else found
            below, above = (nu, above) if size > target else (below, nu)
            if abs(size - target) <= tolerance * target or above <= below * (1 + 4 * EPS):
                break
            # slope = −d log(size)/d log(ν)
            slope = found.rate * mu * (mu if by_misfit else 1.0) / (size * size or 1.0)
            nu *= 1 + (size / target - 1) / max(slope, 1e-300)
            if not below < nu < above:
                nu = math.sqrt(below * above) if below else above * min(above, _RETREAT)
        return found

    def lowest_pair(self, multiplier: float) -> tuple[float, np.ndarray]:
        """The lowest eigenvalue of RᵀR + μSᵀS outside the shared null space, and its vector."""
        if not self._R.shape[1]:
            return math.inf, np.zeros(0 if self._seen is None else len(self._seen))
        _, values, rows = _svd(np.vstack([self._R, math.sqrt(multiplier) * self._S]))
        vector = rows[-1] if self._seen is None else self._seen @ rows[-1]
        return float(values[-1]) ** 2, vector


def _svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if not matrix.size:
        return np.eye(len(matrix)), np.zeros(0), np.eye(matrix.shape[1])
    return lapack.dgesvd(matrix)[:3]


def _truncated(matrix: np.ndarray, cutoff: float) -> tuple[np.ndarray, bool]:
    """The matrix without its singular values below the cutoff, and whether it has a null space."""
    is_wide = len(matrix) < matrix.shape[1]
    if not matrix.size or lapack.dgesvd(matrix, compute_uv=0)[1][-1] > cutoff:
        return matrix, is_wide
    left, values, rows = _svd(matrix)
    rank = int((values > cutoff).sum())
    return left[:, :rank] * values[:rank] @ rows[:rank], True
