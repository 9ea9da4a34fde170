"""An order of elimination for a sparse factor, found on the graph of supervariables.

Unknowns with the same pattern, such as those of one node, are ordered as one. That shrinks the
graph by the square of their number.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends.matrices import csr

# The share of the unknowns that must be spared to repay the smaller graph.
_WORTHWHILE = 0.2


def equal_rows(pattern: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rows, sorted so that those of equal pattern are together, and where each group starts."""
    # Sums of random integers are exact, and differ for different patterns.
    marks = np.random.default_rng(0).integers(1 << 40, size=pattern.shape[0]).astype(float)
    prints = csr.with_values(pattern, np.ones(pattern.nnz)) @ marks
    rows = np.argsort(prints, kind="stable")
    return rows, np.flatnonzero(np.diff(prints[rows], prepend=-1.0))


def fill_reducing(pattern: Any, minimum_degree: Callable[[Any], np.ndarray]) -> np.ndarray:
    rows, starts = equal_rows(pattern)
    if starts.size > (1 - _WORTHWHILE) * rows.size:
        return minimum_degree(pattern)
    leaders, leader_of = np.sort(rows[starts]), np.empty_like(rows)
    leader_of[rows] = np.repeat(rows[starts], np.diff(starts, append=rows.size))
    places = np.empty_like(rows)
    places[leaders[minimum_degree(pattern[leaders][:, leaders])]] = np.arange(leaders.size)
    return np.argsort(places[leader_of], kind="stable")
