"""A small basis V for a fit, with thin QR factors of K V and L V in place of their squares."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from ..._backends.matrices.operator import Operator
from ..._backends.vectors.space import Array, Space
from ..._operators.metric import require_semidefinite
from ..._operators.rectangular import NormalOperator
from ..._result import Halt, Status

_PASSES = 4
# A vector is stored as it comes, which spares a sweep, if that magnifies squared errors by less.
_MAGNIFICATION = 16.0
# Restarts after which the inner products of the stored vectors are measured anew.
_RESTARTS_PER_MEASUREMENT = 4


class Frame:
    """Long vectors that are far from dependent. Q = vectors·weights has orthonormal columns."""

    def __init__(self, space: Space, lost: float = 1.0) -> None:
        """What is new in a vector counts for nothing below ``lost``·ε of it."""
        self.space, self._lost = space, lost * space.eps
        self.vectors: list[Array] = []
        self.weights = np.empty((0, 0))
        self._lengths = np.empty(0)

    def __len__(self) -> int:
        return len(self.vectors)

    def absorb(self, t: Array) -> np.ndarray:
        """Take over t, store what is new in it, and give its coordinates in Q."""
        space, known = self.space, len(self)
        coordinates, scale, first = np.zeros(known), 1.0, 0.0
        found = space.fetch(space.dots(t, *self.vectors, t))
        if not space.safe_square**0.5 < found[-1] < space.huge**0.5:
            if not math.isfinite(scale := space.norm(t)):
                raise Halt(Status.NOT_FINITE)
            t = space.divide(t, scale)
            found = space.fetch(space.dots(t, *self.vectors, t))
        for _ in range(_PASSES):
            square, inside = float(found[-1]), found[:-1] @ self.weights
            first = first or scale * math.sqrt(square)
            if scale * math.sqrt(square) <= self._lost * first:
                break
            coordinates += scale * inside
            along, rest = self.weights @ inside, square - float(inside @ inside)
            parts = along * self._lengths
            if square + float(parts @ parts) < _MAGNIFICATION * rest and known < space.size:
                self._store(t, along, math.sqrt(rest), math.sqrt(square))
                return np.append(coordinates, scale * math.sqrt(rest))
            # t = (t − Q Qᵀt) / its predicted length
            size = math.sqrt(max(rest, space.eps * square))
            factors, terms = [1 / size, *(-along / size).tolist()], [t, *self.vectors]
            t, overlaps = space.combine_dots(factors, terms, [*self.vectors, t], out=t)
            found, scale = space.fetch(overlaps), scale * size
        return coordinates

    def _store(self, t: Array, along: np.ndarray, rest: float, length: float) -> None:
        self.weights = _with_column(self.weights, np.append(-along, 1.0) / rest)
        self.vectors.append(t)
        self._lengths = np.append(self._lengths, length)

    def combine(self, coordinates: np.ndarray) -> Array:
        """Q·coordinates."""
        return self.space.combine((self.weights @ coordinates).tolist(), self.vectors)

    def restrict(self, coordinates: np.ndarray, measure: bool = False) -> np.ndarray:
        """Keep only the span of Q·coordinates, and give those columns' new coordinates."""
        if not len(self):
            return coordinates
        rotation, triangle = _thin_qr(coordinates)
        kept = self.space.rotate((self.weights @ rotation).T, self.vectors)
        self.vectors, self.weights, self._lengths = kept, np.eye(len(kept)), np.ones(len(kept))
        if not measure:
            return triangle
        dots = [dot for j, v in enumerate(kept) for dot in self.space.dots(v, *kept[j:])]
        gram = np.zeros_like(self.weights)
        gram[np.triu_indices(len(kept))] = self.space.fetch(dots)
        root, failed = lapack.dpotrf(gram)
        if failed:
            raise Halt(Status.STALLED)
        self.weights = lapack.dtrtri(root)[0]
        return root @ triangle


class Images:
    """B V = Q·matrix, for a B with a forward product and an adjoint."""

    def __init__(self, operator: NormalOperator) -> None:
        self.operator, self._frame = operator, Frame(operator.pair.range)
        self.matrix = np.empty((0, 0))

    def add(self, vector: Array) -> None:
        """A column for a vector of the range, which it takes over."""
        self.matrix = _with_column(self.matrix, self._frame.absorb(vector))

    def multiply(self, v: Array) -> None:
        image = self.operator.forward(v)
        self.add(self._frame.space.copy(image) if self.operator.lends else image)

    def combine(self, coordinates: np.ndarray) -> Array:
        """Q·coordinates."""
        return self._frame.combine(coordinates) if len(self._frame) else self._frame.space.zeros()

    def pull_back(self, coordinates: np.ndarray) -> Array:
        """Bᵀ Q·coordinates, which may be only lent."""
        return self.operator.adjoint(self._frame.combine(coordinates))

    def restrict(self, combinations: np.ndarray, measure: bool) -> None:
        self.matrix = self._frame.restrict(self.matrix @ combinations, measure)


class FactorImages:
    """The metric LᵀL/unit on the stored vectors, through L V."""

    def __init__(self, operator: NormalOperator, unit: float) -> None:
        self._images, self._root = Images(operator), math.sqrt(unit)
        self.multiply, self.restrict = self._images.multiply, self._images.restrict
        self.combine = self._images.combine

    def factor(self, weights: np.ndarray) -> np.ndarray:
        """S with SᵀS = (V·weights)ᵀM (V·weights)."""
        if not len(self._images.matrix):
            return np.zeros((1, len(weights)))  # All of V lies in L's null space.
        return self._images.matrix @ weights / self._root

    def gradient(self, y: np.ndarray, roughness: np.ndarray) -> tuple[list[float], list[Array]]:
        """M V y as weights and vectors, given S y too."""
        if not (size := float(np.linalg.norm(roughness))):
            return [], []
        return [size / self._root], [self._images.pull_back(roughness / size)]


class MetricImages:
    """A metric with no factor on the stored vectors, through M V. Its small values lose digits."""

    def __init__(self, metric: Operator, basis: Frame) -> None:
        self._metric, self._basis, self._space = metric, basis, metric.space
        self._images: list[Array] = []
        self._matrix = np.empty((0, 0))

    def multiply(self, v: Array) -> None:
        self._images.append(self._metric.apply(v))
        vectors = self._basis.vectors[: len(self._images)]
        column = self._space.fetch(self._space.dots(self._images[-1], *vectors))
        if not np.isfinite(column).all():
            raise Halt(Status.NOT_FINITE, "It is the metric's.")
        self._matrix = _with_column(self._matrix, column)
        self._matrix[-1] = column

    def restrict(self, combinations: np.ndarray, measure: bool) -> None:
        self._images = self._space.rotate(combinations.T, self._images)
        self._matrix = combinations.T @ self._matrix @ combinations

    def factor(self, weights: np.ndarray) -> np.ndarray:
        values, vectors, _ = lapack.dsyev(weights.T @ self._matrix @ weights)
        self._metric.observe_norm(float(values[-1]))
        require_semidefinite(self._metric, float(values[0]))
        return np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T

    def gradient(self, y: np.ndarray, roughness: np.ndarray) -> tuple[list[float], list[Array]]:
        return y.tolist(), self._images


class IdentityImages:
    """The Euclidean norm, in which the stored vectors are their own images."""

    def __init__(self, basis: Frame) -> None:
        self._basis = basis

    def multiply(self, v: Array) -> None: ...

    def restrict(self, combinations: np.ndarray, measure: bool) -> None: ...

    def factor(self, weights: np.ndarray) -> np.ndarray:
        return np.eye(len(weights))

    def gradient(self, y: np.ndarray, roughness: np.ndarray) -> tuple[list[float], list[Array]]:
        return y.tolist(), self._basis.vectors


class QRBasis:
    """K V y + u = Q (R y + c), and yᵀVᵀM V y = ‖S y‖², for an orthonormal V."""

    def __init__(
        self,
        K: NormalOperator,
        u: Array,
        metric: Operator | None,
        L: NormalOperator | None,
        unit: float,
        *others: Array,
    ) -> None:
        """``u`` is −b/‖b‖, as are any ``others``. The metric is LᵀL/unit, if there is an L."""
        self._sides, self._restarts = (u, *others), 0
        self._arguments = K, metric, L, unit
        self._clear()

    def _clear(self) -> None:
        K, metric, L, unit = self._arguments
        self.V, self.K = Frame(K.space, lost=16), Images(K)
        self.M: FactorImages | MetricImages | IdentityImages = IdentityImages(self.V)
        if metric is not None:
            self.M = MetricImages(metric, self.V) if L is None else FactorImages(L, unit)

    def __len__(self) -> int:
        return len(self.V)

    def append(self, t: Array) -> bool:
        """Add what is new in t, which it takes over, at one product with K. False if nothing is."""
        if not self.K.matrix.shape[1]:
            for side in self._sides:
                self.K.add(self.K.operator.pair.range.copy(side))
        if self.V.absorb(t).size == self.K.matrix.shape[1] - len(self._sides):
            return False
        self.K.multiply(self.V.vectors[-1])
        self.M.multiply(self.V.vectors[-1])
        return True

    def matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """R, c and S."""
        fit, weights = self.K.matrix, self.V.weights
        return fit[:, len(self._sides) :] @ weights, fit[:, 0], self.M.factor(weights)

    @property
    def sides(self) -> np.ndarray:
        """c, and the same for the others, as rows."""
        return self.K.matrix[:, : len(self._sides)].T

    def restart(self, columns: np.ndarray) -> np.ndarray:
        """Keep only the span of V·columns, and give those columns in the new basis."""
        self._restarts += 1
        measure = self._restarts % _RESTARTS_PER_MEASUREMENT == 0
        combinations = self.V.weights @ _thin_qr(columns)[0]
        sides = len(self._sides)
        with_u = np.zeros(np.add(combinations.shape, sides))
        with_u[:sides, :sides], with_u[sides:, sides:] = np.eye(sides), combinations
        self.K.restrict(with_u, measure)
        self.M.restrict(combinations, measure)
        return self.V.restrict(columns, measure)

    def refresh(self) -> None:
        """Multiply anew, which clears the rounding that restarts have gathered in the images."""
        vectors = self.V.vectors
        self._clear()
        while vectors:
            self.append(vectors.pop(0))


def _with_column(matrix: np.ndarray, column: np.ndarray) -> np.ndarray:
    """The column may be longer than the others, which are then padded with zeros."""
    grown = np.zeros((column.size, matrix.shape[1] + 1))
    grown[: len(matrix), :-1], grown[:, -1] = matrix, column
    return grown


def _thin_qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    factor, scales, _, _ = lapack.dgeqrf(matrix)
    return lapack.dorgqr(factor[:, : scales.size], scales)[0], np.triu(factor[: scales.size])
