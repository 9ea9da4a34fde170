"""Coefficients that vary over a grid, brought to one form: a diagonal, and arrays of couplings."""

from __future__ import annotations

import math
from typing import Any

from .._backends.backend import Backend
from .._backends.matrices.statistics import MatrixStatistics
from .._backends.matrices.stencil_form import Box, StencilForm
from .._backends.multigrid.grid import FIRST, HIGH, LAST, LOW, along
from .._backends.vectors.space import Array

Shift = tuple[int, ...]


class Couplings:
    """A[p, p + shift] = values[shift][p], and its mirror image, in float64 on ``space``.

    Each shift leads forwards and is shorter than the grid. It wraps round periodic axes, and its
    value is zero where it leaves the grid otherwise: mirrored neighbours are folded in.
    """

    def __init__(self, space: Backend, grid: tuple[int, ...], boundaries: tuple[str, ...]) -> None:
        self.space, self.grid = space, grid
        self.values: dict[Shift, Array] = {}
        self.diagonal = space.zeros(*grid)
        self._given = StencilForm(grid, boundaries, (), 0.0, None)
        self.boundaries = tuple(b if b == "periodic" else "dirichlet" for b in boundaries)
        self._plain = StencilForm(grid, self.boundaries, (), 0.0, None)

    def field(self, given: Any) -> Array:
        """A number or an array, as one value for each point. It may not be a copy."""
        if isinstance(given, float):
            return self.space.zeros(*self.grid) + given
        return self.space.xp.reshape(self.space.adopt(given), self.grid)

    def couple(self, shift: Shift, values: Array) -> None:
        for written, read in self._plain.boxes(shift):
            self._add(shift, written, read, values[written])
        mirrors = [boundary == "neumann" for boundary in self._given.boundaries]
        for way in (shift, tuple(-step for step in shift)):
            for written, read in self._given.boxes(way):
                moves = zip(way, written, read, mirrors, strict=True)
                landed = tuple(r.start - w.start if mirror else s for s, w, r, mirror in moves)
                if landed != way:
                    # Half from each end keeps A symmetric, whatever the values.
                    self._add(landed, written, read, values[written] / 2)

    def conduct(self, axis: int, conductivity: Array, spacing: float) -> None:
        """Add −∂(k ∂u) along one axis."""
        shift = tuple(int(other == axis) for other in range(len(self.grid)))
        for written, read in self._plain.boxes(shift):
            one, other = conductivity[written], conductivity[read]
            face = one * (other / (one + other)) * (2 / spacing / spacing)
            self.diagonal[written] += face
            self.diagonal[read] += face
            self._add(shift, written, read, -face)
        for edge in (FIRST, LAST) if self._given.boundaries[axis] == "dirichlet" else ():
            wall = along(len(self.grid), axis, edge)
            self.diagonal[wall] += conductivity[wall] / spacing / spacing

    def _add(self, shift: Shift, written: Box, read: Box, values: Array) -> None:
        shift = tuple(int(math.fmod(*pair)) for pair in zip(shift, self.grid, strict=True))
        if not any(shift):
            self.diagonal[written] += 2 * values
            return
        if shift < (0,) * len(shift):
            shift, written = tuple(-step for step in shift), read
        if shift not in self.values:
            self.values[shift] = self.space.zeros(*self.grid)
        self.values[shift][written] += values

    def rescale(self, factors: Array) -> None:
        """Make it D A D, for the diagonal D of ``factors``."""
        self.diagonal = self.diagonal * factors * factors
        for shift, values in self.values.items():
            self.values[shift] = values = values * factors
            for written, read in self._plain.boxes(shift):
                values[written] *= factors[read]

    def row_sums(self, change: Any = None) -> Array:
        """Of the entries off the diagonal, each passed through ``change``."""
        sums = self.space.zeros(*self.grid)
        for shift, values in self.values.items():
            values = change(values) if change else values
            sums += values
            for written, read in self._plain.boxes(shift):
                sums[read] += values[written]
        return sums

    def statistics(self) -> MatrixStatistics:
        xp = self.space.xp
        others, sizes = self.row_sums(xp.abs), xp.abs(self.diagonal)
        found = [xp.min(self.diagonal - others), xp.max(sizes + others), xp.max(sizes)]
        found += [xp.min(self.diagonal), xp.min(sizes + others)]
        bound, row_sum, largest, diagonal, least = self.space.fetch(found).tolist()
        return MatrixStatistics(bound, row_sum, largest, diagonal, smallest_row_sum=least)

    def conductances(self) -> tuple[list[Array], Array]:
        """The faces and the mass of the nearest-neighbour operator that is most like this one."""
        xp, ndim, faces = self.space.xp, len(self.grid), []
        mass = self.diagonal + self.row_sums()
        for axis, extent in enumerate(self.grid):
            low, high, first, last = (along(ndim, axis, part) for part in (LOW, HIGH, FIRST, LAST))
            face = self.space.zeros(*(m + (a == axis) for a, m in enumerate(self.grid)))
            for shift, values in self.values.items():
                if step := shift[axis]:
                    face[high if step > 0 else low] -= step * step * values
            face = xp.abs(face)
            if self.boundaries[axis] == "periodic":
                face[first] = face[last] = face[first] + face[last]
            elif extent > 2:
                # What a row at the edge sums to beyond its neighbour flows into a wall.
                for edge, inner in ((first, slice(1, 2)), (last, slice(-2, -1))):
                    excess = mass[edge] - mass[along(ndim, axis, inner)]
                    face[edge] = wall = (excess + xp.abs(excess)) / 2
                    mass[edge] -= wall
            faces.append(face)
        return faces, mass

    def means(self) -> list[tuple[Shift, float]]:
        """Each shift, with the mean of its values."""
        xp, n = self.space.xp, math.prod(self.grid)
        return [(shift, float(xp.sum(values)) / n) for shift, values in self.values.items()]
