"""Fused smoothing and transfers on a level of the geometric multigrid.

Grids have three axes here, and an axis that the real grid lacks has no faces.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..multigrid.grid import Grid
from ..multigrid.levels import GridLevel
from ..vectors.space import Array
from . import team
from .jit import frozen, helper, kernel
from .lanes import add, div, first_of, fma, load, mul, offset, pointer, splat, store, sub, width
from .space import CpuSpace
from .team import share
from .vector_kernels import TILE, address


class Cells(NamedTuple):
    shape: tuple[int, int, int]
    periodic: tuple[bool, bool, bool]
    #: 1 where the next level pairs cells, and otherwise 0.
    paired: tuple[int, int, int]
    z_faces: np.ndarray
    y_faces: np.ndarray
    x_faces: np.ndarray
    mass: np.ndarray


@helper
def _beside(x: Any, at: int, extent: int, stride: int, periodic: bool, nx: int) -> Any:
    """The lines before and after this one, each with its length, which is 0 beyond a wall."""
    before = offset(x, -stride if at > 0 else (extent - 1) * stride)
    after = offset(x, stride if at < extent - 1 else (1 - extent) * stride)
    return before, nx * (at > 0 or periodic), after, nx * (at < extent - 1 or periodic)


@helper
def _line(
    cells: Any, z: int, y: int, lo: int, hi: int, vectors: Any, weight: float, mode: int
) -> None:
    """On part of one line. Mode 0 relaxes from x = 0, 1 relaxes, and 2 writes the residual."""
    (nz, ny, nx), (b, x, out), line = cells.shape, vectors, z * cells.shape[1] + y
    b, x, mass = offset(b, line * nx), offset(x, line * nx), offset(first_of(cells.mass), line * nx)
    fx = offset(first_of(cells.x_faces), line * (nx + 1))
    fy = offset(first_of(cells.y_faces), (line + z) * nx)
    fz = offset(first_of(cells.z_faces), line * nx)
    south, south_end, north, north_end = _beside(x, y, ny, nx, cells.periodic[1], nx)
    below, below_end, above, above_end = _beside(x, z, nz, ny * nx, cells.periodic[0], nx)
    has_y, has_z, factor = cells.y_faces.size > 0, cells.z_faces.size > 0, splat(weight, b)
    for i in range(lo, hi, width(b)):
        one, other = load(fx, i, nx), load(offset(fx, 1), i, nx)
        total, sums = add(one, other), load(b, i, nx)
        if mode:
            sums = fma(one, load(x, i - 1, nx), fma(other, load(x, i + 1, nx), sums))
            if cells.periodic[2] and (i == 0 or i + width(b) >= nx):
                sums = fma(one, load(offset(x, nx - 1), i, 1), sums)
                sums = fma(other, load(x, i + 1 - nx, 1), sums)
        if has_y:
            one, other = load(fy, i, nx), load(offset(fy, nx), i, nx)
            total = add(total, add(one, other))
            if mode:
                sums = fma(
                    one, load(south, i, south_end), fma(other, load(north, i, north_end), sums)
                )
        if has_z:
            one, other = load(fz, i, nx), load(offset(fz, ny * nx), i, nx)
            total = add(total, add(one, other))
            if mode:
                sums = fma(
                    one, load(below, i, below_end), fma(other, load(above, i, above_end), sums)
                )
        diagonal = add(total, load(mass, i, nx))
        own = load(x, i, nx) if mode else splat(0.0, b)
        sums = sub(sums, mul(diagonal, own))
        store(out, i, hi, sums if mode == 2 else fma(factor, div(sums, add(diagonal, total)), own))


@kernel
def relax(
    cells: Any, at: Any, weight: float, mode: int, board: Any, member: int, members: int
) -> None:
    nz, ny, nx = cells.shape
    b, x, out = pointer(at[0], cells.mass), pointer(at[1], cells.mass), pointer(at[2], cells.mass)
    parts = (nx + TILE - 1) // TILE
    first, last = share(nz * ny * parts, member, members)
    for item in range(first, last):
        line, lo = item // parts, item % parts * TILE
        vectors = (b, x, offset(out, line * nx))
        _line(cells, line // ny, line % ny, lo, min(lo + TILE, nx), vectors, weight, mode)


@kernel
def transfer(
    cells: Any, at: Any, scratch: Any, mode: int, board: Any, member: int, members: int
) -> None:
    """Mode 2 sums the residual into the coarse vector, and any other adds that vector to x."""
    (nz, ny, nx), (pz, py, px) = cells.shape, cells.paired
    cz, cy, cx, parts = (nz + pz) >> pz, (ny + py) >> py, (nx + px) >> px, (nx + TILE - 1) // TILE
    b, x, rest = pointer(at[0], cells.mass), pointer(at[1], cells.mass), first_of(scratch[member])
    first, last = share(cz * cy * parts, member, members)
    for item in range(first, last):
        line, lo = item // parts, item % parts * TILE
        coarse = offset(pointer(at[2], cells.mass), line * cx + (lo >> px))
        count = min(TILE, nx - lo)
        for i in range((count + px) >> px if mode == 2 else 0):
            coarse[i] = 0
        for z in range(line // cy << pz, min(line // cy + 1 << pz, nz)):
            for y in range(line % cy << py, min(line % cy + 1 << py, ny)):
                if mode == 2:
                    _line(cells, z, y, lo, lo + count, (b, x, offset(rest, -lo)), 0.0, mode)
                    _gather(rest, coarse, count, px)
                else:
                    _spread(offset(x, (z * ny + y) * nx + lo), coarse, count, px)


@helper
def _gather(fine: Any, coarse: Any, count: int, paired: int) -> None:
    for i in range(count // 2 * paired):
        coarse[i] += fine[2 * i] + fine[2 * i + 1]
    for i in range(count // 2 * 2 * paired, count):
        coarse[i >> paired] += fine[i]


@helper
def _spread(fine: Any, coarse: Any, count: int, paired: int) -> None:
    for i in range(count // 2 * paired):
        value = coarse[i]
        fine[2 * i] += value
        fine[2 * i + 1] += value
    for i in range(count // 2 * 2 * paired, count):
        fine[i] += coarse[i >> paired]


class FusedGridLevel(GridLevel):
    space: CpuSpace

    def __init__(self, space: CpuSpace, grid: Grid, paired: tuple[bool, ...]) -> None:
        super().__init__(space, grid, paired)
        missing = 3 - len(paired)
        arrays = [np.empty(0)] * missing + [*grid.faces, grid.mass]
        self._cells = Cells(
            (1,) * missing + grid.shape,  # type: ignore[arg-type]
            (False,) * missing + grid.periodic,  # type: ignore[arg-type]
            (0,) * missing + tuple(map(int, paired)),  # type: ignore[arg-type]
            *(frozen(array, space.precision).ravel() for array in arrays),
        )
        self._members = space.members(4 * space.n)
        self._scratch = np.empty((self._members, TILE), space.precision)
        #: Relaxing writes here, and leaves its old x for the next time.
        self._spare: Array | None = None

    def relax(self, b: Array, x: Array | None, weight: float) -> Array:
        out = self.space.allocate(1)[0] if x is None or self._spare is None else self._spare
        at = (address(b), address(b if x is None else x), address(out))
        team.run(relax, self._members, self._cells, at, weight, int(x is not None))
        self._spare = self._spare if x is None else x
        return out

    def restrict(self, b: Array, x: Array) -> Array:
        coarse = np.empty(math.prod(self.coarse_shape), self.space.precision)
        self._transfer(b, x, coarse, 2)
        return coarse

    def prolong(self, x: Array, correction: Array) -> Array:
        self._transfer(x, x, correction, 0)
        return x

    def _transfer(self, b: Array, x: Array, coarse: Array, mode: int) -> None:
        at = (address(b), address(x), address(coarse))
        team.run(transfer, self._members, self._cells, at, self._scratch, mode)
