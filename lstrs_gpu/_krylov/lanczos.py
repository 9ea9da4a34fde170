"""A growing Lanczos factorisation A V = V T + β v eₖᵀ, within a budget of memory."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends.krylov.recurrence import PlainRecurrence, Recurrence
from .._backends.krylov.short_recurrence import ShortRecurrence
from .._backends.krylov.watch import Watch
from .._backends.libraries import memory_errors
from .._backends.matrices.operator import Operator
from .._backends.vectors.space import Array, Scalar
from .._backends.vectors.workspace import Workspace
from .._projected.tridiagonal import Tridiagonal
from .._result import Halt, Status

Maker = Callable[[Any, Callable[[], Array]], Recurrence]

#: Up to so many unknowns, a fit's basis is kept orthogonal from the start.
LARGEST_SMALL_FIT = 4096
_LARGEST_ORTHOGONAL = 8192
_FRESH_BATCH = 64
_UNCANCELLED = 0.99
_NO_STEPS = np.empty((2, 0))
# By default the basis of an explicit matrix takes up to this many bytes, or if that is more, this
# many vectors for each entry in a row.
_ALWAYS_KEPT_BYTES, _KEPT_FOR_EACH_ENTRY = 256 << 20, 8


class OrthogonalRecurrence(PlainRecurrence):
    """Full reorthogonalisation, which ends within n steps however ill-conditioned A is."""

    def __init__(self, operator: Operator, start: Callable[[], Array]) -> None:
        super().__init__(operator, start)
        self.rows = self.space.zeros(self.space.size, self.space.n)
        self.rows[0, :] = self.current
        self.current = self.rows[0, :]

    def _normalise(self, w: Array, length: Scalar) -> tuple[Array, Scalar]:
        space, known = self.space, len(self.kept)
        rows = self.rows[:known, :]
        for _ in range(2):
            w, before = space.orthogonalise(w, rows)[0], length
            length = space.length(w)
            # A pass that cancelled nothing needs no second one. A device is not asked.
            if space.on_host and length > _UNCANCELLED * before:
                break
        w, beta = space.divide(w, length), length
        if known < space.size:
            self.rows[known, :] = w
            w = self.rows[known, :]
        return w, beta


class ShortOrthogonalRecurrence(ShortRecurrence, OrthogonalRecurrence):
    pass


class LanczosBasis:
    def __init__(
        self,
        operator: Operator,
        start: Callable[[], Array],
        workspace: Workspace,
        asymmetry: float,
        reused: bool = False,
        recurrences: tuple[Maker, Maker] | None = None,
    ) -> None:
        """``asymmetry`` is how much of it, relative to ‖A‖, counts as noise in the products.

        A basis that is ``reused`` for many solutions is kept even where one replay is faster.
        ``recurrences`` replaces the operator's own, without and with reorthogonalisation.
        """
        self.operator, self.space = operator, operator.space
        self._start, self._workspace, self._asymmetry = start, workspace, asymmetry
        self._thrifty = reused or workspace.is_explicit or operator.statistics is None
        orthogonal = ShortOrthogonalRecurrence if self.space.short_blas else OrthogonalRecurrence
        self._makers = recurrences or (type(operator).recurrence, orthogonal)
        self._booked = 0
        self._recurrence: Recurrence | None = None
        # Orthogonality saves products. It pays most on ill-posed problems, which converge in
        # few steps with it, and least where products are known to be cheap.
        small = self.space.size <= (
            LARGEST_SMALL_FIT if recurrences else 128 if operator.statistics else 512
        )
        if not (small and self.reorthogonalise()):
            self._begin(keep=self._thrifty or not operator.prefers_replay)

    def _begin(self, keep: bool, orthogonal: bool = False) -> None:
        self.release()
        self.orthogonal, self._keep = orthogonal, keep
        #: The rows α and β.
        self._scalars, self.steps = _NO_STEPS, 0
        #: T in the unit that was last asked for.
        self._matrix: tuple[float, Tridiagonal] | None = None
        #: Whether the Krylov space has stopped growing.
        self.exhausted = False
        self._recurrence = self._makers[orthogonal](self.operator, self._start)

    def release(self) -> None:
        self._recurrence = None
        self._book(-self._booked)

    def _book(self, vectors: int) -> None:
        self._booked += vectors
        self._workspace.take(vectors)

    def reorthogonalise(self) -> bool:
        """Start again with an orthogonal basis, if that is new and a whole one fits."""
        n, wanted = self.space.size, self.space.size - self._booked
        if (self._recurrence is not None and self.orthogonal) or n > _LARGEST_ORTHOGONAL:
            return False
        if self.space.ranks.count > 1 and n > 512:
            return False
        if wanted > 0 and self._workspace.available(wanted) < wanted:
            return False
        self._begin(keep=True, orthogonal=True)
        self._book(n)
        return True

    @property
    def recurrence(self) -> Recurrence:
        assert self._recurrence is not None
        return self._recurrence

    @property
    def alphas(self) -> np.ndarray:
        return self._scalars[0]

    @property
    def betas(self) -> np.ndarray:
        return self._scalars[1]

    @property
    def spans_everything(self) -> bool:
        return self.orthogonal and self.steps == self.space.size

    @property
    def lower_bound(self) -> float:
        """On A's eigenvalues. Only a basis of the whole space shows one."""
        if not self.spans_everything:
            return -math.inf
        unit = math.ldexp(1.0, math.frexp(self.operator.norm_seen)[1] - 1)
        return self.matrix(unit).lowest_value() * unit

    @property
    def replay_cost(self) -> int:
        """The products that ``combine`` takes."""
        return self.recurrence.replay_steps * self.recurrence.step_cost

    def matrix(self, unit: float) -> Tridiagonal:
        if self._matrix is None or self._matrix[0] != unit:
            scalars = self._scalars / unit
            self._matrix = unit, Tridiagonal(scalars[0], scalars[1])
        return self._matrix[1]

    def combine(self, weights: np.ndarray) -> Array:
        """V·weights. Trailing weights too small to matter cost nothing."""
        values = weights.tolist()
        negligible = 1e-3 * self.space.eps * max(map(abs, values))
        while len(values) > 1 and not abs(values[-1]) > negligible:
            values.pop()
        return self.recurrence.combine(values)

    def watch(self, shift: float, gap: float, unit: float, patience: int) -> Watch | None:
        """A watch for CG's residual at this shift to fall by the factor exp(gap).

        None on a device, whose steps cannot heed it.
        """
        if not self.space.on_host:
            return None
        carry = 0.0
        if self.steps:
            if (factor := self.matrix(unit).factor(shift / unit)) is None:
                return None
            beta = self.betas.item(-1)
            carry = beta * (beta / unit / factor.pivots.item(-1))
        return Watch(shift, carry, math.exp(min(gap, 700.0)), patience)

    def extend(self, count: int, products: int, watch: Watch | None = None) -> None:
        """Take up to ``count`` steps, so that they and ``combine`` fit in ``products``."""
        if self._has_lost_its_way() and products > 2 * self.space.size and self.reorthogonalise():
            count, watch = min(count, _FRESH_BATCH), None
        if self.orthogonal:
            count = min(count, self.space.size - self.steps)
        elif self._keep:
            # A batch is kept whole or not at all, so that free memory changes no bit of x.
            wanted = self.steps + count + 1 - self._booked
            fits = wanted <= 0 or self._workspace.available(wanted) == wanted
            short = self.steps + count <= self._steps_worth_keeping
            self._keep = fits and (self._thrifty or short)
        affordable = (products - self.replay_cost) // self.recurrence.step_cost
        count = min(count, affordable if self._keep else affordable // 2)
        if count < 1:
            raise Halt(Status.MAX_MATVECS)
        try:
            self.recurrence.advance(count, self._keep, watch)
        except memory_errors():
            if not self._keep or self.space.ranks.count > 1:
                raise
        else:
            if self._keep and not self.orthogonal:
                self._book(max(self.steps + count - self._booked, 0))
            self._inspect(can_spare_a_product=count + 1 < affordable // 2)
            return
        # Outside the handler, so that the traceback no longer holds the vectors.
        self.release()
        self.space.release_memory()
        self._begin(keep=False)
        self.extend(count, products - count)

    @property
    def _steps_worth_keeping(self) -> float:
        """A stored vector spares one product, but a fresh page costs as much as a light one."""
        operator, space = self.operator, self.space
        if operator.entries is None:
            return operator.most_kept_steps
        by_bytes = _ALWAYS_KEPT_BYTES * space.ranks.count / (space.size * space.itemsize)
        by_products = _KEPT_FOR_EACH_ENTRY * operator.entries.streamed / space.size
        return min(operator.most_kept_steps, max(by_bytes, by_products))

    def _has_lost_its_way(self) -> bool:
        """Whether the steps so far have cost more than a reorthogonalised run would."""
        n = self.space.size
        cheap_products = self.operator.statistics is not None or n > 2000
        return not self.orthogonal and self.steps > n * max(2, n // 100 if cheap_products else 0)

    def _inspect(self, can_spare_a_product: bool) -> None:
        """Take over the new steps, up to a breakdown or a fault."""
        recurrence, operator, old = self.recurrence, self.operator, self.steps
        seen, steps, fault = operator.norm_seen, old, None
        alphas, betas = recurrence.alphas[old:], recurrence.betas[old:]
        largest = max(seen, *map(math.hypot, alphas, betas))
        # Most batches are far from any breakdown, and need no look at each step.
        if math.isfinite(sum(alphas) + sum(betas)) and min(betas) > self.space.eps**0.5 * largest:
            seen, alphas, betas = largest, [], []
        for alpha, beta in zip(alphas, betas, strict=True):
            if not (size := math.hypot(alpha, beta)) <= seen:
                if not math.isfinite(size):
                    fault = Halt(Status.NOT_FINITE)
                    break
                seen = size
            steps += 1
            if recurrence.has_ended(steps - 1, seen):
                self.exhausted = True
                break
        operator.observe_norm(seen)
        if fault or self.exhausted:
            recurrence.truncate(steps)
        new = (recurrence.alphas[old:], recurrence.betas[old:])
        self._scalars = np.concatenate([self._scalars, new], axis=1)
        self.steps, self._matrix = old + len(new[0]), None
        if self.exhausted or self.spans_everything:
            self.exhausted, self.betas[-1] = True, 0.0
        if fault:
            raise fault
        if recurrence.defects and seen and not self._is_symmetric(old):
            # Rounding goes by all of ‖A‖, of which the start vector may have shown little.
            if can_spare_a_product:
                operator.power_step(self.space.random_direction(0, 1))
            if not self._is_symmetric(old):
                raise Halt(Status.NOT_SYMMETRIC)

    def _is_symmetric(self, first: int) -> bool:
        # Rounding alone keeps β·defect within a multiple of ε‖A‖² that grows with the steps.
        allowed = self._asymmetry + self.space.eps * (1000 + 10 * self.steps)
        recurrence, seen = self.recurrence, self.operator.norm_seen
        for j in range(max(first, 1), self.steps):
            defect = abs(recurrence.defects[j] / seen * recurrence.betas[j - 1])
            self.operator.observe_defect(defect)
            if defect > allowed * seen:
                return False
        return True
