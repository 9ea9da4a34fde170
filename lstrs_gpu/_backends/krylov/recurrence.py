"""The Lanczos three-term recurrence: the unit of work that a backend fuses."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ..._result import Halt, Status, Unrepeatable
from ..vectors.space import Array, Scalar, Space
from .watch import Watch, idle_watch

_STEPS_PER_CHECK = 32


class Multiplier(Protocol):
    space: Space
    products: int
    lends: bool
    symmetric: bool
    repeatable: bool

    def lend(self, v: Array) -> Array: ...


class Recurrence(ABC):
    """βⱼ vⱼ₊₁ = A vⱼ − αⱼ vⱼ − βⱼ₋₁ vⱼ₋₁, from the unit vector that ``start`` makes.

    A leading run of the vectors may be kept. ``combine`` makes the others again, with the
    same bits, in the storage of the two that the recurrence holds anyway.
    """

    #: Products that one step takes.
    step_cost = 1

    def __init__(self, operator: Multiplier, start: Callable[[], Array]) -> None:
        self.operator = operator
        self.space = operator.space
        self.start = start
        self.alphas: list[float] = []
        self.betas: list[float] = []
        #: vⱼ₋₁ᵀA vⱼ − βⱼ₋₁ for each step, where symmetry is in doubt.
        self.defects: list[float] = []
        self.kept: list[Array] = []
        self.previous, self.current = self.space.zeros(), start()

    def advance(self, count: int, keep: bool, watch: Watch | None = None) -> None:
        """Take up to ``count`` steps. Once ``keep`` has been false, it must stay so."""
        if keep and not self.kept:
            self.kept.append(self.current)
        if not keep and len(self.kept) == len(self.alphas) + 1:
            self._rewind()
        self._steps(count, keep, watch or idle_watch())

    def truncate(self, steps: int) -> None:
        """Forget the later steps. The recurrence cannot go on afterwards."""
        del self.alphas[steps:], self.betas[steps:], self.defects[steps:], self.kept[steps + 1 :]

    def has_ended(self, step: int, norm: float) -> bool:
        """Whether the Krylov space stopped growing at this step, for an A of this norm."""
        return self.betas[step] <= self.space.eps**1.5 * norm

    @property
    def replay_steps(self) -> int:
        """Steps that ``combine`` repeats."""
        steps = len(self.alphas)
        return 0 if len(self.kept) >= steps else steps - max(len(self.kept) - 1, 0)

    def combine(self, weights: Sequence[float]) -> Array:
        """Σ weights[j]·vⱼ as a new vector."""
        scaled = self._held_weights(weights)
        stored = min(len(self.kept), len(scaled))
        if stored == len(scaled):
            return self.space.combine(scaled, self.kept[:stored])
        self._rewind()
        known = max(len(self.kept), 1)
        total = self.space.combine(scaled[:known], self.kept or [self.current])
        scaled += [0.0] * (len(self.alphas) + 1 - len(scaled))
        return self._replay(known - 1, scaled, total)

    def _rewind(self) -> None:
        """Go back to the last kept vector, in storage that may be overwritten."""
        space, kept = self.space, self.kept
        self.previous = self.current = None
        self.current = space.copy(kept[-1]) if kept else self.start()
        self.previous = space.copy(kept[-2]) if len(kept) > 1 else space.zeros()

    def _held_weights(self, weights: Sequence[float]) -> list[float]:
        """The weights of the vectors as they are held, which need not have length 1."""
        return list(weights)

    @abstractmethod
    def _steps(self, count: int, keep: bool, watch: Watch) -> None:
        """Only steps whose scalars are on the host can heed the watch."""

    @abstractmethod
    def _replay(self, first: int, weights: list[float], total: Array) -> Array:
        """Repeat the steps from ``first`` on, adding weights[j] times each new vector j."""


class PlainRecurrence(Recurrence):
    """Sweeps around a product that we cannot see: the reference for the fused recurrences."""

    def _step(self, last: Scalar) -> Sequence[Scalar]:
        """Make the next vector. Takes β of the step before, and gives α, the defect and β."""
        space, operator, current = self.space, self.operator, self.current
        against = (current,) if operator.symmetric else (current, self.previous)
        w, found = space.sub_scaled(
            operator.lend(current), last, self.previous, against, operator.lends
        )
        w, (beta,) = space.sub_scaled(w, found[0], current)
        w, beta = self._normalise(w, beta)
        self.previous, self.current = current, w
        return found[0], found[-1], beta

    def _normalise(self, w: Array, length: Scalar) -> tuple[Array, Scalar]:
        return self.space.divide(w, length), length

    def _carried(self, step: int) -> float:
        """What ``_step`` takes at this step."""
        return self.betas[step - 1] if step else 0.0

    def _keep(self) -> None:
        self.kept.append(self.current)

    def _should_pause(self, last: float, found: Sequence[float], watch: Watch) -> bool:
        alpha, _, beta = found
        near_breakdown = not beta > math.sqrt(self.space.eps) * (abs(alpha) + last)
        return near_breakdown or watch.ends_at(alpha, beta)

    def _record(self, rows: np.ndarray) -> None:
        self.alphas += rows[:, 0].tolist()
        self.betas += rows[:, 2].tolist()
        if not self.operator.symmetric:
            self.defects += rows[:, 1].tolist()

    def _steps(self, count: int, keep: bool, watch: Watch) -> None:
        last, scalars, on_host = self._carried(len(self.alphas)), list[Scalar](), self.space.on_host
        for _ in range(count):
            found = self._step(last)
            scalars += found
            if keep:
                self._keep()
            if on_host and self._should_pause(last, found, watch):
                break
            last = found[2]
        self._record(self.space.fetch(scalars).reshape(-1, 3))

    def _replay(self, first: int, weights: list[float], total: Array) -> Array:
        """Take the steps again, scalars included, and see that they are the same steps.

        With the old scalars and a product that differs in one bit, the vectors would blow up.
        """
        space, last, steps = self.space, self._carried(first), len(self.alphas)
        for begin in range(first, steps, _STEPS_PER_CHECK):
            span, found = range(begin, min(begin + _STEPS_PER_CHECK, steps)), []
            for j in span:
                found.append(last := self._step(last)[2])
                total = space.axpy(weights[j + 1], self.current, total)
            repeated = space.fetch(found)
            if not np.isfinite(repeated).all():
                raise Halt(Status.NOT_FINITE)
            if repeated.tolist() != [self._carried(j + 1) for j in span]:
                self.operator.repeatable = False
                raise Unrepeatable
        return total


class ScaledRecurrence(Recurrence):
    """The base of the fused recurrences, which never spend a sweep on normalising.

    They work on s·A, with s a power of two, and hold uⱼ = ℓⱼ vⱼ with ℓⱼ = s·βⱼ₋₁:

        uⱼ₊₁ = (s/ℓⱼ) A uⱼ − (s·αⱼ/ℓⱼ) uⱼ − (ℓⱼ/ℓⱼ₋₁) uⱼ₋₁
    """

    def __init__(self, operator: Multiplier, start: Callable[[], Array], scale: float) -> None:
        super().__init__(operator, start)
        self.scale = scale
        #: Vectors that were allocated for the basis, and are not yet part of it.
        self._spare: list[Array] = []

    def _lengths(self) -> np.ndarray:
        """The norm with which each vector is held."""
        return np.array([1 / self.scale, *self.betas]) * self.scale

    def _held_weights(self, weights: Sequence[float]) -> list[float]:
        return (weights / self._lengths()[: len(weights)]).tolist()

    def _last_lengths(self) -> list[float]:
        """ℓⱼ₋₁ and ℓⱼ for the next step."""
        return ([1.0, 1.0] + [beta * self.scale for beta in self.betas[-2:]])[-2:]

    def _coefficients(self, first: int) -> np.ndarray:
        """One row for each step from ``first`` on: 1/ℓⱼ, s·αⱼ/ℓⱼ and ℓⱼ/ℓⱼ₋₁."""
        lengths = self._lengths()[:-1]
        before = np.concatenate([[1.0], lengths[:-1]])
        columns = [1 / lengths, np.array(self.alphas) * self.scale / lengths, lengths / before]
        return np.stack(columns, axis=1)[first:]

    def _window(self, count: int, keep: bool) -> list[Array]:
        """Vectors such that step j reads items j and j + 1, and writes item j + 2."""
        pair = [self.previous, self.current]
        if not keep:
            return (pair * (count // 2 + 2))[: count + 2]
        while len(self._spare) < count:
            self._spare += self._allocate(count - len(self._spare))
        return pair + self._spare[:count]

    def _finish(self, window: list[Array], steps: int, keep: bool) -> None:
        self.previous, self.current = window[steps : steps + 2]
        self.operator.products += steps
        if keep:
            self.kept += window[2 : steps + 2]
            del self._spare[:steps]

    def _record(self, scalars: np.ndarray) -> None:
        """Take rows of s·αⱼ and ℓⱼ₊₁."""
        self.alphas += (scalars[:, 0] / self.scale).tolist()
        self.betas += (scalars[:, 1] / self.scale).tolist()

    @abstractmethod
    def _allocate(self, count: int) -> list[Array]:
        """About this many new vectors, and at least one."""


def grouped_weights(weights: Sequence[float], size: int) -> np.ndarray:
    """For each replayed step, the weights of the last ``size`` vectors, its own included.

    Only one step in ``size`` has any, and the last, so the others need not touch the total.
    """
    steps, rest = len(weights), len(weights) % size
    grouped = np.zeros((steps, size))
    grouped[size - 1 : steps - rest : size] = np.reshape(weights[: steps - rest], (-1, size))
    if rest:
        grouped[-1, size - rest :] = weights[steps - rest :]
    return grouped
