"""A rank's own block, in whatever kernels suit it, plus a halo."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..krylov.recurrence import PlainRecurrence, Recurrence, ScaledRecurrence
from ..krylov.watch import Watch
from ..matrices.operator import Operator
from ..matrices.statistics import MatrixStatistics
from ..vectors.space import Array
from .halo import Halo

# Recorded halos are copied into one array for each call of the kernel, so a call stays short.
_STEPS_PER_REPLAY = 64


class DistributedOperator(Operator):
    def __init__(self, block: Operator, halo: Halo, statistics: MatrixStatistics) -> None:
        super().__init__(block.space, lambda v: halo.add_to(block.apply(v), v), statistics)
        self.halo, self.held_bytes = halo, block.held_bytes
        #: The CPU's or the GPU's, which offer the same ``sweep`` and ``replay``.
        self.sweeper: Any = getattr(block, "sweeper", None)
        # The ranks must reduce in step, so all take the same kind of sweep or none does.
        kind = None if self.sweeper is None else self.sweeper.one_sweep
        views = self.space.ranks.gather((kind, block.prefers_replay))
        if len({kind for kind, _ in views}) > 1:
            self.sweeper = None
        self.prefers_replay = self.sweeper is not None and any(prefers for _, prefers in views)
        # Without a limit on memory, each recurrence may spend one vector on past halos.
        room = self.space.n * getattr(block, "recycles", False)
        self.recorded_steps = int(self.space.ranks.smallest(room // max(halo.rows.size, 1)))

    def recurrence(self, start: Callable[[], Array]) -> Recurrence:
        if self.sweeper is None:
            return _GuardedRecurrence(self, start)
        return _HaloRecurrence(self, start, self.sweeper, self.halo)


class _GuardedRecurrence(PlainRecurrence):
    def _replay(self, first: int, weights: list[float], total: Array) -> Array:
        # A rank that ran out of memory says so here, before the others wait for its halo.
        self.space.ranks.total()
        return super()._replay(first, weights, total)


class _HaloRecurrence(ScaledRecurrence):
    """The fused sweeps on each rank: one exchange a step, and one or two reductions."""

    operator: DistributedOperator

    def __init__(
        self,
        operator: DistributedOperator,
        start: Callable[[], Array],
        sweeper: Any,
        halo: Halo,
    ) -> None:
        super().__init__(operator, start, sweeper.scale)
        self.sweeper, self.halo, self.ranks = sweeper, halo, self.space.ranks
        self.ranks.total()
        #: The halo's part of s·A times the current vector.
        self.inflow = self._inflow(self.current)
        #: Those of the first steps, whose replay then needs no message and can run in waves.
        self._injections: list[np.ndarray] = []
        self.next_alpha = 0.0
        if sweeper.one_sweep:
            self._measure(self.current, *sweeper.sweep([self.current] * 3, 0.0, 0.0, 0.0))

    def _allocate(self, count: int) -> list[Array]:
        vectors = self.sweeper.space.allocate(count)
        self.ranks.total()
        return vectors

    def _inflow(self, u: Array) -> np.ndarray:
        return self.halo.contribution(u) * self.scale

    def _measure(self, w: Array, square: float, energy: float) -> float:
        energy += float(np.sum(w[self.halo.own_rows] * self.inflow, dtype=np.float64))
        square, energy = self.ranks.total(square, energy)
        self.next_alpha = energy / square if square else 0.0
        return math.sqrt(square)

    def _injection(self, c: float, b: float) -> np.ndarray:
        """A sweep subtracts b·before, so the halo's part can ride in on that vector."""
        return self.inflow * (c / b)

    def _steps(self, count: int, keep: bool, watch: Watch) -> None:
        window, scalars = self._window(count, keep), list[tuple[float, float]]()
        last_length, length = self._last_lengths()
        while len(scalars) < count and (not scalars or length > math.sqrt(self.space.eps) / 16):
            before, _, out = vectors = window[len(scalars) : len(scalars) + 3]
            c, b, alpha = 1 / length, length / last_length, self.next_alpha
            saved, injection = before[self.halo.own_rows], self._injection(c, b)
            before[self.halo.own_rows] = saved - injection
            if len(self._injections) < self.operator.recorded_steps:
                self._injections.append(injection)
            sums = self.sweeper.sweep(vectors, c, alpha / length, b)
            if out is not before:
                before[self.halo.own_rows] = saved
            last_length = length
            if self.sweeper.one_sweep:
                self.inflow = self._inflow(out)
                length = self._measure(out, *sums)
            else:
                alpha = self.ranks.total(sums)[0] / length
                square = self.sweeper.sweep(vectors, 0.0, alpha / length, 0.0)
                self.inflow, length = self._inflow(out), math.sqrt(self.ranks.total(square)[0])
            scalars.append((alpha, length))
            if watch.ends_at(alpha / self.scale, length / self.scale):
                break
        self._record(np.array(scalars))
        self._finish(window, len(scalars), keep)

    def _replay(self, first: int, weights: list[float], total: Array) -> Array:
        terms, weights = self._coefficients(first), weights[first + 1 :]
        rows, j = self.halo.own_rows, 0
        self.ranks.total()
        while j < len(terms):
            known = self._injections[first + j : first + j + min(_STEPS_PER_REPLAY, len(terms) - j)]
            if not known:
                self.inflow = self._inflow(self.current)
                known = [self._injection(float(terms[j, 0]), float(terms[j, 2]))]
            window, steps = self._window(len(known), keep=False), slice(j, j + len(known))
            self.sweeper.replay(window, terms[steps], weights[steps], total, (rows, known))
            self._finish(window, len(known), keep=False)
            j = steps.stop
        self.ranks.total()
        self.inflow = self._inflow(self.current)
        return total
