"""Counted work, in nanoseconds of a nominal CPU, by which ``"auto"`` prices its choices.

No choice of method may depend on a clock. ``bench/run large --tables work`` prints these counts
beside the seconds that they stand for.
"""

from __future__ import annotations

import numpy as np

from .._backends.backend import Backend
from .._backends.matrices.statistics import Entries

#: Iterations that a search and its certificate take if all goes well: with an exact factor, with
#: multigrid, and with a factor of each rank's block.
FACTOR_ITERATIONS, MULTIGRID_ITERATIONS, BLOCK_ITERATIONS = 10, 40, 100
#: On a matrix that is unlike a mesh's Laplacian, multigrid takes so many times the work.
UNLIKE_A_LAPLACIAN = 2.0
#: The set-ups of a solve, on average. Inside the region one is enough, but μ may move.
SET_UPS = 1.5
#: Jacobi takes at least this many times the steps that the spread of the diagonal would allow,
#: and at least so many iterations.
JACOBI_SHORTFALL = 4.0
JACOBI_ITERATIONS = 20
#: For each unknown, about the least that a solve with a sparse factor costs.
LEAST_SPARSE_SOLVE = 150.0

# An entry of a CSR matrix, with its index, beside a number that a stencil's product reads.
_CSR_ENTRY = 1.5
# The entries that an algebraic cycle reads on all its levels, for each of A's.
_CYCLE_READS = 10.0
# For a byte that crosses the bus between a device and the host's ordinary memory.
_BUS_BYTE = 0.19


def product(space: Backend, entries: Entries | None) -> float:
    """A function's cost is unknown. It is taken to be that of the rest of a search's iteration."""
    if entries is None:
        return search_iteration(space, 0.0)
    read = _CSR_ENTRY * entries.count
    if entries.streamed != entries.count:
        # A CPU also pays for the arithmetic with entries that it need not read.
        read = entries.streamed + entries.count / 8 * (space.on_host and not entries.is_dense)
    return space.entry_cost * read / space.ranks.count


def normal_product(space: Backend, rows: int, stored: float = 0.0) -> float:
    """Products with K and Kᵀ, as for a sparse K with short rows, or with so many ``stored``."""
    entries = max(10.0 * max(rows, space.size) / space.ranks.count, 2 * stored)
    return 4 * space.step_cost + _CSR_ENTRY * space.entry_cost * entries


def lanczos_step(space: Backend, product: float) -> float:
    """A device works while the host queues the next steps, so the slower of the two counts."""
    work = space.unknown_cost * space.size / space.ranks.count + product
    return space.step_cost + work if space.on_host else max(space.step_cost, work)


def search_iteration(space: Backend, product: float) -> float:
    return 2e5 + sweeps(space, 5, 65) + product


def sweeps(space: Backend, calls: float, words: float) -> float:
    """Sweeps that move so many words for each unknown."""
    return calls * space.step_cost + space.word_cost * words * space.size / space.ranks.count


def diagonal(space: Backend, entries: Entries) -> float:
    """Finding the diagonal and its spread."""
    return 5e4 + sweeps(space, 15, 40) + 2 * product(space, entries)


def download(space: Backend, entries: Entries) -> float:
    """Making the host's copy of the matrix. A stencil has to be assembled."""
    each = 8.0 if entries.stencil is None else 50.0
    each += 0.0 if space.on_host else 12 * _BUS_BYTE
    work = each * entries.count
    return (2e5 if space.on_host else 3e7) + work / space.ranks.count


def round_trip(space: Backend) -> float:
    """Taking a vector to the host and back."""
    return 0.0 if space.on_host else 5e4 + 16 * _BUS_BYTE * space.size / space.ranks.count


def geometric_set_up(space: Backend, lattices: int) -> float:
    return lattices * 1e7 + sweeps(space, 100 * lattices, 60)


def geometric_cycle(space: Backend, dimensions: int, lattices: int) -> float:
    return lattices * 5e5 + sweeps(space, 30 * lattices, 8 * dimensions**2)


def node_search(n: float, entries: float) -> float:
    """Finding, on the host, which unknowns belong together."""
    return 5e6 + 140.0 * n + 5.0 * entries


def algebraic_set_up(space: Backend, entries: float) -> float:
    """One hierarchy, made on the host and then sent to the device."""
    upload = 0.0 if space.on_host else 45 * _BUS_BYTE * entries
    return 1e7 + 900.0 * space.size / space.ranks.count + 200.0 * entries + upload


def sparse_square(terms: float) -> float:
    """Forming CᵀC on the host, from so many products of two entries."""
    return 10.0 * terms


def algebraic_cycle(space: Backend, entries: float) -> float:
    return 2e5 + sweeps(space, 60, 40) + _CSR_ENTRY * space.entry_cost * _CYCLE_READS * entries


def learning_step(space: Backend, entries: float) -> float:
    """What LOBPCG does on the host beside each cycle."""
    return round_trip(space) + 60.0 * space.size / space.ranks.count + 1.0 * entries


def dense_factor(n: int) -> float:
    return 1e5 + 30.0 * n * n + n**3 / 60


def band_ordering(n: float, entries: float) -> float:
    return 3e5 + 30.0 * n + 20.0 * entries


def band_factor(n: float, width: int, entries: float) -> float:
    return 3e5 + 30.0 * entries + n * width * (10 + width / 25)


def band_solve(n: float, width: int) -> float:
    return n * (30 + 0.8 * width)


def ordering(n: float, entries: float, with_cholmod: bool) -> float:
    """Finding a sparse factor's ordering and its fill."""
    return 1e6 + (900.0 * n + 35.0 * entries if with_cholmod else 2000.0 * n + 60.0 * entries)


def fill_in(n: int, front: float, tangle: float, with_cholmod: bool) -> float:
    """What the ordering takes beyond a mesh's, where elimination by levels has this longest column.

    A graph that is random, near each node or as a whole, fills in so fast that minimum degree pays
    for that length at every step. ``tangle`` shows the first, and the length itself the second.
    """
    share = min(max(tangle, (2 * front / n) ** 2), 1.0)
    return (3.0 if with_cholmod else 60.0) * share * n * front


def superlu_factor(counts: np.ndarray, entries: int) -> float:
    """``counts`` are the nonzeros in each column of the factor."""
    fill, flops = float(counts.sum()), float(np.sum(counts * counts))
    return 1e6 + 700.0 * counts.size + 40.0 * entries + 50 * fill + 0.3 * flops


def superlu_solve(counts: np.ndarray) -> float:
    return 40.0 * counts.size + 3 * float(counts.sum())


def cholmod_factor(counts: np.ndarray, entries: int) -> float:
    fill, flops = float(counts.sum()), float(np.sum(counts * counts))
    return 5e5 + 400.0 * counts.size + 70.0 * entries + 12 * fill + 0.05 * flops


def cholmod_solve(counts: np.ndarray) -> float:
    return 5e4 + 170.0 * counts.size + 1.15 * float(counts.sum())
