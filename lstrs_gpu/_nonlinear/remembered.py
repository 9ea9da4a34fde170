"""Products by differences that together cost no more than the whole Hessian would.

Each direction is differenced once, and its product is kept. A later vector costs gradients only
for its part outside the directions so far, so n central differences answer every probe. Only a
sample of them takes the third gradient that measures the error. For the rest the error shows as
asymmetry, and one more measured product checks the direction of least curvature.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._backends import libraries
from .._backends.vectors.space import Array
from .differences import SAFETY
from .products import MeasuredProducts

# So many products are measured at first, and then one whenever their count has doubled.
_FIRST_MEASURED = 4
_MOST_BYTES = 256 << 20


class RememberedProducts:
    def __init__(self, measured: MeasuredProducts, space: Any, memory: float | None) -> None:
        self._measured, self._space = measured, space
        room = _MOST_BYTES if memory is None else memory / 4
        self._capacity = int(space.ranks.smallest(min(room / (2 * space.vector_bytes), space.size)))
        #: Orthonormal directions and their products, as rows of which ``_count`` are in use.
        self._directions = self._images = space.zeros(0, space.n)
        self._count = self._restarts = self._retractions_seen = 0
        self._unmeasured_error, self._is_checked = 0.0, True

    @property
    def error(self) -> float:
        return max(self._measured.error, self._unmeasured_error)

    @property
    def size(self) -> float:
        return self._measured.size

    @property
    def retractions(self) -> int:
        """How often the products that were given so far have proved wrong."""
        return self._measured.retractions + self._restarts

    def __call__(self, given: Any) -> Any:
        return self._space.for_user(self.product(self._space.adopt(given)))

    def product(self, v: Array) -> Array:
        space, count = self._space, self._count
        if self._retractions_seen < self._measured.retractions:
            self._give_up()
        if not self._capacity or not 0 < (size := space.norm(v)) < math.inf:
            return self._measured.product(v)
        rest, known = space.copy(v), space.zeros()
        for _ in range(2 if count else 0):
            rest, weights = space.orthogonalise(rest, self._directions[:count, :])
            known = known + weights @ self._images[:count, :]
        if count == space.size or not (length := space.norm(rest)) > 10 * space.eps * size:
            return known
        if count == self._capacity:
            return self._measured.product(v)
        return known + length * self._new_product(rest / length)

    def _new_product(self, direction: Array) -> Array:
        space, count = self._space, self._count
        if count < _FIRST_MEASURED or count.bit_count() == 1:
            image = self._measured.product(direction)
        else:
            image, self._is_checked = self._measured.unmeasured(direction), False
            skew = self._directions[:count, :] @ image - self._images[:count, :] @ direction
            asymmetry = np.linalg.norm(space.ranks.total_array(np.float64(libraries.to_host(skew))))
            if not self._allows(asymmetry / 2):
                return self._measured.product(direction)
        if count == self._directions.shape[0]:
            more = space.zeros(min(max(count, 16), self._capacity - count), space.n)
            self._directions = space.xp.concat([self._directions, more])
            self._images = space.xp.concat([self._images, more])
        self._directions[count, :], self._images[count, :] = direction, image
        self._count += 1
        return image

    def check_least_curvature(self) -> None:
        """Differences err most along the very eigenvector that a certificate turns on."""
        if self._is_checked:
            return
        space, self._is_checked = self._space, True
        directions, images = self._directions[: self._count, :], self._images[: self._count, :]
        matrix = space.ranks.total_array(np.float64(libraries.to_host(directions @ images.T)))
        weights = space.adopt(np.linalg.eigh(matrix + matrix.T)[1][:, 0])
        gap = space.norm(self._measured.product(weights @ directions) - weights @ images)
        self._allows(gap / 2)

    def _allows(self, error: float) -> bool:
        """Count an error that unmeasured products show, unless it calls for better steps."""
        if error <= max(SAFETY * self._measured.error, self._measured.goal):
            self._unmeasured_error = max(self._unmeasured_error, float(error))
            return True
        self._give_up()
        return False

    def _give_up(self) -> None:
        """From now on every product is measured, and none is kept."""
        self._restarts += self._count > 0
        self._retractions_seen = self._measured.retractions
        self._directions = self._images = self._space.zeros(0, self._space.n)
        self._capacity = self._count = 0
        self._unmeasured_error, self._is_checked = 0.0, True
