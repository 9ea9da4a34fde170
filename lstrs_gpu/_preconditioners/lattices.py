"""Between a stencil's vectors and the grids on which the geometric multigrid works.

There is one grid for each independent lattice, and its axes may be in another order.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._backends import libraries
from .._backends.backend import Backend
from .._backends.multigrid.grid import FIRST, LAST, Grid, along
from .._backends.vectors.space import Array, Product
from .._operators.stencil_grids import StencilGrids

# The kernels work line by line, which is slow where the last axis is shorter than this.
_SHORT_LINE = 32


class Lattices:
    def __init__(self, space: Backend, stencil: StencilGrids) -> None:
        self._whole_space, self._stencil, self.firsts = space, stencil, stencil.lattices
        extents = np.floor_divide(stencil.grid, stencil.strides).tolist()
        order = list(range(len(extents)))
        if extents[-1] < _SHORT_LINE:
            # Ranks share the first axis, so under MPI it stays first.
            fixed = int(space.ranks.count > 1)
            order[fixed:] = sorted(order[fixed:], key=lambda axis: min(extents[axis], _SHORT_LINE))
        self._order = tuple(order)
        #: Of one lattice, on all ranks and on this one.
        self.whole_shape = tuple(extents[axis] for axis in order)
        self.shape = tuple(stencil.own_shape[axis] // stencil.strides[axis] for axis in order)
        self.is_plain = len(self.firsts) == 1 and order == sorted(order)
        self.space = space if self.is_plain else space.resized(math.prod(self.shape))

    def grids(self, scale: float) -> list[Grid]:
        finest = self._stencil.finest
        return [finest(scale, first).transposed(self.space, self._order) for first in self.firsts]

    def _points(self, first: Sequence[int]) -> tuple[slice, ...]:
        axes = zip(first, self._stencil.own_shape, self._stencil.strides, strict=True)
        return tuple(slice(min(start, stop), stop, step) for start, stop, step in axes)

    def fields(self, v: Array) -> list[Array]:
        """v on each lattice, in the shape of its grid."""
        xp = self.space.xp
        field = xp.reshape(v, self._stencil.own_shape)
        parts = (xp.permute_dims(field[self._points(first)], self._order) for first in self.firsts)
        return [self.space.adopt(part) for part in parts]

    def joined(self, cycles: list[Product]) -> Product:
        """The map that applies each lattice's cycle to its part of a vector."""
        if self.is_plain:
            return cycles[0]
        xp, back = self.space.xp, tuple(np.argsort(self._order).tolist())

        def apply(v: Array) -> Array:
            result = self._whole_space.zeros(*self._stencil.own_shape)
            for first, cycle, part in zip(self.firsts, cycles, self.fields(v), strict=True):
                solved = xp.reshape(cycle(xp.reshape(part, (-1,))), self.shape)
                result[self._points(first)] = xp.permute_dims(solved, back)
            return xp.reshape(result, (-1,))

        return apply

    def probed_grids(self, multiply: Product) -> list[Grid]:
        """The grids that are most like an operator, from 3 or 4 products for each axis.

        Where couplings are positive, as in a mass matrix, they are lumped into the mass.
        """
        space, xp = self._whole_space, self.space.xp
        masses = self.fields(multiply(space.zeros() + 1.0))
        periodic = tuple(self._stencil.periodic[axis] for axis in self._order)
        faces: list[list[Array]] = [[] for _ in masses]
        for place, axis in enumerate(self._order):
            for own, mass, onward in zip(faces, masses, self._onward(multiply, axis), strict=True):
                onward = (onward + xp.abs(onward)) / 2
                own.append(self._faces(onward, mass, place, periodic[place]))
        return [Grid(tuple(own), mass, periodic) for own, mass in zip(faces, masses, strict=True)]

    def _onward(self, multiply: Product, axis: int) -> list[Array]:
        """Each point's conductance to the next plane along an axis."""
        space, stencil, xp = self._whole_space, self._stencil, self.space.xp
        stride, shape = stencil.strides[axis], stencil.own_shape
        # No two of three planes in a row have one colour, even across a periodic edge.
        colours = np.arange(stencil.grid[axis] // stride) % 3
        if stencil.periodic[axis] and colours.size % 3:
            colours[0] = 3
        following = np.roll(colours, -1)
        if not stencil.periodic[axis] or colours.size == 1:
            following[-1] = -1
        planes = (np.arange(shape[axis]) + (stencil.first_plane if axis == 0 else 0)) // stride

        def indicator(chosen: np.ndarray) -> Array:
            profile = chosen[planes].astype(float).reshape(-1, *(1,) * (len(shape) - axis - 1))
            return xp.reshape(space.zeros(*shape) + space.adopt(profile), (-1,))

        onward = space.zeros()
        for colour in np.unique(following[following >= 0]):
            onward -= indicator(following == colour) * multiply(indicator(colours == colour))
        return self.fields(onward)

    def _faces(self, onward: Array, mass: Array, axis: int, periodic: bool) -> Array:
        """All faces across an axis. It moves what flows into a wall from ``mass`` to the wall."""
        space, xp, ndim = self.space, self.space.xp, len(self.shape)
        first, last = along(ndim, axis, FIRST), along(ndim, axis, LAST)
        before, starts, ends = onward[last], True, True
        if axis == 0 and space.ranks.count > 1:
            planes, rank = space.ranks.gather(libraries.to_host(before)), space.ranks.rank
            earlier, later = (
                [plane for plane in part if plane.size]
                for part in (planes[:rank], planes[rank + 1 :])
            )
            before = space.adopt((earlier or later or [planes[rank]])[-1])
            starts, ends = not earlier, not later
        faces = xp.concat([before, onward], axis=axis)
        if periodic or self.shape[axis] < 3:
            return faces
        for edge, inner, is_wall in ((first, slice(1, 2), starts), (last, slice(-2, -1), ends)):
            if is_wall:
                excess = mass[edge] - mass[along(ndim, axis, inner)]
                faces[edge] = wall = (excess + xp.abs(excess)) / 2
                mass[edge] -= wall
        return faces
