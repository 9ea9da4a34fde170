"""Golub-Kahan bidiagonalisation K V = U B: Lanczos on KᵀK, with nothing squared."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._backends.krylov.recurrence import PlainRecurrence
from .._backends.krylov.watch import Watch
from .._backends.vectors.space import Array, Scalar
from .._operators.rectangular import NormalOperator
from .._projected.bidiagonal import Bidiagonal
from .lanczos import OrthogonalRecurrence

# In ε‖K‖.
_BREAKDOWN = 0.01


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
        self.left = self._kept_left = self._first_left = left

    def belongs_to(self, operator: NormalOperator, left: Array) -> bool:
        """Whether it has taken steps with this very K, from this very b."""
        return operator is self.operator and left is self._first_left and bool(self.alphas)

    def _rewind(self) -> None:
        super()._rewind()
        self.left = self._kept_left

    def _step(self, last: Scalar) -> Sequence[Scalar]:
        """Takes aⱼ, and gives bⱼ twice and aⱼ₊₁."""
        operator, range_, lent = self.operator, self.operator.pair.range, self.operator.lends
        u, (b,) = range_.sub_scaled(operator.forward(self.current), last, self.left, (), lent)
        self.left = range_.divide(u, b)
        w, (a,) = self.space.sub_scaled(operator.adjoint(self.left), b, self.current, (), lent)
        self.current, a = self._normalise(w, a)
        return b, b, a

    def _carried(self, step: int) -> float:
        return self.diagonal[step]

    def _keep(self) -> None:
        super()._keep()
        self._kept_left = self.left

    def _should_pause(self, last: float, found: Sequence[float], watch: Watch) -> bool:
        b, _, a = found
        near_breakdown = not min(a, b) > math.sqrt(self.space.eps) * self.diagonal[0]
        return near_breakdown or watch.ends_at(last * last + b * b, a * b)

    def _record(self, rows: np.ndarray) -> None:
        for b, _, a in rows.tolist():
            self.alphas.append(self.diagonal[-1] * self.diagonal[-1] + b * b)
            self.betas.append(a * b)
            self.diagonal.append(a)
            self.below.append(b)

    def has_ended(self, step: int, norm: float) -> bool:
        # Their product may be far below ε‖K‖² while each still holds all its digits.
        smaller = min(self.diagonal[step + 1], self.below[step])
        return smaller <= _BREAKDOWN * self.space.eps * math.sqrt(norm)

    def matrix(self, unit: float) -> Bidiagonal:
        steps, root = len(self.alphas), unit**0.5
        return Bidiagonal(
            np.array(self.diagonal[: steps + 1]) / root, np.array(self.below[:steps]) / root
        )


class OrthogonalGolubKahan(GolubKahan, OrthogonalRecurrence):
    """Reorthogonalises V only, which keeps B accurate."""
