"""The entries of a rank's rows that lie outside its own block, and the exchange they need."""

from __future__ import annotations

import os
from typing import Any, cast

import numpy as np
import scipy.sparse

from .. import libraries
from ..backend import Backend
from ..vectors.space import Array


def _cuda_aware(space: Backend) -> bool:
    setting = os.environ.get("LSTRS_GPU_CUDA_AWARE_MPI", "0")
    if setting not in ("", "0", "1"):
        raise ValueError(f"LSTRS_GPU_CUDA_AWARE_MPI must be 0 or 1, not {setting!r}")
    return not space.on_host and setting == "1"


class Halo:
    """A plan, made once, to fetch from each neighbour only the entries that our rows use."""

    def __init__(
        self, space: Backend, starts: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: Any
    ) -> None:
        """Rank r owns ``starts[r]:starts[r + 1]``. Rows are local, and columns global."""
        self.ranks = cast(Any, space.ranks)
        self.space, self._direct = space, _cuda_aware(space)
        self.columns, slots = np.unique(columns, return_inverse=True)
        self.rows, places = np.unique(rows, return_inverse=True)
        shape = (self.rows.size, self.columns.size)
        entries = np.asarray(values, dtype=space.precision)
        self.coupling = scipy.sparse.csr_array((entries, (places, slots)), shape=shape)
        cuts = np.searchsorted(self.columns, starts)
        wanted = [self.columns[cuts[r] : cuts[r + 1]] - starts[r] for r in range(self.ranks.count)]
        asked = self.ranks.exchange(wanted)
        self._receives = _spans([len(indices) for indices in wanted])
        self._sends = _spans([len(indices) for indices in asked])
        self._outgoing, self.own_rows = map(space.indices, (np.concatenate(asked), self.rows))
        self._multiply = space.product(self.coupling) if self._direct else self.coupling.__matmul__
        if libraries.name_of(space.xp) not in ("numpy", "cupy"):
            raise TypeError(f"with comm, a matrix or Stencil needs NumPy or CuPy, not {space.name}")

    def contribution(self, v: Array) -> Array:
        """What the other ranks' entries of v add to A v, in the rows ``self.rows``."""
        space, outgoing = self.space, v[self._outgoing]
        if self._direct:
            incoming = space.zeros(self.columns.size)
            space.xp.cuda.get_current_stream().synchronize()
        else:
            outgoing = libraries.to_host(outgoing)
            incoming = np.empty(self.columns.size, space.precision)
        self.ranks.swap(
            [(rank, incoming[span]) for rank, span in self._receives],
            [(rank, outgoing[span]) for rank, span in self._sends],
        )
        return space.adopt(self._multiply(incoming))

    def add_to(self, product: Array, v: Array) -> Array:
        product[self.own_rows] += self.contribution(v)
        return product


def _spans(lengths: list[int]) -> list[tuple[int, slice]]:
    ends = np.cumsum(lengths).tolist()
    return [(r, slice(end - lengths[r], end)) for r, end in enumerate(ends) if lengths[r]]
