"""What is known of a matrix from its entries."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..multigrid.grid import Grid


@dataclass(frozen=True)
class MatrixStatistics:
    """What one pass over the entries of a matrix shows."""

    #: A lower bound on the eigenvalues (Gershgorin).
    lower_bound: float
    #: The largest absolute row sum, at least ‖A‖. Not finite if an entry is not.
    row_sum: float
    #: At most ‖A‖.
    largest_entry: float
    smallest_diagonal: float
    #: The largest difference between an entry and its mirror image.
    asymmetry: float = 0.0
    #: At most the smallest absolute row sum.
    smallest_row_sum: float = 0.0

    @property
    def scale(self) -> float:
        """A power of two that brings ‖A‖ near 1, so that sums of squares stay in range."""
        return math.ldexp(1.0, -math.frexp(self.row_sum)[1])


@dataclass(frozen=True)
class Entries:
    """How a preconditioner gets at a matrix. Under MPI the functions give this rank's part."""

    #: The nonzeros of the whole matrix, and how many numbers a product reads for them.
    count: int
    streamed: int
    statistics: MatrixStatistics
    #: The diagonal block, for ``scipy.sparse.csr_array``.
    block: Callable[[], Any]
    diagonal: Callable[[], Any]
    is_dense: bool = False
    #: Σⱼ|aᵢⱼ| over whole rows, on the device. Given the positive diagonal of D, those of D A D.
    #: Under MPI all ranks must call it together.
    row_sums: Callable[..., Any] | None = None
    #: For a matrix: the operator D A D, from the diagonal of D and the room for its layout.
    rescaled: Any = None
    #: For a stencil, or a sparse matrix on the host: how far most rows reach from the diagonal.
    reach: Callable[[], int] | None = None
    #: For a stencil: its shape, and its finest level of multigrid in a given scale.
    stencil: Any = None
    grid: Callable[[float], Grid] | None = None
