"""The size of a sparse Cholesky factor before it is made. It runs on the host for every backend."""

from __future__ import annotations

from typing import Any

import numpy as np


def column_counts(pattern: Any, order: np.ndarray) -> np.ndarray:
    """The nonzeros in each column of the factor of ``pattern[order][:, order]``."""
    from .cpu.elimination_kernels import count_columns
    from .cpu.jit import frozen

    n = order.size
    places, counts = np.empty(n, np.int64), np.zeros(n + 1, np.int64)
    places[order] = np.arange(n)
    index = np.int32 if n < 2**31 else np.int64
    graph = (frozen(pattern.indptr, np.int64), frozen(pattern.indices, index))
    work = np.empty((6, n + 1), np.int64)
    count_columns(*graph, frozen(order, np.int64), places, counts, work)
    return counts[:n]
