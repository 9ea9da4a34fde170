"""Agreement between the processes that share a problem."""

from __future__ import annotations

from collections.abc import Hashable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np


class Ranks:
    """One process alone. The MPI backend overrides each method with a collective."""

    rank = 0
    count = 1
    on_this_machine = 1
    place_on_machine = 0

    def total(self, *values: float) -> tuple[float, ...]:
        """Sum numbers over the ranks. Up to three take only one reduction."""
        return values

    def total_array(self, values: np.ndarray) -> np.ndarray:
        return values

    def largest(self, value: float) -> float:
        """The maximum over the ranks; NaN if any rank has NaN."""
        return value

    def smallest(self, value: float) -> float:
        return -self.largest(-value)

    def gather(self, value: Any) -> list[Any]:
        """Every rank's small Python object, in rank order."""
        return [value]

    def exchange(self, parcels: list[np.ndarray]) -> list[np.ndarray]:
        """Send each rank its flat array, of any length. Gives those received, in rank order."""
        return parcels

    def sharers(self, resource: Hashable) -> int:
        """How many ranks of this machine name the same resource."""
        return 1

    def share_of_cores(self, threads: int) -> int:
        """How many of the threads that it may start this rank should use."""
        return threads

    def halo(self, *plan: Any) -> Any:
        """The exchange that a rank's entries outside its own block need."""
        raise TypeError("one process alone has no halo")

    def joined(self, block: Any, halo: Any, statistics: Any) -> Any:
        """The operator that every rank's block and halo make up."""
        return block

    def together(self) -> AbstractContextManager[None]:
        """A block in which an exception on one rank is raised on all."""
        return nullcontext()


ALONE = Ranks()
