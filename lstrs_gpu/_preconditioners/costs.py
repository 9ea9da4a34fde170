"""Counted work, in nanoseconds of a nominal CPU. No choice of method may depend on a clock."""

from __future__ import annotations

import numpy as np

from .._backends.backend import Backend
from .._backends.matrices.survey import Entries


def product(space: Backend, entries: Entries) -> float:
    return space.entry_cost * entries.streamed / space.ranks.count


def lanczos_step(space: Backend, entries: Entries) -> float:
    vectors = 2 * space.entry_cost * space.size / space.ranks.count
    return space.step_cost + vectors + product(space, entries)


def search_iteration(space: Backend, entries: Entries) -> float:
    return 2.5e5 + sweeps(space, 5, 50) + product(space, entries)


def sweeps(space: Backend, calls: float, words: float) -> float:
    """Sweeps that move so many words for each unknown."""
    return calls * space.step_cost + space.word_cost * words * space.size / space.ranks.count


def host_passes(entries: Entries, passes: float) -> float:
    """Passes of SciPy over the matrix."""
    return passes * (5e4 + 4 * entries.count)


def dense_factor(n: int) -> float:
    return 1e5 + 30.0 * n * n + n**3 / 60


def band_factor(n: int, width: int, entries: int) -> float:
    return 2e5 + 30.0 * entries + n * width * (10 + width / 40)


def band_solve(n: int, width: int) -> float:
    return n * (30 + 0.8 * width)


def ordering(entries: Entries) -> float:
    """Finding a sparse factor's ordering and its fill."""
    return host_passes(entries, 60)


def sparse_factor(counts: np.ndarray) -> float:
    """From the nonzeros in each column of the factor."""
    return 1e6 + 700.0 * counts.size + 80 * float(counts.sum()) + 0.5 * float(counts @ counts)


def sparse_solve(counts: np.ndarray) -> float:
    return 40.0 * counts.size + 4 * float(counts.sum())


def download(space: Backend) -> float:
    """Bringing a matrix to the host, beside the passes over it."""
    return 0.0 if space.on_host else 3e7
