"""The lengths of a matrix's columns: from one pass over its entries, or else from a few products.

Each function for entries takes weights for the rows, or None.
"""

from __future__ import annotations

import math
from typing import Any

from .._backends.backend import Backend
from .._backends.matrices import csr
from .._backends.vectors.space import Array, Product, Space
from . import arrays

#: With so many products, one length in a million is estimated below an eighth of its size.
SAMPLES = 8
_FIRST_STREAM = 9300
# The largest entry is given this size, so that in float32 the squares cover the most decades.
_TOP = 2.0**48


def _squares(values: Array, largest: float) -> Array:
    scaled = values / (largest or 1.0) * _TOP
    return scaled * scaled


def of_dense(matrix: Array, domain: Space, largest: float, weights: Array | None) -> Array:
    """By blocks of rows, so that the temporaries stay small. ``largest`` is the largest entry."""
    xp, total, count = domain.xp, domain.zeros(), matrix.shape[0]
    largest *= 1.0 if weights is None else arrays.largest_entry(weights)
    for first in range(0, count, height := max(count // 16, 64)):
        rows = slice(first, min(first + height, count))
        block = matrix[rows, :] if weights is None else matrix[rows, :] * weights[rows][:, None]
        total += xp.sum(_squares(block, largest), axis=0)
    return xp.sqrt(total) / _TOP * largest


def of_sparse(matrix: Any, domain: Backend, range_: Backend, weights: Array | None) -> Array:
    largest, weights = arrays.largest_entry(matrix.data), range_.zeros() + _or_one(weights)
    heaviest = arrays.largest_entry(weights)
    squared = csr.with_values(matrix, _squares(matrix.data, largest)).T
    # One product does not repay a faster layout.
    multiply = squared.__matmul__ if domain.name == "numpy" else domain.product(squared)
    return domain.xp.sqrt(multiply((weights / heaviest) ** 2)) / _TOP * (largest * heaviest)


def _or_one(weights: Array | None) -> Array | float:
    return 1.0 if weights is None else weights


def estimated(adjoint: Product, domain: Space, range_: Space, seed: int) -> Array:
    """For a random unit vector u, (Kᵀu)ⱼ² is on average column j's square over u's size."""
    total, unit = domain.zeros(), 0.0
    for sample in range(SAMPLES):
        image = adjoint(range_.random_direction(seed, _FIRST_STREAM + sample))
        unit = unit or domain.largest_entry(image)
        total += _squares(image, unit)
    return domain.xp.sqrt(total) / _TOP * (unit * math.sqrt(range_.size / SAMPLES))
