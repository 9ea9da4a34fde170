"""A + μ·CᵀC as the built-in preconditioners see it: in x's own variables, with a norm near 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._backends.backend import Backend
from .._backends.matrices import csr
from .._backends.matrices.survey import Entries
from .._backends.vectors.space import Product
from .._operators.scaling import Scaling
from .inverse import steady

# A copy of the matrix, and a shifted one.
_BYTES_PER_ENTRY = 24


class RowSums(NamedTuple):
    """Each row's diagonal entry, and the sums of the sizes of its other and its positive ones."""

    diagonal: np.ndarray
    others: np.ndarray
    positive: np.ndarray


def row_sums(matrix: Any, shift: float = 0.0) -> RowSums:
    diagonal, ones = matrix.diagonal(), np.ones(matrix.shape[0])
    others = csr.with_values(matrix, np.abs(matrix.data)) @ ones - np.abs(diagonal)
    return RowSums(diagonal + shift, others, (others + matrix @ ones - diagonal) / 2)


class Pencil:
    """Under MPI its matrices are this rank's diagonal block."""

    def __init__(
        self,
        space: Backend,
        entries: Entries,
        scaling: Scaling | None,
        room: Callable[[float], float],
    ) -> None:
        """``room`` says how many of the bytes that a preconditioner wants it may hold."""
        self.space, self.entries, self.scaling, self.room = space, entries, scaling, room
        self.scale = entries.survey.scale

    @cached_property
    def matrix(self) -> Any:
        self.require_room(
            "a copy of the matrix", _BYTES_PER_ENTRY * self.entries.count / self.space.ranks.count
        )
        matrix = scipy.sparse.csr_array(self.entries.block())
        return csr.with_values(matrix, np.multiply(matrix.data, self.scale, dtype=np.float64))

    @cached_property
    def metric(self) -> Any:
        if self.scaling is None:
            return scipy.sparse.eye_array(self.space.n, format="csr") * self.scale
        C = self.scaling.matrix()
        return scipy.sparse.csr_array(C.T @ C) * self.scale

    def at(self, multiplier: float) -> Any:
        return scipy.sparse.csr_array(self.matrix + multiplier * self.metric)

    def row_sums(self, multiplier: float) -> RowSums:
        if self.scaling is None:
            return row_sums(self.matrix, multiplier * self.scale)
        return row_sums(self.at(multiplier))

    def in_ball(self, inverse: Product) -> Product:
        """From an inverse for x, one for y = Cx."""
        scaling = self.scaling
        if scaling is None:
            return inverse
        return steady(self.space, lambda v: scaling.multiply(inverse(scaling.transpose(v))))

    def require_room(self, name: str, needed: float) -> None:
        if (needed := self.space.ranks.largest(needed)) > (room := self.room(needed)):
            raise TooLarge(
                f"for the preconditioner, {name} needs {needed / 2**20:.3g} MiB, but memory leaves "
                f"{max(room, 0) / 2**20:.3g} MiB; raise memory, or choose another"
            )

    def in_vectors(self, size: float) -> int:
        return math.ceil(self.space.ranks.largest(size / self.space.vector_bytes))


class TooLarge(ValueError):
    """A preconditioner does not fit in the work space."""
