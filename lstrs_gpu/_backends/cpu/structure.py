"""Choosing the layout in which a CSR matrix or a stencil is swept fastest."""

from __future__ import annotations

import math
from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np

from ..matrices.statistics import MatrixStatistics
from ..matrices.stencil_form import StencilForm, flat_indices
from ..vectors.space import Product
from . import csr_kernels, team
from .bands import Bands
from .jit import frozen
from .lanes import LANE_BYTES
from .operator import FusedOperator, Sweeper
from .rows import Rows, Slices
from .space import CpuSpace
from .vector_kernels import TILE

_ROWS_TILE = 512
_SAMPLED_ROWS = 256
_WIDEST_UNIFORM = 32
# Below this size a matrix sits in cache, and a new layout pays only in a long run.
_SMALLEST_EAGER = 50_000
# Extra entries are slow, so there may be one for every so many rows.
_ROWS_PER_EXTRA = 2
# Work space to build one extra entry of a stencil.
_BYTES_PER_EXTRA = 64
# How many times its natural size an entry may have that an extra entry cancels.
_MOST_CANCELLED = 64


def _rows_form(matrix: Any, scale: float) -> Rows:
    kind = np.promote_types(matrix.indptr.dtype, matrix.indices.dtype)
    starts, columns = (
        frozen(indices, kind).view(f"u{kind.itemsize}")
        for indices in (matrix.indptr, matrix.indices)
    )
    return Rows(matrix.shape[0], _ROWS_TILE, scale, starts, columns, frozen(matrix.data))


def csr_statistics(space: CpuSpace, matrix: Any) -> MatrixStatistics | None:
    """None if the entries are unsorted or repeated."""
    form, members = _rows_form(matrix, 1.0), space.members(4 * matrix.nnz)
    found, prints = np.empty((members, 6)), np.empty(members, np.uint64)
    team.run(csr_kernels.statistics, members, form, found, prints)
    bounds, row_sums, entries, diagonals, least_sums, disorder = found.T.tolist()
    if any(disorder):
        return None
    # Mirrored entries with equal bits cancel, which spares the search for each mirror image.
    asymmetry = _asymmetry(form, members) if sum(prints.tolist()) % 2**64 else 0.0
    return MatrixStatistics(
        min(bounds), max(row_sums), max(entries), min(diagonals), asymmetry, min(least_sums)
    )


def _asymmetry(form: Rows, members: int) -> float:
    found = np.zeros((2, members, 2))
    team.run(csr_kernels.compare_mirrors, members, form, 1, found[0])
    if found[0, :, 1].sum():
        team.run(csr_kernels.compare_mirrors, members, form, -1, found[1])
    return float(found[:, :, 0].max())


def csr_operator(
    space: CpuSpace, matrix: Any, statistics: MatrixStatistics, room: float
) -> FusedOperator:
    """``room`` is the work space, in bytes, that a faster layout may take."""
    rows = _rows_form(matrix, statistics.scale)
    if space.n < _SMALLEST_EAGER:
        operator = FusedOperator(space, rows, statistics, 0, room)
        if room == math.inf:
            operator.deferred = partial(_faster_layout, space, rows, statistics, room)
        return operator
    form = _faster_layout(space, rows, statistics, room)
    if isinstance(form, Bands):
        return FusedOperator(space, form, statistics, _held(form) + form.diagonal.nbytes, room)
    held = sum(array.nbytes for array in form[4:]) if form else 0
    return FusedOperator(space, form or rows, statistics, held, room)


def factored_operator(
    space: CpuSpace, given: Any, factors: np.ndarray, statistics: MatrixStatistics, room: float
) -> FusedOperator | None:
    """D A D for a CSR matrix or a ``StencilForm`` A, if the bands off A's diagonal are constant.

    A sweep then reads D, in place of all the bands of D A D. ``statistics`` are those of D A D.
    """
    largest = space.largest_entry(factors)
    if space.n < _SMALLEST_EAGER or not space.tiny**0.25 < largest < space.huge**0.25:
        return None
    form = None
    if isinstance(given, StencilForm):
        form = None if given.couplings else _stencil_bands(space, given, statistics.scale, room)
    elif _is_mirrored(space, statistics):
        rows = _rows_form(given, statistics.scale)
        if all(value is not None for offset, value in _sampled_bands(rows).items() if offset):
            form = _banded(space, rows, room)
    if form is None:
        return None
    # Where a band crosses an edge of the grid, an extra entry cancels it only to its rounding.
    # That must stay small beside the norm of D A D, and beside the row's true entries.
    at_rows, at_columns = factors[form.extra_rows], factors[form.extra_columns]
    values = form.values * (at_rows * at_columns)
    if (abs(values) > _MOST_CANCELLED).any() or (abs(at_columns / at_rows) > _MOST_CANCELLED).any():
        return None
    form = form._replace(factors=frozen(factors), values=frozen(values))
    return FusedOperator(space, form, statistics, _held(form) + form.diagonal.nbytes, room)


def _is_mirrored(space: CpuSpace, statistics: MatrixStatistics) -> bool:
    """Bands keep one triangle, so the other must not differ by more than a rounding or two."""
    return statistics.asymmetry <= 2 * space.eps * statistics.largest_entry


def _faster_layout(
    space: CpuSpace, rows: Rows, statistics: MatrixStatistics, room: float
) -> Bands | Slices | None:
    bands = _banded(space, rows, room) if _is_mirrored(space, statistics) else None
    return bands or _sliced(space, rows, room)


def _sliced(space: CpuSpace, rows: Rows, room: float) -> Slices | None:
    """None unless the layout moves clearly fewer bytes than CSR does."""
    if room < space.vector_bytes:
        return None
    count, members = LANE_BYTES // space.itemsize, space.members(4 * rows.values.size)
    starts, found = np.zeros(-(-rows.n // count) + 1, np.int64), np.empty((members, 3))
    team.run(csr_kernels.measure_slices, members, rows, starts[1:], found)
    # Padding that the diagonal has to cancel adds rounding, so only a little is allowed.
    short = starts.max() <= _WIDEST_UNIFORM * count
    np.cumsum(starts, out=starts)
    span, low, high = int(found[:, 0].max()), float(found[:, 1].min()), float(found[:, 2].max())
    index = np.dtype(np.int16 if span + count < 2**15 else np.int32)
    size, uniform = int(starts[-1]), low == high and short
    needed = (
        space.vector_bytes
        + starts.nbytes
        + size * (index.itemsize + space.itemsize * (not uniform))
    )
    as_csr = sum(array.nbytes for array in rows[3:])
    # In cache the bytes hardly count, and rows side by side still save the branches.
    limit = as_csr * (0.9 if space.n >= _SMALLEST_EAGER else 1.2)
    if not 0 < span < 2**30 or needed > min(room, limit):
        return None
    values = np.full(1, low, space.precision) if uniform else np.empty(size, space.precision)
    parts = (np.empty(rows.n, space.precision), starts, np.empty(size, index), values)
    slices = Slices(rows.n, TILE, rows.scale, span, *parts)
    team.run(csr_kernels.fill_slices, members, rows, slices)
    return slices


def _held(form: Bands) -> int:
    extras = (form.extra_rows, form.extra_columns, form.values)
    return form.streams * form.n * form.values.itemsize + sum(array.nbytes for array in extras)


def _sampled_bands(rows: Rows) -> dict[int, float | None]:
    """The offsets ≥ 0 that most rows have, each with its usual value if it has one."""
    # Golden-ratio steps fall in step with no grid.
    sample = (np.arange(1, _SAMPLED_ROWS + 1) * 0.6180339887498949 % 1 * rows.n).astype(np.int64)
    firsts = rows.starts[sample].astype(np.int64)
    lengths = rows.starts[sample + 1].astype(np.int64) - firsts
    at = np.arange(lengths.sum()) + np.repeat(firsts - (np.cumsum(lengths) - lengths), lengths)
    offsets, values = (
        rows.columns[at].astype(np.int64) - np.repeat(sample, lengths),
        rows.values[at],
    )
    distinct, counts = np.unique(offsets[offsets >= 0], return_counts=True)
    common = counts >= _SAMPLED_ROWS // 3
    if counts[~common].sum() > _SAMPLED_ROWS // (2 * _ROWS_PER_EXTRA):
        return {}
    bands: dict[int, float | None] = {0: 0.0}
    for offset in distinct[common].tolist():
        seen, times = np.unique(values[offsets == offset], return_counts=True)
        bands[offset] = float(seen[times.argmax()]) if times.max() > 0.92 * _SAMPLED_ROWS else None
    return bands


def _banded(space: CpuSpace, rows: Rows, room: float) -> Bands | None:
    bands, n = _sampled_bands(rows), rows.n
    varying_offsets = sorted(offset for offset, value in bands.items() if value is None)
    members = space.members(4 * rows.values.size)
    capacity = n // _ROWS_PER_EXTRA
    needed = len(varying_offsets) * space.vector_bytes + 2 * capacity * (16 + space.itemsize)
    if not bands or needed > room:
        return None
    offsets = sorted({sign * offset for offset in bands for sign in (1, -1)})
    slots = [
        -1
        if bands[abs(offset)] is not None
        else -2
        if offset < 0
        else varying_offsets.index(offset)
        for offset in offsets
    ]
    constants = [bands[abs(offset)] or 0.0 for offset in offsets]
    layout = (np.array(offsets, np.int64), np.array(constants), np.array(slots, np.int64))
    varying = np.empty((len(varying_offsets), n), space.precision)
    counts = np.zeros(members, np.int64)
    # Whether the layout is taken must not depend on how the rows fall to the threads.
    for team_size in (members, 1):
        shape = (team_size, capacity // team_size)
        extras = tuple(np.empty(shape, kind) for kind in (np.int64, np.int64, space.precision))
        counts[:] = 0
        team.run(csr_kernels.split_bands, team_size, rows, layout, varying, extras, counts)
        if counts.sum() > capacity:
            return None
        if counts.max() <= shape[1]:
            break
    entries = [np.concatenate([row[:c] for row, c in zip(a, counts, strict=False)]) for a in extras]
    centre = bands.pop(0)
    skip = int(centre is None)
    varying[skip:] *= rows.scale
    return _assemble(
        space,
        rows.scale,
        (centre or 0.0, varying[0] if skip else None),
        {offset: value for offset, value in bands.items() if value is not None},
        (varying_offsets[skip:], varying[skip:]),
        entries,
    )


def stencil_operator(
    space: CpuSpace, stencil: StencilForm, statistics: MatrixStatistics, room: float
) -> FusedOperator | None:
    form = _stencil_bands(space, stencil, statistics.scale, room)
    return None if form is None else FusedOperator(space, form, statistics, _held(form), room)


def _stencil_bands(
    space: CpuSpace, stencil: StencilForm, scale: float, room: float
) -> Bands | None:
    """Each tap is a band of the flat vector, mended where it crosses an edge of the grid.

    None if the grid is so thin that the mending would not fit in ``room``.
    """
    n, grid = stencil.n, stencil.grid
    crossings = sum(
        n - math.prod(max(extent - abs(step), 0) for extent, step in zip(grid, shift, strict=True))
        for shift, _ in (*stencil.taps, *stencil.couplings)
    )
    needed = crossings * _BYTES_PER_EXTRA + len(stencil.couplings) * space.vector_bytes
    if needed > room or crossings > 2 * n:
        return None
    bands: dict[int, float] = defaultdict(float)
    pieces: list[Any] = [(np.empty(0, np.int64), np.empty(0, np.int64), 0.0)]
    for shift, weight in stencil.taps:
        offset = stencil.flat_shift(shift)
        is_band = all(abs(step) < extent for step, extent in zip(shift, grid, strict=True))
        if is_band:
            bands[offset] += weight
            rows = _crossing_rows(grid, shift)
            rows = rows[(rows + offset >= 0) & (rows + offset < n)]
            pieces.append((rows, rows + offset, -weight))
        # The first box of a band is the one inside the grid, which the band covers.
        for written, read in list(stencil.boxes(shift))[is_band:]:
            pieces.append((flat_indices(written, grid), flat_indices(read, grid), weight))
    varying = np.empty((len(stencil.couplings), n), space.precision)
    for band, (shift, values) in zip(varying, stencil.couplings, strict=True):
        np.multiply(values, scale, out=band)
        band[_crossing_rows(grid, shift)] = 0
        for boxes in list(stencil.boxes(shift))[1:]:
            rows, columns = (flat_indices(box, grid) for box in boxes)
            pieces += [(rows, columns, values[rows]), (columns, rows, values[rows])]
    rows = np.concatenate([piece[0] for piece in pieces])
    order = np.argsort(rows, kind="stable")
    columns = np.concatenate([piece[1] for piece in pieces])[order]
    values = np.concatenate([np.broadcast_to(piece[2], piece[0].shape) for piece in pieces])[order]
    return _assemble(
        space,
        scale,
        (stencil.centre + bands.pop(0, 0.0), stencil.diagonal),
        {offset: weight for offset, weight in sorted(bands.items()) if offset > 0},
        ([stencil.flat_shift(shift) for shift, _ in stencil.couplings], varying),
        [rows[order], columns, values],
    )


def _crossing_rows(grid: tuple[int, ...], shift: tuple[int, ...]) -> np.ndarray:
    """The points from which a shift leaves the grid."""
    box, found = [slice(0, extent) for extent in grid], [np.empty(0, np.int64)]
    for axis, (extent, step) in enumerate(zip(grid, shift, strict=True)):
        if step:
            box[axis] = slice(extent - step, extent) if step > 0 else slice(0, -step)
            found.append(flat_indices(tuple(box), grid))
            box[axis] = slice(max(-step, 0), min(extent - step, extent))
    return np.concatenate(found)


def _assemble(
    space: CpuSpace,
    scale: float,
    diagonal: tuple[float, np.ndarray | None],
    constant: dict[int, float],
    varying: tuple[list[int], np.ndarray],
    extras: list[np.ndarray],
) -> Bands:
    n, real = space.n, space.precision
    rows, columns, values = extras
    firsts = np.arange(0, n, TILE)
    span = max([0, *constant, *varying[0]])
    reach = np.maximum(firsts - span, 0)
    np.minimum.at(reach, rows // TILE, columns)
    offsets = frozen(np.array(list(constant)), np.int64)
    weights = frozen(scale * np.array(list(constant.values())), real)
    # Each count has kernels of its own, so only the five-point and seven-point patterns get them.
    unrolled = len(constant) in (2, 3) and not varying[0]
    return Bands(
        n,
        TILE,
        scale,
        span,
        scale * diagonal[0],
        frozen(np.empty(0) if diagonal[1] is None else diagonal[1], real),
        tuple(offsets.tolist()) if unrolled else offsets,
        tuple(weights) if unrolled else weights,
        frozen(np.array(varying[0]), np.int64) if varying[0] else None,
        frozen(varying[1], real) if varying[0] else None,
        None,
        frozen(np.searchsorted(rows, np.append(firsts, n)), np.int64),
        frozen(rows, np.int64),
        frozen(columns, np.int64),
        frozen(scale * values, real),
        frozen(reach, np.int64),
    )


def rectangular_product(space: CpuSpace, matrix: Any) -> Product:
    """``space`` is that of the result."""
    return Sweeper(space, _rows_form(matrix, 1.0)).multiply


def rescaled_values(space: CpuSpace, matrix: Any, factors: np.ndarray) -> np.ndarray:
    values, form = np.empty(matrix.data.size, space.precision), _rows_form(matrix, 1.0)
    team.run(csr_kernels.rescale, space.members(values.size), form, factors, values)
    return values
