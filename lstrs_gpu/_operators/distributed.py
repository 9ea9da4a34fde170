"""Splitting A across ranks: each keeps its diagonal block, and a halo for the rest."""

from __future__ import annotations

import dataclasses
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import libraries
from .._backends.backend import Backend
from .._backends.matrices import csr
from .._backends.matrices.operator import Operator
from .._backends.matrices.statistics import MatrixStatistics
from .._backends.matrices.stencil_form import StencilForm, flat_indices, landing
from .._backends.placement import make_ranks
from .._backends.system.ranks import Ranks
from .._backends.vectors.space import Array
from . import adapters, explicit, row_sums, sparse
from .stencil import Stencil, coefficients_of, form_of
from .stencil_forms import describe, stencil_statistics


def is_pylops_array(value: Any) -> bool:
    library = sys.modules.get("pylops_mpi")
    return library is not None and isinstance(value, library.DistributedArray)


def ranks_of(comm: Any, vector: Any = None) -> Ranks:
    if comm is None and is_pylops_array(vector):
        comm = vector.base_comm
    return make_ranks(comm)


def require_agreement(ranks: Ranks, name: str, value: Any) -> None:
    views = ranks.gather(value)
    if any(view != views[0] for view in views):
        raise ValueError(f"{name} must be the same on every rank")


def local_part(vector: Any) -> tuple[Any, Callable[[Array], Any]]:
    """A pylops-mpi array's local slice, and a function that wraps such a slice again."""
    if not is_pylops_array(vector):
        return vector, lambda x: x
    # Of an array that every rank holds whole, rank 0 owns all entries and the others none.
    comm, scattered = vector.base_comm, vector.partition.name == "SCATTER"
    names = ("global_shape", "base_comm", "partition", "axis", "local_shapes", "mask", "engine")
    layout = {name: getattr(vector, name) for name in names}

    def wrap(x: Array) -> Any:
        array = type(vector)(dtype=x.dtype, **layout)
        array.local_array[...] = (x if scattered else comm.bcast(x)).reshape(array.local_shape)
        return array

    return local_slice(vector), wrap


def local_slice(vector: Any) -> Array:
    owned = vector.partition.name == "SCATTER" or vector.base_comm.Get_rank() == 0
    return vector.local_array if owned else vector.local_array[:0]


def is_pylops_operator(value: Any) -> bool:
    library = sys.modules.get("pylops_mpi")
    return library is not None and isinstance(value, library.MPILinearOperator)


def unwrap(A: Any, g: Any) -> tuple[Any, Any, Callable[[Array], Any]]:
    """pylops-mpi's operators and arrays as a function on local slices, and a slice."""
    local, wrap = local_part(g)
    if not is_pylops_operator(A):
        return A, local, wrap
    if local is g:
        raise TypeError("with a pylops-mpi operator, g must be a DistributedArray")
    return (lambda v: local_slice(A.matvec(wrap(v)))), local, wrap


def slice_starts(space: Backend) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(space.ranks.gather(space.n))])


def bind(A: Any, shape: tuple[int, ...], space: Backend, room: float, name: str = "A") -> Operator:
    """``shape`` is that of this rank's g."""
    if space.size == 0:
        raise ValueError("g is empty")
    kinds = (isinstance(A, Stencil), sparse.is_sparse(A) or adapters.is_dense(A))
    require_agreement(space.ranks, f"the kind of {name}", kinds)
    if isinstance(A, Stencil):
        return _bind_stencil(A, shape, space, room, name)
    adapters.require_vector("g", shape)
    if not any(kinds):
        return adapters.bind(A, space, room, name)
    rows = scipy.sparse.csr_array(libraries.to_host(A)) if adapters.is_dense(A) else A
    return _bind_rows(rows, space, room, name)


def _bind_stencil(
    stencil: Stencil, shape: tuple[int, ...], space: Backend, room: float, name: str
) -> Operator:
    grid, plane, starts = stencil.grid, math.prod(stencil.grid[1:]), slice_starts(space)
    own = coefficients_of(stencil)
    constant = own.diagonal if isinstance(own.diagonal, float) else None
    description = (grid, stencil.boundary, stencil.weights.tolist(), constant, own.statistics)
    require_agreement(space.ranks, "the Stencil", description)
    if space.n % plane or space.size != stencil.shape[0] or shape[1:] not in ((), grid[1:]):
        raise ValueError(
            f"g has shape {shape} here and {space.size} entries in all, but its slices must be "
            f"whole slabs of the grid {grid}, split along the first axis"
        )
    first = int(starts[space.ranks.rank])
    whole = form_of(stencil, space, slice(first, first + space.n))
    statistics = stencil_statistics(stencil, whole, space)
    explicit.require_sound(statistics, space, name=name)
    slab = dataclasses.replace(
        whole,
        grid=(space.n // plane, *grid[1:]),
        boundaries=("dirichlet", *whole.boundaries[1:]),
        couplings=tuple(pair for pair in whole.couplings if pair[0][0] < space.n // plane),
    )
    outside = _slab_coupling(stencil, whole, first // plane, space.n // plane)
    halo = space.ranks.halo(space, starts, *outside)
    operator = space.ranks.joined(space.stencil_operator(slab, statistics, room), halo, statistics)
    describe(operator, stencil, whole, first // plane)
    operator.entries = row_sums.with_halo(operator.entries, space, starts, outside, slab)
    return operator


def _slab_coupling(
    stencil: Stencil, form: StencilForm, first: int, planes: int
) -> tuple[np.ndarray, ...]:
    """Local rows, global columns and weights of the taps that leave the slab."""
    across = dataclasses.replace(form, grid=form.grid[1:], boundaries=form.boundaries[1:])
    pieces = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
    taps: list[tuple[Any, Any]] = list(form.taps)
    varying = coefficients_of(stencil).varying
    for shift, values in varying.values.items() if varying else ():
        taps += [(shift, values), (tuple(-step for step in shift), values)]
    for (step, *rest), weight in taps:
        for plane in (
            range(max(planes - step, 0), planes) if step > 0 else range(min(-step, planes))
        ):
            source = landing(first + plane + step, form.grid[0], form.boundaries[0])
            if source is None:
                continue
            shift = tuple(rest)
            for written, read in across.boxes(shift) if shift else [((), ())]:
                rows = plane * across.n + flat_indices(written, across.grid)
                columns = source * across.n + flat_indices(read, across.grid)
                if isinstance(weight, float):
                    values = np.full(rows.size, weight)
                else:
                    # A coupling is stored at the point that it leads forwards from.
                    at, box = (first + plane, written) if step > 0 else (source, read)
                    values = libraries.to_host(weight[at, ...])[box].ravel()
                pieces.append((rows, columns, values))
    return tuple(map(np.concatenate, zip(*pieces, strict=True)))


def _bind_rows(given: Any, space: Backend, room: float, name: str) -> Operator:
    ranks, starts = space.ranks, slice_starts(space)
    if tuple(given.shape) != (space.n, space.size):
        raise ValueError(
            f"{name} must hold this rank's rows, of shape ({space.n}, {space.size}) to match g, "
            f"not {tuple(given.shape)}"
        )
    matrix, first = csr.canonical(sparse.host_csr(name, given, space)), int(starts[ranks.rank])
    # Gershgorin's discs need whole rows; the diagonal block's statistics add the rest.
    with np.errstate(invalid="ignore", over="ignore"):
        sums = np.asarray(abs(matrix).sum(axis=1, dtype=np.float64))
        diagonal = matrix.diagonal(first) if space.n else np.empty(0)
        lower_bound = float((diagonal + np.abs(diagonal) - sums).min(initial=math.inf))
    block, entries = split_rows(matrix, first, space.n)
    block, inner = space.with_statistics(block)
    statistics = MatrixStatistics(
        ranks.smallest(lower_bound),
        ranks.largest(float(sums.max(initial=0))),
        ranks.largest(max(inner.largest_entry, float(np.abs(entries[2]).max(initial=0)))),
        ranks.smallest(inner.smallest_diagonal),
        ranks.largest(max(inner.asymmetry, _asymmetry_across(ranks, starts, entries))),
        smallest_row_sum=ranks.smallest(float(sums.min(initial=math.inf))),
    )
    if explicit.needs_averaging(statistics, space, given):
        own = matrix.tocoo()
        transpose = mirrored(ranks, starts, starts, (own.row, own.col.astype(np.int64), own.data))
        return _bind_rows((matrix + transpose) / 2, space, room, name)
    explicit.require_sound(statistics, space, given, name)
    operator = space.csr_operator(block, statistics, room)
    operator.held_bytes += block.data.nbytes + block.indices.nbytes + block.indptr.nbytes
    operator = ranks.joined(operator, ranks.halo(space, starts, *entries), statistics)
    of_block = explicit.sparse_entries(block, statistics, space)
    operator.entries = row_sums.with_halo(of_block, space, starts, entries)
    return operator


def split_rows(matrix: Any, first: int, width: int) -> tuple[Any, tuple[np.ndarray, ...]]:
    """The block of our own columns, and the rows, columns and values of the other entries."""
    outside = np.flatnonzero((matrix.indices < first) | (matrix.indices >= first + width))
    rows = np.searchsorted(matrix.indptr, outside, side="right") - 1
    entries = (rows, matrix.indices[outside].astype(np.int64), matrix.data[outside])
    return matrix[:, first : first + width], entries


def mirrored(
    ranks: Any, row_starts: np.ndarray, column_starts: np.ndarray, entries: tuple[np.ndarray, ...]
) -> Any:
    """This rank's rows of the transpose of the matrix that all ranks' entries make up."""
    rows, columns, values = entries
    owners = np.searchsorted(column_starts, columns, side="right") - 1
    parcels = []
    for rank in range(ranks.count):
        its = owners == rank
        their_rows = columns[its] - column_starts[rank]
        parcels.append((their_rows, rows[its] + row_starts[ranks.rank], values[its]))
    rows, columns, values = (
        np.concatenate(ranks.exchange(list(field))) for field in zip(*parcels, strict=True)
    )
    shape = (np.diff(column_starts)[ranks.rank], row_starts[-1])
    return scipy.sparse.csr_array((values, (rows, columns)), shape=shape)


def _asymmetry_across(ranks: Any, starts: np.ndarray, entries: tuple[np.ndarray, ...]) -> float:
    mirror = mirrored(ranks, starts, starts, entries)
    own = scipy.sparse.csr_array((entries[2], entries[:2]), shape=mirror.shape)
    return float(np.abs((own - mirror).data).max(initial=0))
