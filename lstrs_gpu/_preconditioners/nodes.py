"""Finding which unknowns belong together, such as the displacements at one node of a mesh."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._backends.matrices.sampling import spread_sample
from .ordering import equal_rows

_SIZES = (6, 5, 4, 3, 2)
_SAMPLED_NODES = 200
# A node's rows must each reach this share of the nodes that any of them reaches.
_AGREEMENT = 0.88
# The blocks between nodes must be at least this full.
_FULL = 0.55


class Nodes(NamedTuple):
    size: int
    total: int
    #: For each unknown, size·node + its place in the node. None if that is its own number.
    #: A node may lack some of its unknowns, as where a support holds it in one direction.
    slots: np.ndarray | None = None

    def embedding(self, n: int) -> Any:
        """The matrix that puts each unknown in its slot."""
        slots = np.arange(n) if self.slots is None else self.slots
        places = (slots.astype(np.int32), np.arange(n, dtype=np.int32))
        return scipy.sparse.csr_array((np.ones(n), places), (self.size * self.total, n))


def find_nodes(matrix: Any) -> Nodes:
    """Numbered node by node, or component by component, or else known by their equal patterns."""
    n = matrix.shape[0]
    for size in _SIZES:
        if n and n % size == 0:
            count, unknowns = n // size, np.arange(n)
            if _fits(matrix, unknowns, unknowns.reshape(count, size)):
                return Nodes(size, count)
            slots = unknowns % count * size + unknowns // count
            if _fits(matrix, slots, unknowns.reshape(size, count).T):
                return Nodes(size, count, slots)
    return _by_pattern(matrix) if n else Nodes(1, 0)


def _fits(matrix: Any, slots: np.ndarray, members: np.ndarray) -> bool:
    """Whether the members of a node are coupled to the same nodes, in a sample."""
    count, size = members.shape
    sample = spread_sample(count, _SAMPLED_NODES)
    entries = matrix[members[sample].ravel()].tocoo()
    rows, reached = entries.row.astype(np.int64), slots[entries.col] // size
    by_row, by_node = (np.unique(r * count + reached).size for r in (rows, rows // size))
    agree = by_row >= _AGREEMENT * size * by_node > size * sample.size
    return agree and rows.size >= _FULL * size * size * by_node


def _by_pattern(matrix: Any) -> Nodes:
    n = matrix.shape[0]
    order, firsts = equal_rows(matrix)
    lengths = np.diff(firsts, append=n)
    size = int(np.bincount(lengths, lengths).argmax())
    if size not in _SIZES or lengths[lengths == size].sum() < 0.6 * n:
        return Nodes(1, n)
    # A longer group is cut into nodes, and all keep the order of their first unknowns.
    places = (np.arange(n) - np.repeat(firsts, lengths)) % size
    leaders = order[places == 0]
    numbers = np.argsort(np.argsort(leaders))[np.cumsum(places == 0) - 1]
    slots = np.empty(n, np.int64)
    slots[order] = numbers * size + places
    return Nodes(size, leaders.size, slots)
