"""Eigensolvers that are not ours: ``eigsh`` and the user's. Nothing they return is trusted."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._backends.vectors.space import Array
from .._operators import opaque
from .._operators.bordered import Bordered
from .._result import Halt, Status
from .bordered_source import BorderedSource
from .irlm import RestartedSource
from .pairs import Pair, PairTest

_SWEEPS = 4


class _OperatorError(Exception):
    """Carries an error of the user's A through their eigensolver, which is not to blame."""


class BorderedOperator:
    """What a user's eigensolver receives: B_α, in units in which its norm is about 1."""

    def __init__(self, bordered: Bordered) -> None:
        self._bordered = bordered
        self.shape = (bordered.space.size, bordered.space.size)
        self.dtype = bordered.space.dtype
        self.alpha = bordered.alpha

    def matvec(self, y: Array) -> Array:
        space = self._bordered.space
        vector = opaque.checked_vector("the eigensolver's vector", y, space)
        try:
            product = self._bordered.apply(vector)
        except Exception as error:
            raise _OperatorError from error
        if space.on_host and not math.isfinite(space.norm(product)):
            if math.isfinite(space.norm(vector)):
                raise _OperatorError from Halt(Status.NOT_FINITE)
            raise FloatingPointError("its vector contains NaN or infinity")
        return space.xp.reshape(product, y.shape)

    def __matmul__(self, y: Array) -> Array:
        if y.ndim == 1:
            return self.matvec(y)
        columns = [self.matvec(y[:, j]) for j in range(y.shape[1])]
        return self._bordered.space.xp.stack(columns, axis=1)


class ExternalSource(BorderedSource):
    def __init__(self, bordered: Bordered, seed: int, eigenpairs: Callable[..., Any]) -> None:
        super().__init__(bordered, seed)
        self._eigenpairs = eigenpairs

    def _solve(self, alpha: float, suffices: PairTest) -> tuple[Pair, ...]:
        bordered, space = self.bordered, self.bordered.space
        start = space.scale(self._cold_start(), 1e-2 if self._pairs else 1.0)
        for pair in self._pairs:
            start = space.axpy(1.0, bordered.join(pair.nu, pair.vector), start)
        start = self._with_hint(start)
        bordered.alpha, self._pairs = alpha, ()
        try:
            start = space.divide(start, space.norm(start))
            _, columns = self._eigenpairs(BorderedOperator(bordered), start, self.tolerance)
            if len(columns.shape) != 2 or columns.shape[0] != space.n or columns.shape[1] < 2:
                raise ValueError(f"it returned vectors of shape {tuple(columns.shape)}")
            vectors = [space.copy(space.adopt(columns[:, j])) for j in range(2)]
        except _OperatorError as carrier:
            raise carrier.__cause__ or carrier from None
        except Exception as error:
            raise Halt(Status.EIGENSOLVER_FAILED, f"{type(error).__name__}: {error}") from error
        return self._checked(alpha, vectors)

    def _checked(self, alpha: float, vectors: list[Array]) -> tuple[Pair, ...]:
        """Rayleigh-Ritz on what came back, with real products for the residuals."""
        space = self.bordered.space
        for j in range(2):
            size = space.norm(vectors[j])
            if j and 0 < size < math.inf:
                vectors[1] = space.axpy(-space.dot(*vectors), vectors[0], vectors[1])
            rest = space.norm(vectors[j])
            if not 1e-3 * size < rest < math.inf:
                raise Halt(Status.EIGENSOLVER_FAILED, "Its vectors are zero, parallel or NaN.")
            vectors[j] = space.divide(vectors[j], rest)
        products = [self.bordered.apply(vector) for vector in vectors]
        small = np.array([space.fetch(space.dots(product, *vectors)) for product in products])
        if not np.isfinite(small).all():
            raise Halt(Status.NOT_FINITE)
        values, rotation = np.linalg.eigh(small)
        pairs = []
        for value, weights in zip(values.tolist(), rotation.T.tolist(), strict=True):
            vector = space.combine(weights, vectors)
            error = space.norm(space.axpy(-value, vector, space.combine(weights, products)))
            pairs.append(self._pair(alpha, value, vector, error))
        if pairs[0].error > max(1000 * self.tolerance, math.sqrt(space.eps)) * (1 + abs(alpha)):
            raise Halt(Status.EIGENSOLVER_FAILED, f"Its residual is {pairs[0].error:.1e}.")
        return tuple(pairs)


class EigshSource(ExternalSource):
    """SciPy's or CuPy's ``eigsh``. Where it breaks down, our own Lanczos takes over.

    ``eigsh`` holds its basis twice, so the stand-in has room for one of twice the size.
    """

    def __init__(self, bordered: Bordered, seed: int, size: int, max_restarts: int) -> None:
        # Past a few times n products, the stand-in's larger basis is the better bet.
        restarts = min(max_restarts, _SWEEPS * bordered.space.size // size)
        eigsh = partial(bordered.space.eigsh, size=size, restarts=restarts, seed=seed)
        super().__init__(bordered, seed, eigsh)
        self._size, self._max_restarts = size, max_restarts
        self._stand_in: RestartedSource | None = None

    def _solve(self, alpha: float, suffices: PairTest) -> tuple[Pair, ...]:
        if self._stand_in is None and self.bordered.space.size > 2 * self._size:
            try:
                return super()._solve(alpha, suffices)
            except Halt as halt:
                if halt.status is not Status.EIGENSOLVER_FAILED:
                    raise
        self._stand_in = self._stand_in or RestartedSource(
            self.bordered, self.seed, 2 * self._size, self._size, self._max_restarts
        )
        self._stand_in.hint, self.hint = self.hint, None
        return self._stand_in.lowest(alpha, suffices), self._stand_in.second()
