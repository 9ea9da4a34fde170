"""The ``Stencil`` operator, and the bounds on its eigenvalues."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import libraries
from .._backends.placement import backend_of
from .._backends.space import Array, Space
from .._backends.stencil_form import StencilForm, flat_indices
from .._backends.survey import Survey
from . import arrays

BOUNDARIES = ("dirichlet", "periodic", "neumann")
_SYMBOL_SAMPLES = 1 << 15


class Stencil:
    """A symmetric operator on a grid of 1, 2 or 3 dimensions, which stores no matrix.

    ``weights`` is odd-sized and point-symmetric, and is applied as ``scipy.ndimage.correlate``
    does. ``diagonal``, a number or one value for each point, is added to the centre weight.
    Beyond the edge the grid is zero (``"dirichlet"``), wraps round (``"periodic"``) or is
    mirrored (``"neumann"``, ndimage's ``"reflect"``).

    >>> import numpy as np
    >>> from lstrs_gpu import Stencil
    >>> Stencil((4,), [-1, 2, -1], boundary="neumann") @ np.arange(4.0)
    array([-1.,  0.,  0.,  1.])
    """

    def __init__(
        self,
        grid: int | Sequence[int],
        weights: Any,
        *,
        diagonal: Any = 0.0,
        boundary: str = "dirichlet",
    ) -> None:
        if boundary not in BOUNDARIES:
            raise ValueError(f"boundary must be one of {', '.join(BOUNDARIES)}, not {boundary!r}")
        self._grid = _checked_grid(grid)
        self._boundary = boundary
        self._weights = _checked_weights(weights, len(self._grid), boundary)
        values = arrays.real_array("diagonal", diagonal)
        if tuple(values.shape) not in ((), self._grid, self.shape[:1]):
            raise ValueError(
                f"diagonal must be a number or have the grid's shape {self._grid}, "
                f"not {tuple(values.shape)}"
            )
        arrays.require_finite("diagonal", arrays.largest_entry(values))
        self._diagonal = values if values.ndim else float(values)

    @classmethod
    def laplacian(
        cls, grid: int | Sequence[int], *, diagonal: Any = 0.0, boundary: str = "dirichlet"
    ) -> Stencil:
        """The positive Laplacian at unit spacing: 2d at the centre, −1 at each neighbour.

        >>> from lstrs_gpu import Stencil
        >>> Stencil.laplacian((8, 8), diagonal=-5.0).shape
        (64, 64)
        """
        dimensions = len(_checked_grid(grid))
        distance = np.abs(np.indices((3,) * dimensions) - 1).sum(axis=0)
        weights = np.select([distance == 0, distance == 1], [2.0 * dimensions, -1.0])
        return cls(grid, weights, diagonal=diagonal, boundary=boundary)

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
    def boundary(self) -> str:
        return self._boundary

    @property
    def shape(self) -> tuple[int, int]:
        n = math.prod(self._grid)
        return n, n

    def __repr__(self) -> str:
        return f"Stencil(grid={self._grid}, {self._weights.shape} weights, {self._boundary})"

    def matvec(self, v: Any) -> Array:
        """The product with a flat or grid-shaped vector, in its shape and library."""
        v = arrays.real_array("v", v)
        if tuple(v.shape) not in (self._grid, self.shape[:1], (self.shape[0], 1)):
            raise ValueError(f"v has shape {tuple(v.shape)}, but the grid is {self._grid}")
        space = backend_of(v, arrays.precision_of("v", v), self.shape[0])
        with space.activated():
            product = form_of(self, space).multiply(space, arrays.flat(space, v))
            return space.xp.reshape(product, v.shape)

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
        values, rows, columns = map(np.concatenate, zip(*pieces, strict=True))
        index = np.int32 if values.size < 2**31 else np.int64
        coordinates = (rows.astype(index), columns.astype(index))
        return scipy.sparse.csr_array((values, coordinates), shape=self.shape)


def _checked_grid(grid: Any) -> tuple[int, ...]:
    extents = tuple(grid) if np.iterable(grid) else (grid,)
    if not 1 <= len(extents) <= 3:
        raise ValueError(f"grid must have 1, 2 or 3 dimensions, not {len(extents)}")
    return tuple(arrays.whole_number("each extent of grid", extent, 1) for extent in extents)


def _checked_weights(given: Any, dimensions: int, boundary: str) -> np.ndarray:
    given = libraries.to_host(arrays.real_array("weights", given))
    weights = given.astype(np.float64)
    if weights.ndim != dimensions or not all(extent % 2 for extent in weights.shape):
        raise ValueError(
            f"weights must have {dimensions} dimensions like the grid, each of odd size, "
            f"not the shape {weights.shape}"
        )
    largest = arrays.largest_entry(weights)
    arrays.require_finite("weights", largest)
    rounding = 16 * np.finfo(given.dtype if given.dtype.kind == "f" else np.float64).eps
    # A mirror at the edge gives a symmetric matrix only if the weights are mirrored too.
    for axis in (None, *range(dimensions)) if boundary == "neumann" else (None,):
        mirrored = np.flip(weights, axis)
        if np.abs(weights - mirrored).max() > float(rounding) * largest:
            raise ValueError(
                "weights are not point-symmetric; use (weights + np.flip(weights)) / 2"
                if axis is None
                else f"with boundary='neumann', weights must be symmetric along axis {axis} "
                "as well, or the operator is not symmetric"
            )
        weights = weights / 2 + mirrored / 2
    weights.flags.writeable = False
    return weights


def form_of(stencil: Stencil, space: Space, points: slice | None = None) -> StencilForm:
    """The stencil with its diagonal on a device. ``points`` takes only a part of the diagonal."""
    grid, weights = stencil.grid, stencil.weights
    middle = tuple(extent // 2 for extent in weights.shape)
    taps = []
    for index in np.argwhere(weights).tolist():
        shift = tuple(i - m for i, m in zip(index, middle, strict=True))
        lands = all(abs(step) < extent for step, extent in zip(shift, grid, strict=True))
        if any(shift) and (lands or stencil.boundary != "dirichlet"):
            taps.append((shift, float(weights[tuple(index)])))
    centre, diagonal = float(weights[middle]), stencil.diagonal
    if isinstance(diagonal, float):
        centre, diagonal = centre + diagonal, None
    else:
        diagonal = libraries.namespace_of(diagonal).reshape(diagonal, (-1,))
        diagonal = space.adopt(diagonal if points is None else diagonal[points])
    return StencilForm(grid, (stencil.boundary,) * len(grid), tuple(taps), centre, diagonal)


def survey_stencil(form: StencilForm, space: Space) -> Survey:
    """``form`` is that of the whole grid, with this rank's part of the diagonal."""
    low = high = 0.0
    if form.diagonal is not None:
        xp, ranks = space.xp, space.ranks
        low = ranks.smallest(float(xp.min(form.diagonal)) if space.n else math.inf)
        high = ranks.largest(float(xp.max(form.diagonal)) if space.n else -math.inf)
    low, high = low + form.centre, high + form.centre
    others = sum(abs(weight) for _, weight in form.taps)
    survey = Survey(low - others, max(abs(low), abs(high)) + others, 0.0, low)
    if form.boundaries[0] == "dirichlet":
        return dataclasses.replace(survey, largest_entry=max(abs(low), abs(high)))
    # Taps that fold back onto the diagonal change it by at most their sum.
    return dataclasses.replace(survey, smallest_diagonal=low + others)


def symbol_bound(form: StencilForm, survey: Survey) -> float:
    """A lower bound on the eigenvalues, from the symbol Σ w·cos(shift·ω).

    A periodic or Neumann operator has the symbol's values at known frequencies as its
    eigenvalues. A Dirichlet one is a block of the periodic operator on a wider grid.
    """
    if not form.taps:
        return survey.lower_bound
    shifts = np.array([shift for shift, _ in form.taps])
    weights = np.array([weight for _, weight in form.taps])
    lowest_centre = survey.lower_bound + float(np.abs(weights).sum())
    boundary, extents = form.boundaries[0], np.array(form.grid)
    if boundary == "dirichlet" and (np.abs(shifts).sum(axis=1) == 1).all():
        # Nearest neighbours alone: the eigenvectors are products of sines.
        lengths = np.abs(shifts) @ extents
        return lowest_centre - float(np.abs(weights) @ np.cos(np.pi / (lengths + 1)))
    widths = np.abs(shifts).max(axis=0)
    periods = {"periodic": extents, "neumann": 2 * extents}.get(boundary, extents + widths)
    cap = 2 * round(min(_SYMBOL_SAMPLES, form.n / 4 + 64) ** (1 / len(extents)) / 2)
    samples = np.minimum(periods, cap)
    frequencies = np.ix_(*(2 * np.pi * np.arange(count) / count for count in samples))
    symbol = np.zeros(samples)
    for shift, weight in form.taps:
        symbol += weight * np.cos(sum(s * f for s, f in zip(shift, frequencies, strict=True)))
    # The gradient vanishes at the true minimum, so sampling errs only to second order.
    half_steps = np.where(samples < periods, np.pi / samples, 0.0)
    margin = float(np.abs(weights) @ (np.abs(shifts) @ half_steps) ** 2) / 2
    return lowest_centre + float(symbol.min()) - margin
