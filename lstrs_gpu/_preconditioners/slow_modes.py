"""Learning the vectors that a multigrid cycle is slow to correct, such as a solid's rotations."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

#: A map on the columns of an array.
Columns = Callable[[np.ndarray], np.ndarray]


def lowest_modes(multiply: Columns, cycle: Columns, start: np.ndarray, steps: int) -> np.ndarray:
    """Rough lowest eigenvectors by LOBPCG. Each step takes a cycle and a product for each column.

    SciPy's LOBPCG warns when it stops early, and a warning cannot be silenced in one thread alone.
    """
    count = start.shape[1]
    basis = cycle(start)
    images = multiply(basis)
    for _ in range(steps - 1):
        values, weights = _ritz(basis, images, count)
        # Beside the Ritz vectors, keep the part of them that came from the newest directions.
        if len(weights) > count:
            newest = weights * (np.arange(len(weights)) >= count)[:, None]
            weights = np.hstack([weights, newest])
        basis, images = basis @ weights, images @ weights
        fresh = cycle(images[:, :count] - basis[:, :count] * values)
        basis, images = np.hstack([basis, fresh]), np.hstack([images, multiply(fresh)])
    return basis @ _ritz(basis, images, count)[1]


def _ritz(basis: np.ndarray, images: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The lowest Ritz values and their weights; zeros where the basis has too few directions."""
    gram = basis.T @ basis
    lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    sizes, axes = np.linalg.eigh(gram / lengths / lengths[:, None])
    kept = sizes > 1e-10
    orthonormal = axes[:, kept] / np.sqrt(sizes[kept]) / lengths[:, None]
    values, vectors = np.linalg.eigh(orthonormal.T @ (basis.T @ images) @ orthonormal)
    missing = max(count - values.size, 0)
    weights = np.pad(orthonormal @ vectors[:, :count], ((0, 0), (0, missing)))
    return np.pad(values[:count], (0, missing)), weights
