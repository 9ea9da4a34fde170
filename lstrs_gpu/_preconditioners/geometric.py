"""Geometric multigrid for stencils, by pairing cells. docs/method.md describes it."""

from __future__ import annotations

import dataclasses
import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from .._backends import libraries
from .._backends.backend import Backend
from .._backends.matrices.sampling import spread_sample
from .._backends.multigrid.grid import Grid, along, pair_sums
from .._backends.multigrid.levels import HaloLevel, Level
from .._backends.vectors.space import Array, Product
from . import costs
from .cycle import cycle, v_cycle
from .inverse import Builder, Inverse
from .lattices import Lattices
from .pencil import Pencil

_COARSEST = 256
# Under MPI, a level of at most this many cells is copied to every rank.
_LARGEST_SHARED = 4096
# An axis is coarsened if its couplings are at least this share of the strongest axis's.
_STRONG = 0.45
_SAMPLED_FACES = 8192


class _Stage(NamedTuple):
    """A level without its mass, which alone changes with μ."""

    space: Backend
    grid: Grid
    #: The axes along which the next level pairs cells.
    paired: tuple[bool, ...]
    halo: Any


class Geometric(Builder):
    name = "multigrid"

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, space = pencil, pencil.space
        self._lattices = lattices = Lattices(space, pencil.entries.stencil)
        dimensions, count = len(lattices.shape), len(lattices.firsts)
        # Faces, two masses and three vectors on each level; all levels are at most twice the first.
        self.vectors = 2 * (dimensions + 4) + 2 * (not lattices.is_plain)
        self.vectors += 0 if pencil.has_diagonal_metric else 2 * dimensions + 1
        pencil.require_room("'multigrid'", self.vectors * space.vector_bytes)
        self.setup_cost = costs.geometric_set_up(space, count)
        self.apply_cost = costs.geometric_cycle(space, dimensions, count)
        self._hierarchies: list[_Hierarchy] = []

    @cached_property
    def _grids(self) -> list[tuple[Grid, Grid]]:
        """For each lattice, those of A and of M. A diagonal M has no faces."""
        pencil, lattices = self.pencil, self._lattices
        if pencil.has_diagonal_metric:
            diagonal = pencil.metric_diagonal()
            masses = [diagonal] * len(lattices.firsts)
            if not pencil.is_euclidean:
                masses = lattices.fields(diagonal)
            metrics = [Grid((), mass, ()) for mass in masses]
        else:
            metrics = lattices.probed_grids(pencil.metric_product)
        return list(zip(lattices.grids(pencil.scale), metrics, strict=True))

    def set_up(self, multiplier: float, margin: float) -> Inverse:
        lattices, xp, cycles = self._lattices, self.pencil.space.xp, []
        if not self.pencil.has_diagonal_metric:
            self._hierarchies = []
        # Absolute values keep the cycle definite, so it needs no margin.
        for number, (grid, metric) in enumerate(self._grids):
            if number == len(self._hierarchies):
                if metric.faces:
                    pairs = zip(grid.faces, metric.faces, strict=True)
                    faces = tuple(xp.abs(own + multiplier * other) for own, other in pairs)
                    grid = dataclasses.replace(grid, faces=faces)
                edges = [np.arange(extent + 1.0) for extent in lattices.whole_shape]
                self._hierarchies.append(_Hierarchy(lattices.space, grid, edges))
            mass = xp.abs(grid.mass + multiplier * metric.mass)
            mass += self._hierarchies[number].least_mass
            cycles.append(self._hierarchies[number].inverse(mass))
        return Inverse(self.pencil.in_ball(lattices.joined(cycles)), multiplier)


class _Hierarchy:
    def __init__(self, space: Backend, grid: Grid, edges: list[np.ndarray]) -> None:
        """``edges`` are those of the cells of the whole grid along each axis, in fine cells."""
        self.stages: list[_Stage] = []
        self.least_mass, ranks = 0.0, space.ranks
        largest = _LARGEST_SHARED if ranks.count > 1 else _COARSEST
        while True:
            planes = np.cumsum([0, *ranks.gather(grid.shape[0])])
            strengths = _strengths(space, grid)
            if not self.stages:
                # Far below the lowest eigenvalue that is not zero; it keeps B definite.
                lowest = [s / e[-1] ** 2 for s, e in zip(strengths, edges, strict=True) if s > 0]
                self.least_mass = 1e-3 * float(min(lowest, default=0.0)) + space.eps**2
            able = [edge.size > 2 for edge in edges]
            strongest = max([s for s, a in zip(strengths, able, strict=True) if a], default=0.0)
            paired = tuple(
                a and s >= _STRONG * strongest for s, a in zip(strengths, able, strict=True)
            )
            if space.size <= largest or (paired[0] and np.diff(planes).max() < 2):
                break
            halo = _halo(space, grid, planes) if ranks.count > 1 else None
            own = grid if halo is None else grid.without_wrap()
            self.stages.append(_Stage(space, dataclasses.replace(own, mass=None), paired, halo))
            grid, edges = _coarsened(space, grid, edges, paired, planes)
            space = space.resized(math.prod(grid.shape))
        self.space, self.grid, self.planes, self.shared = space, grid, planes, None
        if ranks.count > 1:
            faces = [self._gathered(face, axis == 0) for axis, face in enumerate(grid.faces)]
            whole = Grid(tuple(faces), None, grid.periodic)
            self.shared = _Hierarchy(space.alone(space.size), whole, edges)

    def _gathered(self, array: Array, overlapping: bool = False) -> Array:
        slabs = self.space.ranks.gather(libraries.to_host(array))
        slabs[1:] = [slab[overlapping:] for slab in slabs[1:]]
        return self.space.adopt(np.concatenate(slabs))

    def inverse(self, mass: Array) -> Product:
        levels: list[Level] = []
        for space, grid, paired, halo in self.stages:
            level = space.grid_level(dataclasses.replace(grid, mass=mass), paired)
            levels.append(level if halo is None else HaloLevel(level, halo))
            mass = pair_sums(mass, paired)
        if self.shared is None:
            matrix = dataclasses.replace(self.grid, mass=mass).dense()
            return v_cycle(self.space, levels, matrix)
        whole, rank = self.shared.inverse(self._gathered(mass)), self.space.ranks.rank
        first, last = (self.planes[rank : rank + 2] * math.prod(self.grid.shape[1:])).tolist()
        return partial(
            cycle, levels, lambda b: self.space.copy(whole(self._gathered(b))[first:last])
        )


def _strengths(space: Backend, grid: Grid) -> list[float]:
    """The typical conductance of each axis's faces: a geometric mean, which a few cannot sway."""
    xp, strengths = space.xp, []
    for face in (xp.reshape(face, (-1,)) for face in grid.faces):
        sample = xp.take(face, space.indices(spread_sample(face.shape[0], _SAMPLED_FACES)))
        host = libraries.to_host(sample).astype(np.float64)
        logarithms = np.log(host[host > 0])
        total, count = space.ranks.total(float(logarithms.sum()), logarithms.size)
        strengths.append(math.exp(total / count) if count else 0.0)
    return strengths


def _coarsened(
    space: Backend, grid: Grid, edges: list[np.ndarray], paired: tuple[bool, ...], planes: Any
) -> tuple[Grid, list[np.ndarray]]:
    """Faces side by side add up, and each is weakened by how far its cells have moved apart."""
    xp, faces, edges = space.xp, [], list(edges)
    for axis, face in enumerate(grid.faces):
        if paired[axis]:
            starts = planes if axis == 0 else [0, grid.shape[axis]]
            cuts = np.concatenate(
                [*map(partial(np.arange, step=2), starts[:-1], starts[1:]), starts[-1:]]
            )
            fine, edges[axis] = _distances(edges[axis], grid.periodic[axis]), edges[axis][cuts]
            ratios = fine[cuts] / _distances(edges[axis], grid.periodic[axis])
            if grid.periodic[axis] and cuts.size == 2:
                ratios[:] = 0.0  # One cell all the way round is its own neighbour.
            first, last = starts[space.ranks.rank :][:2] if axis == 0 else starts
            ratios = space.adopt(ratios[(cuts >= first) & (cuts <= last)])
            kept = face[along(face.ndim, axis, slice(None, None, 2))]
            if grid.shape[axis] % 2:
                kept = xp.concat([kept, face[along(face.ndim, axis, slice(-1, None))]], axis=axis)
            face = kept * xp.reshape(ratios, (-1,) + (1,) * (face.ndim - axis - 1))
        across = tuple(pairs and other != axis for other, pairs in enumerate(paired))
        faces.append(space.adopt(pair_sums(face, across)))
    return Grid(tuple(faces), None, grid.periodic), edges


def _distances(edges: np.ndarray, periodic: bool) -> np.ndarray:
    """Between the centres on the two sides of each face. A wall's lies half a fine cell out."""
    centres, length = (edges[1:] + edges[:-1]) / 2, edges[-1]
    ends = (centres[-1] - length, centres[0] + length) if periodic else (-0.5, length + 0.5)
    return np.diff(centres, prepend=ends[0], append=ends[1])


def _halo(space: Backend, grid: Grid, planes: np.ndarray) -> Any:
    """What flows into this rank's first and last plane from the ranks beside it."""
    width, total = math.prod(grid.shape[1:]), int(planes[-1])
    first, last = planes[space.ranks.rank :][:2].tolist()
    pieces, across = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))], np.arange(width)
    for row, face, source in ((0, 0, first - 1), (last - first - 1, last - first, last)):
        if first < last and (grid.periodic[0] or 0 <= source < total):
            values = libraries.to_host(grid.faces[0][face, ...]).ravel()
            pieces.append((row * width + across, source % total * width + across, values))
    return space.ranks.halo(space, planes * width, *map(np.concatenate, zip(*pieces, strict=True)))
