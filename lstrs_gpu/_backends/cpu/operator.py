"""An operator whose Lanczos steps run in the fused kernels."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..krylov.recurrence import Recurrence, ScaledRecurrence, grouped_weights
from ..krylov.watch import Watch
from ..matrices.operator import Operator
from ..matrices.statistics import MatrixStatistics
from ..vectors.space import Array
from . import sweep_kernels, team
from .bands import Bands
from .lanes import LANE_BYTES
from .rows import Rows, Slices
from .space import CpuSpace, addresses
from .vector_kernels import address

# Above this size of a vector, fresh pages for a basis cost more than a second pass in cache.
_REPLAY_BYTES = 2 << 20
# So they do for shorter vectors, once the basis has grown to this size.
_BASIS_BYTES = 32 << 20
# The same holds for a sliced matrix that is no larger than this many vectors.
_LIGHT_VECTORS = 8
# What the steps of one wave may hold between them, and how many they may be.
_WAVE_BYTES = 4 << 20
_MAX_DEPTH = 8
# Waiting at a barrier costs about as much as this many entries take.
_ENTRIES_PER_BARRIER = 12_000
# Building a layout costs about what it saves in this many steps.
_STEPS_TO_REPAY = 48

Form = Bands | Rows | Slices


class Sweeper:
    """Runs the kernels on one matrix, and divides its tiles among the threads."""

    def __init__(self, space: CpuSpace, form: Form) -> None:
        self.space, self.form, self.scale = space, form, form.scale
        self.one_sweep = isinstance(form, Bands)
        tiles = -(-form.n // form.tile)
        self._edges = edges = np.minimum(np.arange(tiles + 1) * form.tile, form.n)
        if isinstance(form, Bands):
            self._work = edges * (2 + len(form.offsets) + 2 * form.streams) // 2
            farthest = max(form.span, int(abs(form.extra_rows - form.extra_columns).max(initial=0)))
            held = form.streams * space.vector_bytes + form.diagonal.nbytes
        elif isinstance(form, Slices):
            self._work = form.starts[-(-edges * space.itemsize // LANE_BYTES)] + 2 * edges
            farthest, held = (
                form.span,
                form.diagonal.nbytes + form.offsets.nbytes + form.values.nbytes,
            )
        else:
            self._work = form.starts[edges].astype(np.int64) + 2 * edges
            farthest, held = form.n, 0
        self._total = int(self._work[-1])
        self._lag = max(-(-farthest // form.tile), 1)
        wave_step = self._lag * form.tile * (3 * space.itemsize + held // max(form.n, 1))
        self._depth = min(_WAVE_BYTES // wave_step, _MAX_DEPTH)
        self._sums = np.empty((2, 2, tiles))
        self._bounds = {1: np.array([0, tiles], np.int64)}

    def run(self, kernel: Any, steps: int, *args: Any) -> Any:
        members = self._members(steps)
        if members not in self._bounds:
            shares = [self._total * member // members for member in range(members + 1)]
            self._bounds[members] = self._work.searchsorted(shares).astype(np.int64)
        return team.run(kernel, members, self.form, self._bounds[members], *args)

    def _members(self, steps: int) -> int:
        work = self._total
        return min(self.space.members(steps * work), max(work // _ENTRIES_PER_BARRIER, 1))

    def multiply(self, v: Array) -> Array:
        (out,) = self.space.allocate(1)
        self.run(sweep_kernels.product, 1, address(v), address(out))
        return out

    def sweep(self, vectors: list[Array], c: float, a: float, b: float) -> Any:
        kernel = sweep_kernels.bands_sweep if self.one_sweep else sweep_kernels.rows_sweep
        return self.run(kernel, 1, addresses(vectors), (c, a, b), self._sums)

    def lanczos(self, window: list[Array], state: tuple[Any, ...]) -> tuple[np.ndarray, float]:
        kernel = sweep_kernels.bands_lanczos if self.one_sweep else sweep_kernels.rows_lanczos
        scalars = np.empty((len(window) - 2, 2))
        steps, alpha = self.run(kernel, len(scalars), addresses(window), state, scalars, self._sums)
        return scalars[:steps], alpha

    def replay(
        self,
        window: list[Array],
        terms: np.ndarray,
        weights: Sequence[float],
        total: Array,
        halo: tuple[np.ndarray, list[np.ndarray]] | None = None,
    ) -> None:
        """``halo``: sorted rows, and what each step first takes off its oldest vector there."""
        steps, edge = len(terms), None
        if halo:
            rows = halo[0].astype(np.int64)
            edge = (rows.searchsorted(self._edges), rows, np.stack(halo[1]))
        # The waves of all members must fit down the vectors, or they only wait for each other.
        room = self._sums.shape[2] // (2 * self._lag * self._members(steps))
        depth = max(min(self._depth, room, steps), 1)
        table = np.ascontiguousarray(np.hstack([terms, grouped_weights(weights, 2)]))
        plan = (table, address(total), isinstance(self.form, Rows), edge)
        self.run(sweep_kernels.replay, steps, addresses(window), plan, self._lag, depth)


class FusedOperator(Operator):
    def __init__(
        self, space: CpuSpace, form: Form, statistics: MatrixStatistics, held: int, room: float
    ) -> None:
        self.sweeper = Sweeper(space, form)
        super().__init__(space, self.sweeper.multiply, statistics)
        self.held_bytes = held
        if self.sweeper.one_sweep:
            self.streamed = held // space.itemsize
        #: Whether the basis may lie in slabs, whose size no limit on memory has to allow for.
        self.recycles = room == math.inf
        #: Builds a faster layout, which only a long run repays.
        self.deferred: Callable[[], Form | None] | None = None
        light = isinstance(form, Slices) and held <= _LIGHT_VECTORS * space.vector_bytes
        cheap = self.sweeper.one_sweep or light
        self.prefers_replay = cheap and space.vector_bytes >= _REPLAY_BYTES
        if cheap:
            self.most_kept_steps = min(self.most_kept_steps, _BASIS_BYTES // space.vector_bytes)

    def sweeper_for(self, steps: int) -> Sweeper:
        """The layout in which to take this many more steps."""
        if self.deferred is not None and self.products + steps > _STEPS_TO_REPAY:
            form, self.deferred = self.deferred(), None
            if form is not None:
                self.sweeper = Sweeper(self.sweeper.space, form)
        return self.sweeper

    def recurrence(self, start: Callable[[], Array]) -> Recurrence:
        return FusedRecurrence(self, start)


class FusedRecurrence(ScaledRecurrence):
    operator: FusedOperator
    space: CpuSpace

    def __init__(self, operator: FusedOperator, start: Callable[[], Array]) -> None:
        super().__init__(operator, start, operator.sweeper.scale)
        #: Each layout used, with its first step. They round differently, so a replay keeps to them.
        self._layouts: list[tuple[int, Sweeper]] = []
        self._next_alpha = math.nan

    def _allocate(self, count: int) -> list[Array]:
        slab = self.space.allocate_slab() if self.operator.recycles else []
        return slab or self.space.allocate(count)

    def _steps(self, count: int, keep: bool, watch: Watch) -> None:
        sweeper, scale = self.operator.sweeper_for(count), self.scale
        if not self._layouts or sweeper is not self._layouts[-1][1]:
            self._layouts.append((len(self.alphas), sweeper))
            self._next_alpha = math.nan
        window, pause = self._window(count, keep), math.sqrt(self.space.eps) / 16
        fields = (watch.shift * scale, watch.carry * scale, watch.excess, watch.patience)
        state = (*self._last_lengths(), self._next_alpha, pause, fields)
        scalars, self._next_alpha = sweeper.lanczos(window, state)
        self._record(scalars)
        self._finish(window, len(scalars), keep)

    def _replay(self, first: int, weights: list[float], total: Array) -> Array:
        terms = self._coefficients(0)
        ends = [begin for begin, _ in self._layouts[1:]] + [len(terms)]
        for (_, sweeper), end in zip(self._layouts, ends, strict=True):
            if first < end:
                window = self._window(end - first, keep=False)
                sweeper.replay(window, terms[first:end], weights[first + 1 : end + 1], total)
                self._finish(window, end - first, keep=False)
                first = end
        return total
