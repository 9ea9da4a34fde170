"""The entries of an operator that offers only products: its diagonal, or a sparse pattern's."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import libraries
from .._backends.backend import Backend
from .._backends.matrices import csr
from .._backends.matrices.operator import Operator
from .._backends.vectors.space import Array, Product

DIAGONAL_PRODUCTS = 10
_FIRST_STREAM = 1 << 10
# A pattern with longer rows takes too many products to probe.
_LONGEST_ROW = 128
# The share of a product that the probed entries may miss.
_MISFIT = 0.3


def estimated_diagonal(operator: Operator, seed: int) -> Array:
    """The mean of z ⊙ Az over random signs z, kept away from zero by its standard error.

    An entry that is far too small does much more harm than one that is a little too large.
    """
    space, xp, count = operator.space, operator.space.xp, DIAGONAL_PRODUCTS
    sums, squares, unit = space.zeros(), space.zeros(), 0.0
    ones = space.zeros() + 1.0
    for sample in range(count):
        signs = xp.where(space.gaussian(seed, _FIRST_STREAM + sample) < 0, -ones, ones)
        found = signs * operator.lend(signs)
        # In units of the first sample, so that the squares stay in range.
        unit = unit or space.largest_entry(found)
        found = space.divide(found, unit)
        sums += found
        squares += found * found
    mean = sums / count
    error = xp.sqrt(xp.abs(squares / count - mean * mean) / (count - 1))
    positive = xp.where(mean > error, mean, error) + error
    return xp.where(mean < -3 * error, mean, positive) * unit


def on_pattern(space: Backend, multiply: Product, pattern: Any, seed: int) -> Any:
    """A symmetric operator as a matrix on this pattern; None if it has much that lies outside.

    Columns that share no row get one colour, and one product finds all of their entries
    (Curtis, Powell and Reid). A mass matrix has the pattern of its stiffness matrix.
    """
    from pyamg.graph import vertex_coloring

    n, ranks = space.n, space.ranks
    if ranks.largest(np.diff(pattern.indptr).max(initial=0)) > _LONGEST_ROW:
        return None

    def product(v: np.ndarray) -> np.ndarray:
        return libraries.to_host(multiply(space.adopt(v))).astype(np.float64)

    graph = csr.with_values(pattern, np.ones(pattern.nnz))
    graph = scipy.sparse.csr_array(graph + scipy.sparse.eye_array(n, format="csr"))
    overlaps = scipy.sparse.csr_matrix(with_short_indices(graph @ graph))
    colours = vertex_coloring(overlaps) if n else np.zeros(0, int)
    rows, sums = np.repeat(np.arange(n), np.diff(graph.indptr)), np.zeros(n)
    entry_colours = colours[graph.indices]
    for colour in range(int(ranks.largest(colours.max(initial=0))) + 1):
        found, own = product((colours == colour) * 1.0), np.flatnonzero(entry_colours == colour)
        graph.data[own] = found[rows[own]]
        sums += found
    # The row sums decide how it acts on smooth vectors, so they are kept right.
    matrix = (graph + graph.T) / 2
    matrix = matrix + scipy.sparse.diags_array(sums - matrix.sum(axis=1), shape=(n, n))
    trial = libraries.to_host(space.gaussian(seed, _FIRST_STREAM - 1)).astype(np.float64)
    exact = product(trial)
    unit = ranks.largest(float(np.abs(exact).max(initial=0))) or 1.0
    misfit, size = ranks.total(*(np.sum((v / unit) ** 2) for v in (matrix @ trial - exact, exact)))
    return matrix if math.sqrt(misfit) <= _MISFIT * math.sqrt(size) else None


def with_short_indices(matrix: Any) -> Any:
    """A CSR array with the 32-bit indices that PyAMG and SuperLU need. It shares its values."""
    parts = (array.astype(np.int32, copy=False) for array in (matrix.indices, matrix.indptr))
    return scipy.sparse.csr_array((matrix.data, *parts), matrix.shape)
