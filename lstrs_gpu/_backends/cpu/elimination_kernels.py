"""The elimination tree of a symmetric pattern, and the column counts of its Cholesky factor.

Nodes are numbered in the order of elimination, and n stands for the parent of every root.
"""

from __future__ import annotations

from typing import Any

from .jit import helper, kernel


@helper
def _top(ancestors: Any, node: int) -> int:
    """The last of a node's known ancestors. It halves the path for the next time."""
    while ancestors[node] != node:
        ancestors[node] = ancestors[ancestors[node]]
        node = ancestors[node]
    return node


@kernel
def count_columns(
    starts: Any, columns: Any, order: Any, places: Any, counts: Any, work: Any
) -> None:
    """Row i of the factor is the subtree that spans i's entries (Gilbert, Ng and Peyton).

    So each entry adds 1 to all its ancestors, less those that it shares with the row's entry
    before it in postorder, and less those above i.
    """
    n = order.size
    parents, ancestors, sizes = work[0], work[1], work[2]
    ends, postorder, previous = work[3], work[4], work[5]
    for node in range(n + 1):
        parents[node], ancestors[node], sizes[node], previous[node] = n, node, 1, -1
    for node in range(n):
        for entry in range(starts[order[node]], starts[order[node] + 1]):
            top = _top(ancestors, min(places[columns[entry]], node))
            if top != node:
                parents[top] = ancestors[top] = node

    # Each subtree gets a range of the postorder, whose last place is its root's.
    for node in range(n):
        sizes[parents[node]] += sizes[node]
        ancestors[node] = node
    ends[n] = n
    for node in range(n - 1, -1, -1):
        ends[node] = ends[parents[node]] - 1
        ends[parents[node]] -= sizes[node]
        postorder[ends[node]] = node

    for place in range(n):
        node = postorder[place]
        for entry in range(starts[order[node]], starts[order[node] + 1]):
            row = places[columns[entry]]
            if row > node:
                counts[node] += 1
                if previous[row] >= 0:
                    counts[_top(ancestors, previous[row])] -= 1
                previous[row] = node
        # The diagonal entry adds nothing unless it is its row's only one.
        counts[node] += previous[node] < 0
        counts[parents[node]] -= 1
        ancestors[node] = parents[node]
    for node in range(n):
        counts[parents[node]] += counts[node]
