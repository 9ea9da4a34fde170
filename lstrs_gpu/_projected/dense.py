"""A small symmetric matrix on the host, and the factorisations that LAPACK makes of it."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.linalg import eigh_tridiagonal, lapack

from .tridiagonal import Tridiagonal

# Up to this size, eigenvectors cost less than the calls that would spare them.
_LARGEST_SPECTRAL = 24


class DenseMatrix:
    """A/unit, with the unit vector g. Each factorisation may raise ``lower_bound``."""

    def __init__(self, matrix: np.ndarray, unit: float, g: np.ndarray, eps: float) -> None:
        """``matrix`` is in Fortran's order, and ``eps`` is the precision of its entries."""
        self._matrix, self.unit, self._g, self._eps = matrix, unit, g, eps
        self.is_tiny = g.size <= _LARGEST_SPECTRAL
        #: On the eigenvalues of A itself.
        self.lower_bound = -math.inf

    def newton_step(self) -> np.ndarray | None:
        """A⁻¹g by Cholesky's method, or None unless A is clearly positive definite."""
        factor, failed = lapack.dpotrf(self._matrix, lower=1, clean=0)
        # A pivot lost in rounding would put a null vector into x.
        if failed or (factor.diagonal() ** 2 <= 1e3 * self._eps * self._matrix.diagonal()).any():
            return None
        self.lower_bound = max(self.lower_bound, 0.0)
        return lapack.dpotrs(factor, self._g, lower=1)[0]

    @cached_property
    def _reduced(self) -> tuple[Tridiagonal, np.ndarray, np.ndarray, float]:
        """Householder's reduction of [[0, gᵀ], [g, A]] is Lanczos from g, run to the end."""
        n = self._g.size
        bordered = np.zeros((n + 1, n + 1), order="F")
        bordered[1:, 0], bordered[1:, 1:] = self._g, self._matrix
        bordered, alphas, betas, scales, _ = lapack.dsytrd(bordered, 1, 16 * n, overwrite_a=1)
        matrix = Tridiagonal(alphas[1:], np.append(betas[1:], 0.0))
        return matrix, bordered[1:, :-1], scales, float(betas[0])

    @property
    def tridiagonal(self) -> Tridiagonal:
        """A in a basis whose first vector is g."""
        return self._reduced[0]

    def from_tridiagonal(self, y: np.ndarray) -> np.ndarray:
        _, reflectors, scales, sign = self._reduced
        return lapack.dormqr("L", "N", reflectors, scales, y[:, None] * (sign or 1.0), 1)[0][:, 0]

    def is_clearly_definite(self, shift: float) -> bool:
        """Whether A/unit + shift·I is, by more than its rounding."""
        if self.tridiagonal.factor(shift - 1e3 * self._eps) is None:
            return False
        self.lower_bound = max(self.lower_bound, -shift * self.unit)
        return True

    @cached_property
    def _eigenpairs(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self.is_tiny:
            values, vectors, _ = lapack.dsyev(self._matrix)
            slopes = self._g @ vectors
        else:
            values, vectors = eigh_tridiagonal(self.tridiagonal.alphas, self.tridiagonal.betas[:-1])
            slopes = vectors[0] * abs(self._reduced[3])
        self.lower_bound = max(self.lower_bound, float(values[0]) * self.unit)
        return values, vectors, slopes

    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """The ascending eigenvalues, and g's coordinates in the eigenvectors."""
        return self._eigenpairs[0], self._eigenpairs[2]

    def from_spectrum(self, y: np.ndarray) -> np.ndarray:
        y = self._eigenpairs[1] @ y
        return y if self.is_tiny else self.from_tridiagonal(y)
