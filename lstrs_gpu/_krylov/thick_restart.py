"""Lanczos in fixed storage, with the thick restart that equals implicit exact shifts."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from .._backends.vectors.space import Array, Space
from .._result import Halt, Status

_FIRST_STREAM = 16


class ThickRestartLanczos:
    """B Vₖ = Vₖ H + vₖ₊₁ bᵀ, with V as rows, and H and b in ``projected`` on the host."""

    def __init__(self, apply: Callable[[Array], Array], space: Space, size: int, seed: int) -> None:
        self.apply, self.space, self.seed = apply, space, seed
        self.size = min(size, space.size)
        self.rows = space.zeros(self.size + 1, space.n)
        self.projected = np.zeros((self.size + 1, self.size + 1))
        self.steps = 0
        self._streams = itertools.count(_FIRST_STREAM)

    def begin(self, start: Array) -> None:
        self.rows[0, :] = self.space.divide(start, self.space.norm(start))
        self.projected[:] = 0.0
        self.steps = 0

    def expand(self, count: int) -> None:
        """Take up to ``count`` steps, with one wait for the device at the end."""
        space, first, scalars = self.space, self.steps, []
        for j in range(first, min(first + count, self.size)):
            w, overlaps = self._orthogonalise(self.apply(self.rows[j, :]), j + 1)
            beta = space.length(w)
            self.rows[j + 1, :] = space.divide(w, beta)
            scalars += [overlaps[j], beta]
        if space.ranks.count > 1:
            scalars = [float(scalar) for scalar in scalars]
        for j, (alpha, beta) in enumerate(space.fetch(scalars).reshape(-1, 2), first):
            if not np.isfinite(alpha + beta):
                raise Halt(Status.NOT_FINITE)
            self.projected[j, j], self.steps = alpha, j + 1
            if self.steps == space.size:
                return
            if beta <= space.eps * np.abs(self.projected).max():
                self._break_out()
                return
            self.projected[j, j + 1] = self.projected[j + 1, j] = beta

    def _orthogonalise(self, w: Array, known: int) -> tuple[Array, Array]:
        w, first = self.space.orthogonalise(w, self.rows[:known, :])
        w, second = self.space.orthogonalise(w, self.rows[:known, :])
        return w, first + second

    def _break_out(self) -> None:
        """The subspace is invariant: go on from a random direction, with no coupling."""
        w = self.space.random_direction(self.seed, next(self._streams))
        w, _ = self._orthogonalise(w, self.steps)
        self.rows[self.steps, :] = self.space.divide(w, self.space.norm(w))

    @property
    def matrix(self) -> np.ndarray:
        return self.projected[: self.steps, : self.steps]

    @property
    def coupling(self) -> np.ndarray:
        return self.projected[self.steps, : self.steps]

    def combine(self, weights: np.ndarray) -> Array:
        return self.space.adopt(weights) @ self.rows[: self.steps, :]

    def restart(self, keep: int) -> None:
        """Keep the lowest Ritz vectors; the other Ritz values are the exact shifts."""
        values, vectors = np.linalg.eigh(self.matrix)
        coupling, steps, n = self.coupling @ vectors[:, :keep], self.steps, self.space.n
        rotation = self.space.adopt(vectors[:, :keep].T)
        # By blocks of columns, so that the work space is about one vector.
        width = max(n // keep, 1024)
        for first in range(0, n, width):
            block = slice(first, min(first + width, n))
            self.rows[:keep, block] = rotation @ self.rows[:steps, block]
        self.rows[keep, :] = self.rows[steps, :]
        self.projected[:] = 0.0
        self.projected[range(keep), range(keep)] = values[:keep]
        self.projected[keep, :keep] = self.projected[:keep, keep] = coupling
        self.steps = keep
