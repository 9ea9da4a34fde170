"""The V-cycle, which the geometric and the algebraic multigrid share.

Its smoother divides by the absolute row sums, so it converges on the positive part of any
symmetric matrix. With the same smoothing before and after, and a positive definite solve at the
bottom, the cycle is symmetric and positive definite whatever the matrix is.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._backends.backend import Backend
from .._backends.multigrid.levels import Level
from .._backends.vectors.space import Array, Product

# The reciprocal roots of Chebyshev's polynomial of degree 2 on [1/4, 1].
_WEIGHTS = (1.1234, 2.7791)


def cycle(levels: Sequence[Level], bottom: Product, b: Array) -> Array:
    if not levels:
        return bottom(b)
    level, x = levels[0], None
    for weight in _WEIGHTS:
        x = level.relax(b, x, weight)
    x = level.prolong(x, cycle(levels[1:], bottom, level.restrict(b, x)))
    for weight in reversed(_WEIGHTS):
        x = level.relax(b, x, weight)
    return x


def v_cycle(space: Backend, levels: Sequence[Level], matrix: np.ndarray) -> Product:
    """The cycle on ``levels``. Beneath them, on ``space``, it inverts the definite |matrix|."""
    sizes = np.sqrt(np.abs(matrix).sum(axis=1))
    sizes[sizes == 0] = 1.0  # Aggregation leaves an empty unknown where nothing is coupled.
    values, vectors = np.linalg.eigh(matrix / sizes / sizes[:, None])
    half = vectors / sizes[:, None] / np.sqrt(np.maximum(np.abs(values), 100 * space.eps))
    return partial(cycle, *space.coarse_solver(levels, half @ half.T, _WEIGHTS))
