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
# √μ runs this far beyond the ratio of a cutoff to the other block's norm.
_BEYOND = 1e-8
# The largest relative change of μ that follows the tangent.
_LINEAR = 1e-4


class StackedSolution(NamedTuple):
    multiplier: float
    y: np.ndarray
    #: R y + c and S y, with errors that go by their own size and not by ‖c‖.
    misfit: np.ndarray
    roughness: np.ndarray
    #: −dy/dμ, and the rate −d‖S y‖²/2dμ.
    tangent: np.ndarray
    rate: float


class _Block(NamedTuple):
    """left·rows is a matrix without its negligible singular values."""

    left: np.ndarray
    rows: np.ndarray
    #: If it has a null space, orthonormal columns on which ``rows`` is diagonal.
    right: np.ndarray | None


class StackedFit:
    def __init__(
        self,
        R: np.ndarray,
        c: np.ndarray,
        S: np.ndarray,
        cutoffs: tuple[float, float],
        is_root: bool,
    ) -> None:
        """Singular values of R and of S below their cutoffs count as zero.

        If S ``is_root`` of a computed SᵀS, its cutoff is the root of that matrix's rounding.
        """
        self._R, self._S = _truncated(R, cutoffs[0]), _truncated(S, cutoffs[1])
        #: Orthonormal columns that span the y which R or S sees.
        self._seen = np.eye(R.shape[1])
        if self._R.right is not None and self._S.right is not None:
            # A y with ‖S y‖ near a root's cutoff may still be far from the null space.
            penalty = S.T @ S / cutoffs[1] ** 2 if is_root else S / cutoffs[1]
            _, values, rows = _svd(np.vstack([R / cutoffs[0], penalty]))
            if (rank := int((values > 2).sum())) < R.shape[1]:
                self._seen = rows[:rank].T
                self._R = _truncated(R @ self._seen, cutoffs[0])
                self._S = _truncated(S @ self._seen, cutoffs[1])
        self._c, self._unreachable = c @ self._R.left, np.zeros(c.size)
        if self._c.size < c.size:
            self._unreachable = c - self._R.left @ self._c
            self._unreachable -= self._R.left @ (self._unreachable @ self._R.left)
        #: Below the first μ and above the second, y changes only by rounding.
        self._ends = (cutoffs[0] * _BEYOND) ** 2, (cutoffs[1] * _BEYOND) ** -2

    def at(self, multiplier: float) -> StackedSolution:
        """By a QR factorisation of [[R, c], [√μ S, 0]], with the heavier block on top."""
        R, S, root, basis = self._R.rows, self._S.rows, math.sqrt(multiplier), self._seen
        if (right := (self._R if root <= 1 else self._S).right) is not None:
            # The heavier block must be exactly zero on its null space, or its rounding would rule.
            R, S, basis = R @ right, S @ right, basis @ right
            heavier = R if root <= 1 else S
            heavier *= np.eye(*heavier.shape)
        (m, k), p = R.shape, len(S)
        fit, penalty = (slice(m), slice(m, m + p)) if root <= 1 else (slice(p, p + m), slice(p))
        stack = np.zeros((max(m + p, k + 1), k + 1), order="F")
        stack[fit, :k], stack[fit, k], stack[penalty, :k] = R, self._c, root * S
        factor, scales, _, _ = lapack.dgeqrf(stack, overwrite_a=1)
        rest = np.zeros((len(stack), 1))
        rest[k] = factor[k, k]
        rest = lapack.dormqr("L", "N", factor, scales, rest, k + 1)[0][:, 0]
        y = tangent = pull = roughness = np.zeros(0)
        if k:
            triangle = np.asfortranarray(factor[:k, :k])
            y = lapack.dtrtrs(triangle, -factor[:k, k])[0]
            # The product errs by ε‖y‖, and the factorisation's residual by ε of itself.
            by_product = root <= 1 or right is not None or root * norm(y) <= abs(factor[k, k])
            roughness = S @ y if by_product else rest[penalty] / root
            pull = lapack.dtrtrs(triangle, roughness @ S, trans=1)[0]
            tangent = lapack.dtrtrs(triangle, pull)[0]
        misfit, rate = self._R.left @ rest[fit] + self._unreachable, float(pull @ pull)
        roughness = self._S.left @ roughness
        return StackedSolution(multiplier, basis @ y, misfit, roughness, basis @ tangent, rate)

    def for_radius(self, radius: float, guess: float, tolerance: float) -> StackedSolution:
        """The least misfit with ‖S y‖ ≤ radius. Its multiplier is 0 if that does not bind."""
        found = self._newton(radius, guess, tolerance, by_misfit=False)
        size = norm(found.roughness)
        if not found.multiplier or abs(size - radius) <= tolerance * radius:
            return found
        # At a tiny μ, y is known only to ε times the condition of R. It may stretch by as much.
        if abs(size - radius) <= min(32 * EPS * norm(found.y), 0.5) * radius:
            stretch = radius / size
            return found._replace(y=found.y * stretch, roughness=found.roughness * stretch)
        return self._moved_to(found, radius)

    def _moved_to(self, found: StackedSolution, radius: float) -> StackedSolution:
        """Each factorisation rounds y anew, so the last, small change of μ goes by the tangent."""
        misfit, roughness = (
            block.left @ (block.rows @ (found.tangent @ self._seen)) for block in (self._R, self._S)
        )
        size, rate = norm(found.roughness), float(found.roughness @ roughness)
        fall = (radius - size) * size / rate if rate > 0 else math.inf
        if not abs(fall) <= _LINEAR * found.multiplier:
            return found
        return found._replace(
            multiplier=found.multiplier - fall,
            y=found.y + fall * found.tangent,
            misfit=found.misfit + fall * misfit,
            roughness=found.roughness + fall * roughness,
        )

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
        if not self._seen.size:
            return math.inf, np.zeros(len(self._seen))
        _, values, rows = _svd(np.vstack([self._R.rows, math.sqrt(multiplier) * self._S.rows]))
        return float(values[-1]) ** 2, self._seen @ rows[-1]


def _svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if not matrix.size:
        return np.eye(len(matrix)), np.zeros(0), np.eye(matrix.shape[1])
    return lapack.dgesvd(matrix)[:3]


def _truncated(matrix: np.ndarray, cutoff: float) -> _Block:
    is_tall = len(matrix) >= matrix.shape[1] > 0
    if is_tall and lapack.dgesvd(matrix, compute_uv=0)[1][-1] > cutoff:
        return _Block(np.eye(len(matrix)), matrix, None)
    left, values, rows = _svd(matrix)
    rank = int((values > cutoff).sum())
    return _Block(left[:, :rank], values[:rank, None] * rows[:rank], rows.T)
