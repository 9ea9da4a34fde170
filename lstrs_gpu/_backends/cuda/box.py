"""The sweeps of a box on a GPU, each as one kernel of box.cu."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..vectors.box import BoxSweeps
from ..vectors.space import Array, Scalar
from .space import CudaSpace


class CudaBoxSweeps(BoxSweeps):
    space: CudaSpace

    def __init__(
        self,
        space: CudaSpace,
        bounds: tuple[Array, Array],
        launch: Callable[..., None],
        cells: Callable[[int], list[Scalar]],
    ) -> None:
        """``launch`` starts a kernel over the space's vectors, and ``cells`` take its sums."""
        super().__init__(space, *map(space.adopt, bounds))
        self._launch, self._cells = launch, cells
        self._speeds = np.float64(4 / space.huge), np.float64(math.inf)

    def _sweep(
        self,
        name: str,
        vectors: Sequence[Array | None],
        numbers: Sequence[Any] = (),
        sums: Sequence[Array] = (),
    ) -> Array:
        # A kernel sees only addresses, so each vector must be contiguous and of the space's type.
        given = [None if v is None else self.space.adopt(v) for v in vectors]
        out = self.space.empty()
        self._launch(f"box_{name}", self.lower, self.upper, *given, *numbers, out, *sums)
        return out

    def project(self, x: Array) -> Array:
        return self._sweep("project", [x])

    def unless_held(self, x: Array, gradient: Array, values: Array | None) -> Array:
        return self._sweep("unless_held", [x, gradient, values])

    def room(self, x: Array, direction: Array) -> Array:
        return self._sweep("room", [x, direction])

    def unblocked(self, x: Array, direction: Array) -> Array:
        return self._sweep("unblocked", [x, direction])

    def breakpoints(self, x: Array, direction: Array) -> Array:
        return self._sweep("breakpoints", [x, direction], self._speeds)

    def advance(self, x: Array, direction: Array, length: float) -> Array:
        lengths = np.float64(length), np.float64(length * (1 + 2 * self.space.eps))
        return self._sweep("advance", [x, direction], (*self._speeds, *lengths))

    def split_gradient(
        self, x: Array, gradient: Array, free: Array
    ) -> tuple[Array, Sequence[Scalar]]:
        if self.space.ranks.count > 1:
            return super().split_gradient(x, gradient, free)  # Ranks cannot add up lengths.
        lengths = self._cells(4)
        sums = self.space.work, lengths[0]
        return self._sweep("split_gradient", [x, gradient, free], sums=sums), lengths
