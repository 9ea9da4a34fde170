"""Samples of rows or entries, for looks at a matrix that must cost next to nothing."""

import numpy as np


def spread_sample(count: int, most: int) -> np.ndarray:
    """All indices below ``count``, or some by golden-ratio steps, which keep step with no grid."""
    if count <= most:
        return np.arange(count)
    return (np.arange(1, most + 1) * 0.6180339887498949 % 1 * count).astype(np.int64)
