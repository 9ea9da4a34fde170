"""A + μ·CᵀC as the built-in preconditioners see it: in x's own variables, with a norm near 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .._backends.backend import Backend
from .._backends.space import Product
from .._backends.survey import Entries
from .._operators.scaling import Scaling
from .inverse import steady

# A copy of the matrix, and a shifted one.
_BYTES_PER_ENTRY = 24


class Pencil:
    """Under MPI its matrices are this rank's diagonal block."""

    def __init__(
        self, space: Backend, entries: Entries, scaling: Scaling | None, room: Callable[[], float]
    ) -> None:
        """``room`` gives the work space, in bytes, that a preconditioner may hold."""
        self.space, self.entries, self.scaling, self.room = space, entries, scaling, room
        self.scale = entries.survey.scale

    @cached_property
    def matrix(self) -> Any:
        self.require_room(
            "a copy of the matrix", _BYTES_PER_ENTRY * self.entries.count / self.space.ranks.count
        )
        return scipy.sparse.csr_array(self.entries.block(), dtype=np.float64) * self.scale

    @cached_property
    def metric(self) -> Any:
        if self.scaling is None:
            return scipy.sparse.eye_array(self.space.n, format="csr") * self.scale
        C = self.scaling.matrix()
        return scipy.sparse.csr_array(C.T @ C) * self.scale

    def at(self, multiplier: float) -> Any:
        return scipy.sparse.csr_array(self.matrix + multiplier * self.metric)

    def in_ball(self, inverse: Product) -> Product:
        """From an inverse for x, one for y = Cx."""
        scaling = self.scaling
        if scaling is None:
            return inverse
        return steady(self.space, lambda v: scaling.multiply(inverse(scaling.transpose(v))))

    def require_room(self, name: str, needed: float) -> None:
        if (needed := self.space.ranks.largest(needed)) > (room := self.room()):
            raise TooLarge(
                f"for the preconditioner, {name} needs {needed / 2**20:.3g} MiB, but memory leaves "
                f"{max(room, 0) / 2**20:.3g} MiB; raise memory, or choose another"
            )

    def in_vectors(self, size: float) -> int:
        return math.ceil(self.space.ranks.largest(size / self.space.vector_bytes))


class TooLarge(ValueError):
    """A preconditioner does not fit in the work space."""
