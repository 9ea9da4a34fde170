"""Counted work, in nanoseconds of a nominal CPU. No choice of method may depend on a clock."""

from __future__ import annotations

import numpy as np

from .._backends.backend import Backend
from .._backends.matrices.survey import Entries

#: Iterations that a search and its certificate usually take with an exact factor.
FACTOR_ITERATIONS = 12
# An entry of a CSR matrix, with its index, beside a number that a stencil's product reads.
_CSR_ENTRY = 1.5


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


def geometric_set_up(space: Backend, lattices: int) -> float:
    return lattices * 5e6 + sweeps(space, 100 * lattices, 60)


def geometric_cycle(space: Backend, dimensions: int, lattices: int) -> float:
    return lattices * 1e6 + sweeps(space, 30 * lattices, 25 + 8 * dimensions)


def algebraic_set_up(n: float, entries: float) -> float:
    """One hierarchy, on the host."""
    return 5e6 + 600.0 * n + 130.0 * entries


def algebraic_cycle(space: Backend, entries: float) -> float:
    """``entries`` are those that its products read, on all levels."""
    return sweeps(space, 60, 25) + _CSR_ENTRY * space.entry_cost * entries


def dense_factor(n: int) -> float:
    return 1e5 + 30.0 * n * n + n**3 / 60


def band_factor(n: int, width: int, entries: int) -> float:
    return 2e5 + 30.0 * entries + n * width * (10 + width / 40)


def band_solve(n: int, width: int) -> float:
    return n * (30 + 0.8 * width)


def ordering(n: int, entries: int, with_cholmod: bool) -> float:
    """Finding a sparse factor's ordering and its fill."""
    return 1e6 + (500.0 * n + 60.0 * entries if with_cholmod else 1000.0 * n + 150.0 * entries)


def superlu_factor(counts: np.ndarray, entries: int) -> float:
    """``counts`` are the nonzeros in each column of the factor."""
    fill, flops = float(counts.sum()), float(counts @ counts)
    return 1e6 + 700.0 * counts.size + 40.0 * entries + 50 * fill + 0.3 * flops


def superlu_solve(counts: np.ndarray) -> float:
    return 40.0 * counts.size + 3 * float(counts.sum())


def cholmod_factor(counts: np.ndarray, entries: int) -> float:
    fill, flops = float(counts.sum()), float(counts @ counts)
    return 5e5 + 400.0 * counts.size + 40.0 * entries + 12 * fill + 0.032 * flops


def cholmod_solve(counts: np.ndarray) -> float:
    return 5e4 + 170.0 * counts.size + 1.15 * float(counts.sum())


def round_trip(space: Backend) -> float:
    """Taking a vector to the host and back."""
    return 0.0 if space.on_host else 5e4 + 3.0 * space.size / space.ranks.count


def download(space: Backend) -> float:
    """Bringing a matrix to the host, beside the passes over it."""
    return 0.0 if space.on_host else 3e7
