"""A small basis V with its image A V, which grows by any vector and restarts in place."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from .._backends.matrices.operator import Operator
from .._backends.vectors.space import Array
from .._result import Halt, Status

# The rest of a vector is lost in rounding below this many ε of it.
_LOST = 16
_PASSES = 3


class SearchSpace:
    """V is orthonormal only roughly. Its Gram matrix is kept, which spares a second sweep."""

    def __init__(self, operator: Operator, g_direction: Array, asymmetry: float) -> None:
        self.operator, self.space, self.g_direction = operator, operator.space, g_direction
        self._asymmetry = asymmetry
        self.vectors: list[Array] = []
        self.images: list[Array] = []
        #: VᵀV, VᵀA V and Vᵀg/‖g‖.
        self.gram, self.matrix, self.slopes = np.empty((0, 0)), np.empty((0, 0)), np.empty(0)

    def __len__(self) -> int:
        return len(self.vectors)

    def append(self, t: Array) -> bool:
        """Add what is new in t, which it takes over, at one product. False if nothing is."""
        space, known = self.space, len(self)
        found = space.fetch(space.dots(t, *self.vectors, t))
        doubted = self.images[-1:] if not self.operator.symmetric else []
        for _ in range(_PASSES):
            square = float(found[known])
            if not (0 < square < math.inf and known < space.size):
                return False
            along = lapack.dposv(self.gram, found[:known])[1] if known else found[:0]
            rest = square - float(along @ found[:known])
            size = math.sqrt(max(rest, space.eps * square))
            weights = [1 / size, *(-along / size).tolist()]
            against = [*self.vectors, t, self.g_direction, *doubted]
            t, overlaps = space.combine_dots(weights, [t, *self.vectors], against, out=t)
            if rest > 1000 * space.eps * square:
                return self._multiply(t, overlaps)
            found = space.fetch(overlaps)
            if math.sqrt(found[known]) * size <= _LOST * space.eps * math.sqrt(square):
                return False
        return False

    def _multiply(self, v: Array, overlaps: Sequence[Array]) -> bool:
        space, operator, known = self.space, self.operator, len(self)
        image = operator.apply(v)
        found = space.fetch([*space.dots(image, *self.vectors, v), *overlaps])
        if not np.isfinite(found).all():
            raise Halt(Status.NOT_FINITE)
        column, overlap, (slope, *mirrored) = np.split(found, [known + 1, 2 * known + 2])
        operator.norm_seen = max(operator.norm_seen, float(np.abs(column).max()))
        allowed = (self._asymmetry + 1000 * space.eps) * operator.norm_seen
        defect = abs(float(mirrored[0] - column[-2])) if mirrored else 0.0
        operator.defect_seen = max(operator.defect_seen, defect)
        if defect > allowed:
            raise Halt(Status.NOT_SYMMETRIC)
        self.vectors.append(v)
        self.images.append(image)
        self.gram, self.matrix = _bordered(self.gram, overlap), _bordered(self.matrix, column)
        self.slopes = np.append(self.slopes, slope)
        return True

    def ritz(self, unit: float) -> tuple[np.ndarray, np.ndarray]:
        """The Ritz values in ``unit``, and as columns the weights of unit Ritz vectors."""
        values, columns, failed = lapack.dsygv(self.matrix / unit, self.gram)
        if failed:
            raise Halt(Status.STALLED)
        return values, columns

    def combine(self, weights: np.ndarray) -> Array:
        return self.space.combine(weights.tolist(), self.vectors)

    def residual(self, weights: np.ndarray, shift: float, g_norm: float) -> tuple[Array, float]:
        """(A + shift·I) V·weights + g_norm·g/‖g‖ and its norm, at no product."""
        vectors = [*self.images, self.g_direction, *(self.vectors if shift else [])]
        factors = [*weights.tolist(), g_norm, *((shift * weights).tolist() if shift else [])]
        residual, size = self.space.combine_dots(factors, vectors)
        return residual, float(size[0])

    def restart(self, columns: np.ndarray) -> None:
        """Keep only V·columns."""
        self.vectors = self.space.rotate(columns.T, self.vectors)
        self.images = self.space.rotate(columns.T, self.images)
        self.gram, self.matrix = (columns.T @ m @ columns for m in (self.gram, self.matrix))
        self.slopes = self.slopes @ columns

    def refresh(self) -> None:
        """Multiply anew, which clears the rounding that restarts have gathered in A V."""
        vectors = self.vectors
        self.vectors, self.images, self.slopes = [], [], self.slopes[:0]
        self.gram = self.matrix = self.gram[:0, :0]
        while vectors:
            self.append(vectors.pop(0))


def _bordered(matrix: np.ndarray, edge: np.ndarray) -> np.ndarray:
    grown = np.empty((edge.size, edge.size))
    grown[:-1, :-1], grown[-1], grown[:, -1] = matrix, edge, edge
    return grown
