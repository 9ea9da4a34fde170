"""The ``Stencil`` operator."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import libraries
from .._backends.matrices.stencil_form import StencilForm, flat_indices
from .._backends.matrices.survey import Survey
from .._backends.placement import backend_of
from .._backends.vectors.space import Array, Space
from . import arrays
from .couplings import Couplings, Shift
from .stencil_checks import (
    checked_boundaries,
    checked_couplings,
    checked_field,
    checked_grid,
    checked_weights,
    for_each_axis,
)

# Offsets up to this long are kept as constant weights, where their values are numbers.
_WIDEST_CONSTANT = 8


class Stencil:
    """A symmetric operator on a grid of 1, 2 or 3 dimensions, which stores no matrix.

    ``weights`` is odd-sized and point-symmetric, and is applied as ``scipy.ndimage.correlate``
    does. ``diagonal``, a number or one value for each point, is added to the centre weight.
    Beyond the edge the grid is zero (``"dirichlet"``), wraps round (``"periodic"``) or is
    mirrored (``"neumann"``, ndimage's ``"reflect"``). ``boundary`` is one of these, or one
    for each axis.

    >>> import numpy as np
    >>> from lstrs_gpu import Stencil
    >>> Stencil((4,), [-1, 2, -1], boundary="neumann") @ np.arange(4.0)
    array([-1.,  0.,  0.,  1.])
    """

    #: Where the coefficients vary: all of them, the diagonal included, and their survey.
    _varying: Couplings | None = None
    _survey: Survey | None = None

    def __init__(
        self,
        grid: int | Sequence[int],
        weights: Any,
        *,
        diagonal: Any = 0.0,
        boundary: str | Sequence[str] = "dirichlet",
    ) -> None:
        self._grid = checked_grid(grid)
        self._boundaries = checked_boundaries(boundary, len(self._grid))
        self._boundary = boundary if isinstance(boundary, str) else self._boundaries
        self._weights = checked_weights(weights, len(self._grid), self._boundaries)
        self._diagonal = checked_field("diagonal", diagonal, self._grid)

    @classmethod
    def laplacian(
        cls,
        grid: int | Sequence[int],
        *,
        diagonal: Any = 0.0,
        boundary: str | Sequence[str] = "dirichlet",
    ) -> Stencil:
        """The positive Laplacian at unit spacing: 2d at the centre, −1 at each neighbour.

        >>> from lstrs_gpu import Stencil
        >>> Stencil.laplacian((8, 8), diagonal=-5.0).shape
        (64, 64)
        """
        dimensions = len(checked_grid(grid))
        distance = np.abs(np.indices((3,) * dimensions) - 1).sum(axis=0)
        weights = np.select([distance == 0, distance == 1], [2.0 * dimensions, -1.0])
        return cls(grid, weights, diagonal=diagonal, boundary=boundary)

    @classmethod
    def diffusion(
        cls,
        grid: int | Sequence[int],
        conductivity: Any,
        *,
        spacing: float | Sequence[float] = 1.0,
        diagonal: Any = 0.0,
        boundary: str | Sequence[str] = "dirichlet",
    ) -> Stencil:
        """−∇·(k∇u) + diagonal·u, for a positive k: a number, or one for each point.

        The face between two neighbours has the harmonic mean of their k, over that axis's
        spacing squared. A Dirichlet face has the point's own k.

        >>> from lstrs_gpu import Stencil
        >>> Stencil.diffusion(2, [1.0, 3.0], boundary="neumann").tocsr().toarray()
        array([[ 1.5, -1.5],
               [-1.5,  1.5]])
        """
        extents = checked_grid(grid)
        spacings = [
            arrays.positive_number("spacing", value)
            for value in for_each_axis("spacing", spacing, len(extents))
        ]
        k = checked_field("conductivity", conductivity, extents)
        if not (least := k if isinstance(k, float) else arrays.smallest_entry(k)) > 0:
            raise ValueError(f"conductivity must be positive, but is as low as {least}")
        if isinstance(k, float):
            weights, middle = np.zeros((3,) * len(extents)), (1,) * len(extents)
            for axis, step in enumerate(spacings):
                line: Any = (*middle[:axis], slice(None), *middle[axis + 1 :])
                weights[line] += np.array([-1.0, 2.0, -1.0]) * (k / step / step)
            return cls(extents, weights, diagonal=diagonal, boundary=boundary)
        stencil = cls(extents, np.zeros((1,) * len(extents)), diagonal=diagonal, boundary=boundary)
        with stencil._being_varied([k]) as couplings:
            field = couplings.field(k)
            for axis, step in enumerate(spacings):
                couplings.conduct(axis, field, step)
        return stencil

    @classmethod
    def from_couplings(
        cls,
        grid: int | Sequence[int],
        couplings: Mapping[Any, Any],
        *,
        diagonal: Any = 0.0,
        boundary: str | Sequence[str] = "dirichlet",
    ) -> Stencil:
        """From a dict of offsets, each with a number or one value for each point p.

        The value is both A[p, p + offset] and its mirror image. ``diagonal`` is A's diagonal.

        >>> from lstrs_gpu import Stencil
        >>> Stencil.from_couplings(3, {(1,): [5, 6, 7]}, boundary="periodic").tocsr().toarray()
        array([[0., 5., 7.],
               [5., 0., 6.],
               [7., 6., 0.]])
        """
        extents = checked_grid(grid)
        fields = checked_couplings(couplings, extents)
        stencil = cls(extents, np.zeros((1,) * len(extents)), diagonal=diagonal, boundary=boundary)
        short = all(max(map(abs, shift)) <= _WIDEST_CONSTANT for shift in fields)
        straight = all(np.count_nonzero(shift) == 1 for shift in fields)
        constant = all(isinstance(value, float) for value in fields.values())
        if fields and constant and short and (straight or "neumann" not in stencil._boundaries):
            reach = np.abs(list(fields)).max(axis=0)
            weights = np.zeros(2 * reach + 1)
            for shift, value in fields.items():
                weights[tuple(reach + shift)] = weights[tuple(reach - shift)] = value
            return cls(extents, weights, diagonal=diagonal, boundary=boundary)
        with stencil._being_varied(list(fields.values())) as varying:
            for shift, value in fields.items():
                varying.couple(shift, varying.field(value))
        return stencil

    @contextmanager
    def _being_varied(self, fields: list[Any]) -> Iterator[Couplings]:
        """Coefficients on the device of the first field that has one, for the caller to fill."""
        given = [field for field in (*fields, self._diagonal) if not isinstance(field, float)]
        given.sort(key=lambda field: isinstance(field, np.ndarray))
        space = backend_of(given[0] if given else self._weights, np.float64, self.shape[0])
        with space.activated(), np.errstate(over="ignore", invalid="ignore"):
            couplings = Couplings(space, self._grid, self._boundaries)
            couplings.diagonal += couplings.field(self._diagonal)
            yield couplings
            self._varying, self._survey = couplings, couplings.survey()
        self._diagonal = couplings.diagonal
        arrays.require_finite("the stencil, in these units,", self._survey.row_sum)

    def _scaled(self, factors: Array) -> Stencil:
        """D A D, for the diagonal D of ``factors``."""
        centre = float(self._weights.flat[self._weights.size // 2])
        zero = np.zeros((1,) * len(self._grid))
        scaled = Stencil(self._grid, zero, diagonal=self._diagonal, boundary=self._boundary)
        with scaled._being_varied([factors]) as couplings:
            couplings.diagonal += centre
            for shift, weight in self._taps():
                if shift > (0,) * len(shift):
                    couplings.couple(shift, couplings.field(weight))
            for shift, values in self._varying.values.items() if self._varying else ():
                couplings.values[shift] = couplings.field(values)
            couplings.rescale(couplings.field(factors))
        return scaled

    def _on_pairs(self) -> Stencil:
        """The same operator on vectors whose last axis holds real and imaginary parts in turn."""
        varying = self._varying or self._scaled(1.0)._varying
        assert varying is not None
        grid, xp = (*self._grid[:-1], 2 * self._grid[-1]), varying.space.xp

        def doubled(field: Array) -> Array:
            return xp.reshape(xp.stack([field, field], axis=-1), grid)

        with varying.space.activated():
            couplings = {(*s[:-1], 2 * s[-1]): doubled(v) for s, v in varying.values.items()}
            options = {"diagonal": doubled(varying.diagonal), "boundary": varying.boundaries}
            return Stencil.from_couplings(grid, couplings, **options)

    @property
    def grid(self) -> tuple[int, ...]:
        return self._grid

    @property
    def weights(self) -> np.ndarray:
        return self._weights

    @property
    def diagonal(self) -> Any:
        return self._diagonal

    @property
    def boundary(self) -> str | tuple[str, ...]:
        return self._boundary

    @property
    def shape(self) -> tuple[int, int]:
        n = math.prod(self._grid)
        return n, n

    def __repr__(self) -> str:
        kind = "varying" if self._varying else self._weights.shape
        return f"Stencil(grid={self._grid}, {kind} weights, {self._boundary})"

    def _taps(self) -> list[tuple[Shift, float]]:
        """The constant weights off the centre, without those that never land on the grid."""
        weights, taps = self._weights, []
        for index in np.argwhere(weights).tolist():
            shift = tuple(i - extent // 2 for i, extent in zip(index, weights.shape, strict=True))
            axes = zip(shift, self._grid, self._boundaries, strict=True)
            if any(shift) and all(abs(step) < m or kind != "dirichlet" for step, m, kind in axes):
                taps.append((shift, float(weights[tuple(index)])))
        return taps

    def matvec(self, v: Any) -> Array:
        """The product with a flat or grid-shaped vector, in its shape and library."""
        v = arrays.numeric_array("v", v)
        if libraries.kind_of(v) == "complex":
            xp = libraries.namespace_of(v)
            return self.matvec(xp.real(v)) + 1j * self.matvec(xp.imag(v))
        if tuple(v.shape) not in (self._grid, self.shape[:1], (self.shape[0], 1)):
            raise ValueError(f"v has shape {tuple(v.shape)}, but the grid is {self._grid}")
        space = backend_of(v, arrays.precision_of("v", v), self.shape[0])
        with space.activated():
            product = form_of(self, space).multiply(space, arrays.flat(space, v))
            return libraries.move_like(space.xp.reshape(product, v.shape), v)

    __matmul__ = matvec

    def tocsr(self) -> scipy.sparse.csr_array:
        """The same operator as a SciPy matrix."""
        n = self.shape[0]
        form = form_of(self, backend_of(self._weights, np.float64, n))
        centre = np.full(n, form.centre) + (0.0 if form.diagonal is None else form.diagonal)
        pieces = [(centre, np.arange(n), np.arange(n))]
        for shift, weight in form.taps:
            for boxes in form.boxes(shift):
                rows, columns = (flat_indices(box, form.grid) for box in boxes)
                pieces.append((np.full(rows.size, weight), rows, columns))
        for shift, coupling in form.couplings:
            for boxes in form.boxes(shift):
                rows, columns = (flat_indices(box, form.grid) for box in boxes)
                pieces += [(coupling[rows], rows, columns), (coupling[rows], columns, rows)]
        values, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
        index = np.int32 if values.size < 2**31 else np.int64
        coordinates = (rows.astype(index), columns.astype(index))
        return scipy.sparse.csr_array((values, coordinates), shape=self.shape)


def form_of(stencil: Stencil, space: Space, points: slice | None = None) -> StencilForm:
    """The stencil with its arrays on a device. ``points`` takes only a part of them."""

    def placed(field: Array) -> Array:
        field = libraries.native(field)
        with libraries.device_of(field):
            field = libraries.namespace_of(field).reshape(field, (-1,))
            field = field if points is None else field[points]
        return space.adopt(field)

    weights, diagonal, varying = stencil.weights, stencil.diagonal, stencil._varying
    centre = float(weights.flat[weights.size // 2])
    if varying is not None:
        couplings = tuple((shift, placed(values)) for shift, values in varying.values.items())
        return StencilForm(stencil.grid, varying.boundaries, (), 0.0, placed(diagonal), couplings)
    if isinstance(diagonal, float):
        centre, diagonal = centre + diagonal, None
    taps, diagonal = tuple(stencil._taps()), None if diagonal is None else placed(diagonal)
    return StencilForm(stencil.grid, stencil._boundaries, taps, centre, diagonal)
