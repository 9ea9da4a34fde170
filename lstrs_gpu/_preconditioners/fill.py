"""An ordering for a sparse Cholesky factor, and the factor's size before it is made."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import spilu

SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def minimum_degree(matrix: Any) -> np.ndarray:
    """SuperLU's ordering, from an incomplete factorisation that keeps nothing."""
    n, degrees = matrix.shape[0], np.diff(matrix.indptr)
    # Full rows would make the ordering take n² steps, and belong at the end anyway.
    full = degrees > 10 * math.sqrt(n)
    rest = np.flatnonzero(~full)
    pattern = scipy.sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), (n, n))
    if full.any():
        pattern = pattern[rest][:, rest]
    if rest.size:
        dominant = (pattern + n * scipy.sparse.eye_array(rest.size)).T.tocsc()
        limits = {"drop_tol": 1e300, "fill_factor": 1, "permc_spec": "MMD_AT_PLUS_A"}
        rest = rest[np.argsort(spilu(dominant, **limits, **SYMMETRIC).perm_c)]
    return np.concatenate([rest, np.flatnonzero(full)])


def column_counts(matrix: Any) -> np.ndarray:
    """The nonzeros in each column of the Cholesky factor of a symmetric pattern.

    Row i of the factor is the subtree of the elimination tree that spans i's entries
    (Gilbert, Ng and Peyton). So each entry adds 1 to its ancestors, less what two share.
    """
    n, entries = matrix.shape[0], matrix.tocoo()
    below = entries.row > entries.col
    rows, columns = entries.row[below].astype(np.int64), entries.col[below].astype(np.int64)
    parents = _elimination_tree(n, rows, columns)
    places, sizes, depths = _preorder(parents)
    # Sorted by row, and within a row by place in the tree, where the row itself comes first.
    keys = np.sort(np.append(rows * n + places[columns], np.arange(n) * n + places[:n]))
    rows, at = np.divmod(keys, n)
    follows = np.flatnonzero(rows[1:] == rows[:-1])
    nodes = np.argsort(places[:n])
    # The least deep node after one and up to the other is a child of their common ancestor.
    child = _range_minima(depths[nodes] * n + nodes, at[follows] + 1, at[follows + 1]) % n
    changes = np.bincount(at, minlength=n + 1)
    changes -= np.bincount(places[parents[np.append(child, np.arange(n))]], minlength=n + 1)
    totals = np.append(0, np.cumsum(changes))
    return totals[places[:n] + sizes[:n]] - totals[places[:n]]


def _elimination_tree(n: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each node's parent; n for a root."""
    # Only the edges that first join two parts of the graph matter.
    graph = scipy.sparse.csr_array((rows.astype(float), (rows, columns)), (n, n))
    edges = minimum_spanning_tree(graph).tocoo()
    later, earlier = np.maximum(edges.row, edges.col), np.minimum(edges.row, edges.col)
    order = np.argsort(later)
    parents, tops = [n] * n, list(range(n))
    for row, node in zip(later[order].tolist(), earlier[order].tolist(), strict=True):
        while (above := tops[node]) != node:
            tops[node], node = row, above
        parents[node] = tops[node] = row
    return np.array(parents, np.int64)


def _preorder(parents: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's place in a walk of the tree, the size of its subtree, and its depth."""
    above, n = parents.tolist(), parents.size
    sizes, places, depths, free = [1] * (n + 1), [n] * (n + 1), [0] * (n + 1), [0] * (n + 1)
    for node, parent in enumerate(above):
        sizes[parent] += sizes[node]
    for node in range(n - 1, -1, -1):
        parent = above[node]
        places[node], depths[node] = free[parent], depths[parent] + 1
        free[node], free[parent] = free[parent] + 1, free[parent] + sizes[node]
    return np.array(places), np.array(sizes), np.array(depths)


def _range_minima(values: np.ndarray, firsts: np.ndarray, lasts: np.ndarray) -> np.ndarray:
    found, levels = np.empty(firsts.size, np.int64), np.frexp(lasts - firsts + 1)[1] - 1
    for level in range(int(levels.max(initial=-1)) + 1):
        width, asked = 1 << level, np.flatnonzero(levels == level)
        found[asked] = np.minimum(values[firsts[asked]], values[lasts[asked] - width + 1])
        values = np.minimum(values[:-width], values[width:])
    return found
