"""Orders of elimination for a band factor and for a sparse one.

Dense rows, such as an intercept's, are set aside and go last. They belong there, and the libraries'
orderings would take a time that goes with the squares of their lengths.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._backends.matrices import csr
from .._backends.matrices.sampling import spread_sample

# The share of the unknowns that must be spared to repay the smaller graph.
_WORTHWHILE = 0.2
# SciPy's reverse Cuthill-McKee sorts each row by insertion. That stays within its price while the
# squares of the rows' lengths add up to at most this many times the entries.
_SORTING_STEPS_PER_ENTRY = 200
# The nodes whose neighbourhoods are measured, and the size at which one is grown no further.
_SEEDS, _LARGEST_BALL = 5, 2000


def dense_rows(pattern: Any) -> np.ndarray:
    """A mask of the rows that are far longer than the others."""
    lengths = np.diff(pattern.indptr)
    n = lengths.size
    return lengths > min(10 * math.sqrt(n), max(10 * pattern.nnz / max(n, 1), 100))


def band_orders(pattern: Any) -> Iterator[tuple[np.ndarray, int]]:
    """Orders that may give a narrow band, each with the number of rows in its dense border."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    is_dense, lengths = dense_rows(pattern), np.diff(pattern.indptr).astype(float)
    yield np.arange(lengths.size), 0
    if not is_dense.any() or np.sum(lengths**2) <= _SORTING_STEPS_PER_ENTRY * pattern.nnz:
        yield reverse_cuthill_mckee(pattern, symmetric_mode=True), 0
    if is_dense.any() and not is_dense.all():
        rest, border = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
        yield np.concatenate([rest, border]), border.size
        order = reverse_cuthill_mckee(pattern[rest][:, rest], symmetric_mode=True)
        yield np.concatenate([rest[order], border]), border.size


def tangle(pattern: Any) -> float:
    """0 if the neighbourhoods of a few nodes grow as in a mesh, and 1 if three times as fast."""
    is_kept, excesses = ~dense_rows(pattern), []
    for seed in spread_sample(is_kept.size, _SEEDS):
        ball, sizes = np.array([seed]), []
        for _ in range(3):
            if ball.size > _LARGEST_BALL:
                break
            ball = np.union1d(pattern[ball[is_kept[ball]]].indices, ball)
            sizes.append(ball.size)
        # In a mesh, the nodes within r steps grow at most as r³.
        ratios = [sizes[r] / sizes[r - 1] / (1 + 1 / r) ** 3 for r in range(1, len(sizes))]
        excesses.append(max(ratios, default=1.0) - 1)
    return min(max(float(np.median(excesses)) / 2, 0.0), 1.0)


def equal_rows(pattern: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rows, sorted so that those of equal pattern are together, and where each group starts."""
    # Sums of random integers are exact, and differ for different patterns.
    marks = np.random.default_rng(0).integers(1 << 40, size=pattern.shape[0]).astype(float)
    prints = csr.with_values(pattern, np.ones(pattern.nnz)) @ marks
    rows = np.argsort(prints, kind="stable")
    return rows, np.flatnonzero(np.diff(prints[rows], prepend=-1.0))


def fill_reducing(pattern: Any, minimum_degree: Callable[[Any], np.ndarray]) -> np.ndarray:
    """An order for a sparse factor, from a library's ``minimum_degree`` ordering."""
    is_dense = dense_rows(pattern)
    if not is_dense.any():
        return _by_supervariables(pattern, minimum_degree)
    rest = np.flatnonzero(~is_dense)
    if rest.size:
        rest = rest[_by_supervariables(pattern[rest][:, rest], minimum_degree)]
    return np.concatenate([rest, np.flatnonzero(is_dense)])


def _by_supervariables(pattern: Any, minimum_degree: Callable[[Any], np.ndarray]) -> np.ndarray:
    """Unknowns with the same pattern, such as those of one node, are ordered as one.

    That shrinks the graph by the square of their number.
    """
    rows, starts = equal_rows(pattern)
    if starts.size > (1 - _WORTHWHILE) * rows.size:
        return minimum_degree(pattern)
    leaders, leader_of = np.sort(rows[starts]), np.empty_like(rows)
    leader_of[rows] = np.repeat(rows[starts], np.diff(starts, append=rows.size))
    places = np.empty_like(rows)
    places[leaders[minimum_degree(pattern[leaders][:, leaders])]] = np.arange(leaders.size)
    return np.argsort(places[leader_of], kind="stable")
