"""A ``Stencil`` as the geometric multigrid sees it: grids of cells joined by conductances."""

from __future__ import annotations

import itertools
import math
from functools import cached_property

import numpy as np

from .._backends.backend import Backend
from .._backends.matrices.stencil_form import StencilForm
from .._backends.multigrid.grid import Grid
from .coefficients import Coefficients
from .couplings import Couplings, Shift

# The most by which the ratio of a stencil's symbol to its grid's may vary over the frequencies.
_LARGEST_MISMATCH = 12
_FREQUENCIES = np.pi * np.array([0, 1 / 8, -1 / 8, 1 / 4, -1 / 4, 1 / 2, -1 / 2, 1])


class StencilGrids:
    """Couplings that all skip points along an axis split the grid into independent lattices.

    Complex data is the usual case: its real and imaginary parts take turns along the last axis.
    """

    def __init__(self, given: Coefficients, form: StencilForm, space: Backend, own: slice) -> None:
        """This rank has the ``own`` planes, and ``form`` has its part of the arrays."""
        self._given, self._form, self._space, self._own = given, form, space, own
        self.grid = given.grid
        self.own_shape = (own.stop - own.start, *given.grid[1:])
        self.first_plane = own.start
        self.periodic = tuple(boundary == "periodic" for boundary in form.boundaries)

    @cached_property
    def _mean_taps(self) -> tuple[np.ndarray, np.ndarray]:
        """The shifts and weights. Each stands for itself and its mirror image."""
        varying = self._given.varying
        taps = varying.means() if varying else [(s, w / 2) for s, w in self._given.taps]
        shifts = np.array([shift for shift, _ in taps], int).reshape(-1, len(self.grid))
        return shifts, np.array([weight for _, weight in taps], float)

    @cached_property
    def strides(self) -> tuple[int, ...]:
        """The spacing of a lattice along each axis."""
        strides = np.maximum(np.gcd.reduce(self._mean_taps[0], axis=0, initial=0), 1).tolist()
        # A mirror joins the lattices, and each rank must hold an equal part of every one.
        uneven = [extent % stride for extent, stride in zip(self.own_shape, strides, strict=True)]
        uneven[0] = self._space.ranks.largest(uneven[0])
        axes = zip(strides, uneven, self._form.boundaries, strict=True)
        return tuple(1 if rest or kind == "neumann" else stride for stride, rest, kind in axes)

    @property
    def lattices(self) -> list[Shift]:
        """The first point of each."""
        return list(itertools.product(*map(range, self.strides)))

    @cached_property
    def is_like_diffusion(self) -> bool:
        """Whether its symbol is close to that of its grids, at high and at low frequencies."""
        shifts, weights = self._mean_taps[0] // self.strides, self._mean_taps[1]
        if not (size := np.abs(weights).max(initial=0)):
            return True
        weights, waves = weights / size, itertools.product(_FREQUENCIES, repeat=len(self.grid))
        frequencies = np.array(list(waves))
        symbol = (np.cos(frequencies @ shifts.T) - 1) @ weights
        model = (1 - np.cos(frequencies)) @ np.abs(weights @ shifts**2)
        seen = np.maximum(np.abs(symbol), model) > 1e-12
        symbol, model = symbol[seen], model[seen]
        if not ((symbol > 0) & (model > 0)).all():
            return False
        return bool((symbol / model).max() <= _LARGEST_MISMATCH * (symbol / model).min())

    def finest(self, scale: float, first: Shift | None = None) -> Grid:
        """The nearest-neighbour operator that is most like A·scale, on one lattice."""
        space, strides = self._space, self.strides
        points = tuple(map(slice, first or self.lattices[0], self.grid, strides))
        own = slice(self._own.start // strides[0], self._own.stop // strides[0])
        parts = [slice(own.start, own.stop + 1), own, own]
        if self._given.varying is None:
            return self._constant(scale, points, parts[0])
        faces, mass = self._on_lattice(self._given.varying, points).conductances()
        faces = [space.adopt(f[part, ...] * scale) for f, part in zip(faces, parts, strict=False)]
        return Grid(tuple(faces), space.adopt(mass[own, ...] * scale), self.periodic)

    def _on_lattice(self, whole: Couplings, points: tuple[slice, ...]) -> Couplings:
        if math.prod(self.strides) == 1:
            return whole
        diagonal = whole.diagonal[points]
        part = Couplings(whole.space, tuple(diagonal.shape), whole.boundaries)
        part.diagonal = diagonal
        for shift, values in whole.values.items():
            part.values[tuple(np.floor_divide(shift, self.strides).tolist())] = values[points]
        return part

    def _constant(self, scale: float, points: tuple[slice, ...], own_faces: slice) -> Grid:
        space, form, faces = self._space, self._form, []
        shifts, weights = self._mean_taps[0] // self.strides, self._mean_taps[1]
        shape = np.floor_divide(self.own_shape, self.strides).tolist()
        for axis, conductance in enumerate(np.abs(weights @ shifts**2)):
            profile = np.full(self.grid[axis] // self.strides[axis] + 1, conductance * scale)
            if form.boundaries[axis] == "neumann" or (self.periodic[axis] and profile.size == 2):
                profile[[0, -1]] = 0.0
            profile = profile[own_faces] if axis == 0 else profile
            face = space.zeros(*(m + (a == axis) for a, m in enumerate(shape)))
            face += space.adopt(profile.reshape(-1, *(1,) * (len(shape) - axis - 1)))
            faces.append(face)
        mass = space.zeros(*shape) + (form.centre + 2 * math.fsum(weights)) * scale
        if form.diagonal is not None:
            own = (slice(points[0].start, None, points[0].step), *points[1:])
            mass += space.xp.reshape(form.diagonal, self.own_shape)[own] * scale
        return Grid(tuple(faces), mass, self.periodic)
