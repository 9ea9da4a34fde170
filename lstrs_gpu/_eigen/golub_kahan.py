"""Golub-Kahan bidiagonalisation K V = U B: Lanczos on KᵀK, with nothing squared."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._backends.recurrence import PlainRecurrence
from .._backends.space import Array
from .._backends.watch import Watch
from .._operators.rectangular import NormalOperator
from .lanczos import OrthogonalRecurrence
from .tridiagonal import Factor, Tridiagonal, norm


class GolubKahan(PlainRecurrence):
    """bⱼ uⱼ₊₁ = K vⱼ − aⱼ uⱼ, and aⱼ₊₁ vⱼ₊₁ = Kᵀuⱼ₊₁ − bⱼ vⱼ. It records T = BᵀB."""

    step_cost = 2
    operator: NormalOperator

    def __init__(
        self, operator: NormalOperator, start: Callable[[], Array], left: Array, first: float
    ) -> None:
        """``left`` is u₁, with Kᵀu₁ = first·v₁."""
        super().__init__(operator, start)
        self.diagonal, self.below = [first], list[float]()
        # u is never changed in place, so the one that goes with the last kept v can be shared.
        self.left = self._kept_left = left

    def _rewind(self) -> None:
        super()._rewind()
        self.left = self._kept_left

    def _steps(self, count: int, keep: bool, watch: Watch) -> None:
        space, range_, operator = self.space, self.operator.pair.range, self.operator
        a, scalars = space.send(self.diagonal[-1:])[0], []
        for _ in range(count):
            u = range_.axpy(-a, self.left, operator.forward(self.current))
            b = range_.length(u)
            self.left = range_.divide(u, b)
            w = space.axpy(-b, self.current, operator.adjoint(self.left))
            last_a = a
            self.current, a = self._normalise(w)
            scalars += [b, a]
            if keep:
                self.kept.append(self.current)
                self._kept_left = self.left
            if space.on_host and (
                not min(a, b) > space.eps * self.diagonal[0]
                or watch.ends_at(last_a * last_a + b * b, a * b)
            ):
                break
        for b, a in space.fetch(scalars).reshape(-1, 2).tolist():
            self.alphas.append(self.diagonal[-1] * self.diagonal[-1] + b * b)
            self.betas.append(a * b)
            self.diagonal.append(a)
            self.below.append(b)

    def _replay(self, first: int, weights: list[float], total: Array) -> Array:
        space, range_, operator = self.space, self.operator.pair.range, self.operator
        diagonal, below = space.send(self.diagonal), space.send(self.below)
        for j in range(first, len(self.alphas)):
            u = range_.axpy(-diagonal[j], self.left, operator.forward(self.current))
            self.left = range_.divide(u, below[j])
            w = space.axpy(-below[j], self.current, operator.adjoint(self.left))
            self.current = space.divide(w, diagonal[j + 1])
            total = space.axpy(weights[j + 1], self.current, total)
        return total

    def matrix(self, unit: float) -> Bidiagonal:
        steps, root = len(self.alphas), unit**0.5
        return Bidiagonal(
            np.array(self.diagonal[: steps + 1]) / root, np.array(self.below[:steps]) / root
        )


class OrthogonalGolubKahan(GolubKahan, OrthogonalRecurrence):
    """Reorthogonalises V only, which keeps B accurate."""


class Bidiagonal(Tridiagonal):
    """T = BᵀB, factored from B itself, with no subtraction to lose the small values."""

    def __init__(self, diagonal: np.ndarray, below: np.ndarray) -> None:
        super().__init__(diagonal[:-1] ** 2 + below**2, diagonal[1:] * below)
        self.diagonal, self.below = diagonal[:-1], below

    def factor(self, shift: float) -> Factor | None:
        if shift < 0:
            return super().factor(shift)
        pivots, share = [], 1.0
        for a, b in zip(self.diagonal.tolist(), self.below.tolist(), strict=True):
            rest = shift + a * a * share
            pivots.append(rest + b * b)
            if not pivots[-1] > 0:
                return None
            share = rest / pivots[-1]
        return Factor(np.array(pivots), self.betas[:-1] / pivots[:-1])

    def fit(self, multiplier: float) -> tuple[np.ndarray, float]:
        """The y that minimises ‖B y + e₁‖² + multiplier·‖y‖², and ‖B y + e₁‖."""
        y = -self.diagonal[0] * self.factor_near(multiplier).first_column()
        misfit = np.append(self.diagonal * y, 0.0) + np.append(1.0, self.below * y)
        return y, norm(misfit)
