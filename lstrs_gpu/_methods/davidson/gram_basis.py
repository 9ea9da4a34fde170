"""A small basis V with its images A V and M V, which grows by any vector and restarts in place."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from ..._backends.matrices.operator import Operator
from ..._backends.vectors.space import Array
from ..._result import Halt, Status

# The rest of a vector is lost in rounding below this many ε of it.
_LOST = 16
_PASSES = 3


class Projection:
    """An operator B on the basis: the vectors B V, and the small matrix VᵀB V."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.images: list[Array] = []
        self.matrix = np.empty((0, 0))

    @property
    def mirror(self) -> list[Array]:
        """Where symmetry is in doubt, the last image, whose dot with the next vector tests it."""
        return [] if self.operator.symmetric else self.images[-1:]

    def append(self, image: Array, column: list[float], mirrored: list[float]) -> float:
        """Gives by how much the new column misses symmetry."""
        self.images.append(image)
        self.matrix = _bordered(self.matrix, column)
        self.operator.observe_norm(max(map(abs, column)))
        return abs(mirrored[0] - column[-2]) if mirrored else 0.0


class GramBasis:
    """V is orthonormal only roughly. Its Gram matrix is kept, which spares a second sweep."""

    def __init__(
        self, operator: Operator, g: Array, asymmetry: float, metric: Operator | None = None
    ) -> None:
        """``asymmetry`` is how much of it, relative to the norm, counts as noise in products."""
        self.space, self.g, self._asymmetry = operator.space, g, asymmetry
        self.vectors: list[Array] = []
        self.A = Projection(operator)
        self.M = None if metric is None else Projection(metric)
        self._projections = [self.A] if self.M is None else [self.A, self.M]
        #: VᵀV and Vᵀg.
        self.gram = np.empty((0, 0))
        self.slopes: list[float] = []

    def __len__(self) -> int:
        return len(self.vectors)

    def append(self, t: Array) -> bool:
        """Add what is new in t, which it takes over, at one product. False if nothing is."""
        space, vectors, known = self.space, self.vectors, len(self.vectors)
        found = space.fetch(space.dots(t, *vectors, t))
        mirrors = [image for projection in self._projections for image in projection.mirror]
        for _ in range(_PASSES):
            square = float(found[known])
            if not (0 < square < math.inf and known < space.size):
                return False
            # t = (t − V (VᵀV)⁻¹ Vᵀt) / its predicted length
            along = lapack.dposv(self.gram, found[:known])[1] if known else found[:0]
            rest = square - float(along.dot(found[:known]))
            size = math.sqrt(max(rest, space.eps * square))
            weights = [1 / size, *[-weight / size for weight in along.tolist()]]
            against = [*vectors, t, self.g, *mirrors]
            t, overlaps = space.combine_dots(weights, [t, *vectors], against, out=t)
            if rest > 1000 * space.eps * square:
                self._multiply(t, overlaps)
                return True
            found = space.fetch(overlaps)
            if math.sqrt(found[known]) * size <= _LOST * space.eps * math.sqrt(square):
                return False
        return False

    def _multiply(self, v: Array, overlaps: Sequence[Array]) -> None:
        """``overlaps`` are v's dots with V, itself, g and the mirrors."""
        space, size = self.space, len(self.vectors) + 1
        images = [projection.operator.apply(v) for projection in self._projections]
        dots = [dot for image in images for dot in space.dots(image, *self.vectors, v)]
        found = space.fetch([*dots, *overlaps]).tolist()
        if not all(map(math.isfinite, found)):
            raise Halt(Status.NOT_FINITE)
        *columns, overlap = [found[j * size : (j + 1) * size] for j in range(len(images) + 1)]
        slope, *mirrored = found[len(dots) + size :]
        self.vectors.append(v)
        self.gram = _bordered(self.gram, overlap)
        self.slopes.append(slope)
        defects = []
        for projection, image, column in zip(self._projections, images, columns, strict=True):
            own = [mirrored.pop(0)] if projection.mirror else []
            defects.append((projection.operator, projection.append(image, column, own)))
        for operator, defect in defects:
            if defect:
                operator.observe_defect(defect)
                if defect > (self._asymmetry + 1000 * space.eps) * operator.norm_seen:
                    detail = "" if operator is self.A.operator else "It is the metric."
                    raise Halt(Status.NOT_SYMMETRIC, detail)

    def combine(self, weights: np.ndarray) -> Array:
        return self.space.combine(weights.tolist(), self.vectors)

    def norm(self, weights: np.ndarray) -> float:
        """‖V·weights‖."""
        return math.sqrt(float(weights @ self.gram @ weights))

    def residual(self, weights: np.ndarray, shift: float, g_weight: float) -> tuple[Array, float]:
        """(A + shift·M) V·weights + g_weight·g and its norm, at no product."""
        vectors, factors = [*self.A.images, self.g], [*weights.tolist(), g_weight]
        if shift:
            vectors += self.vectors if self.M is None else self.M.images
            factors += [shift * weight for weight in factors[:-1]]
        residual, size = self.space.combine_dots(factors, vectors)
        return residual, float(size[0])

    def restart(self, columns: np.ndarray) -> np.ndarray:
        """Keep only the span of V·columns. Gives the first column's weights in the new basis."""
        # With VᵀV = RᵀR and R·columns = Q S, the new basis V R⁻¹Q is orthonormal.
        root, failed = lapack.dpotrf(self.gram)
        if failed:
            raise Halt(Status.STALLED)
        reflected, scales, _, _ = lapack.dgeqrf(root @ columns[:, : len(self)])
        first = np.zeros(scales.size)
        first[0] = reflected[0, 0]
        self.rotate(lapack.dtrtrs(root, lapack.dorgqr(reflected, scales)[0])[0])
        return first

    def rotate(self, rotation: np.ndarray) -> None:
        """V ← V·rotation."""
        self.vectors = self.space.rotate(rotation.T, self.vectors)
        self.gram = rotation.T @ self.gram @ rotation
        self.slopes = (self.slopes @ rotation).tolist()
        for projection in self._projections:
            projection.images = self.space.rotate(rotation.T, projection.images)
            projection.matrix = rotation.T @ projection.matrix @ rotation

    def refresh(self) -> None:
        """Multiply anew, which clears the rounding that restarts have gathered in the images."""
        vectors, self.vectors, self.slopes, self.gram = self.vectors, [], [], self.gram[:0, :0]
        for projection in self._projections:
            projection.images, projection.matrix = [], self.gram
        while vectors:
            self.append(vectors.pop(0))


def _bordered(matrix: np.ndarray, edge: list[float]) -> np.ndarray:
    grown = np.empty((len(edge), len(edge)))
    grown[:-1, :-1] = matrix
    grown[-1] = edge
    grown[:, -1] = grown[-1]
    return grown
