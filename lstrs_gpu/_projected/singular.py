"""Least squares in a ball for a small dense K, from its singular values.

One decomposition serves every radius, and nothing is squared before the small values are known.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack, svd

from .spectral import solve_diagonal
from .tridiagonal import EPS, norm


class SingularFit:
    """Minimises ½‖Kx − b‖² subject to ‖x‖ ≤ radius."""

    def __init__(self, K: np.ndarray, b: np.ndarray, precision: float = EPS) -> None:
        """Singular values below ``precision`` times the largest count as zero."""
        left, values, right, failed = lapack.dgesdd(K, full_matrices=0)
        if failed:
            left, values, right = svd(K, full_matrices=False, lapack_driver="gesvd")
        self._largest = values.item(0)
        rank = int(np.count_nonzero(values > precision * self._largest))
        # They ascend, and are in units of the largest, so that their squares cannot overflow.
        self._values = values[:rank][::-1] / (self._largest or 1.0)
        self._right, self._data = right[:rank][::-1], (b @ left)[:rank][::-1]

    def solve(self, radius: float) -> tuple[np.ndarray, float, float]:
        """The shortest minimiser, the decrease of the objective from x = 0, and ‖x‖."""
        values, data, reach = self._values, self._data, radius * self._largest
        y = data / values
        if y.size and norm(y) > reach:
            point = solve_diagonal(values * values, values * data / -reach, 0.0, 0.0, 0.0)[0]
            y = point.direction * (point.length * reach)
        image, y = values * y, y / (self._largest or 1.0)
        return y @ self._right, float(image @ (data - image / 2)), norm(y) if y.size else 0.0
