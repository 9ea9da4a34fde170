"""What is known of a matrix from its entries."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Survey:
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

    @property
    def scale(self) -> float:
        """A power of two that brings ‖A‖ near 1, so that sums of squares stay in range."""
        return math.ldexp(1.0, -math.frexp(self.row_sum)[1])
