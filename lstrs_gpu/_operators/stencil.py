"""The ``Stencil`` operator."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import libraries
from .._backends.matrices.stencil_form import StencilForm, flat_indices
from .._backends.placement import backend_of
from .._backends.vectors.space import Array, Space
from . import arrays
from .coefficients import Coefficients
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

    It serves wherever a matrix does, and SciPy's ``eigsh``, ``cg`` and ``minres`` take it too.
    It can be copied and pickled. The points of the grid are numbered in C order.

    Parameters
    ----------
    grid : int or sequence of int
        The number of points along each of 1, 2 or 3 axes.
    weights : array_like
        The weights of a point and its neighbours, applied as ``scipy.ndimage.correlate`` does.
        They have as many axes as the grid, each of odd size, and are symmetric about the centre.
        Along a ``"neumann"`` axis they must equal their mirror image too.
    diagonal : float or array_like, default 0
        Added to the centre weight: a number, or one for each point, flat or shaped like the grid.
        An array of floats is not copied, so a later change to it changes the operator.
    boundary : str or sequence of str, default "dirichlet"
        Beyond its edge the grid is zero (``"dirichlet"``), wraps round (``"periodic"``) or is
        mirrored (``"neumann"``, ndimage's ``"reflect"``). Give one of these, or one for each axis.

    Raises
    ------
    ValueError
        If a shape does not fit the grid, a value is not finite, the weights are not symmetric,
        or the boundary is unknown.
    TypeError
        If the weights or the diagonal are not real numbers.

    See Also
    --------
    Stencil.laplacian : The Laplacian at unit spacing.
    Stencil.diffusion : Diffusion with a conductivity that may vary.
    Stencil.from_couplings : Any symmetric coefficients that vary over the grid.

    Examples
    --------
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
        boundary: str | Sequence[str] = "dirichlet",
    ) -> None:
        self._grid = checked_grid(grid)
        boundaries = checked_boundaries(boundary, len(self._grid))
        self._boundary = boundary if isinstance(boundary, str) else boundaries
        self._weights = checked_weights(weights, len(self._grid), boundaries)
        self._coefficients = Coefficients.from_weights(
            self._grid, boundaries, self._weights, checked_field("diagonal", diagonal, self._grid)
        )

    @classmethod
    def laplacian(
        cls,
        grid: int | Sequence[int],
        *,
        diagonal: Any = 0.0,
        boundary: str | Sequence[str] = "dirichlet",
    ) -> Stencil:
        """The positive Laplacian at unit spacing: 2d at the centre, −1 at each neighbour.

        Parameters
        ----------
        grid : int or sequence of int
            The number of points along each of 1, 2 or 3 axes.
        diagonal : float or array_like, default 0
            Added to the centre weight: a number, or one for each point.
        boundary : str or sequence of str, default "dirichlet"
            ``"dirichlet"``, ``"periodic"`` or ``"neumann"``, as in `Stencil`, or one for each axis.

        Returns
        -------
        Stencil
            The operator −Δu + diagonal·u on a grid of d dimensions.

        Raises
        ------
        ValueError
            If the diagonal does not fit the grid or is not finite, or the boundary is unknown.

        Examples
        --------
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
        """The diffusion operator −∇·(k∇u) + diagonal·u, by finite volumes.

        The face between two neighbours has the harmonic mean of their k, over that axis's
        spacing squared. A Dirichlet face has the point's own k.

        Parameters
        ----------
        grid : int or sequence of int
            The number of points along each of 1, 2 or 3 axes.
        conductivity : float or array_like
            The positive k: a number, or one for each point. An array on a GPU keeps the
            coefficients there.
        spacing : float or sequence of float, default 1
            The distance between neighbours, or one for each axis.
        diagonal : float or array_like, default 0
            Added to the operator's diagonal: a number, or one for each point.
        boundary : str or sequence of str, default "dirichlet"
            ``"dirichlet"``, ``"periodic"`` or ``"neumann"``, as in `Stencil`, or one for each axis.

        Returns
        -------
        Stencil
            The operator. If k is an array, it holds its own copy of every coefficient.

        Raises
        ------
        ValueError
            If k or a spacing is not positive, or an array does not fit the grid or is not finite.

        Examples
        --------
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
        # Nothing flows along an axis whose one point is its own neighbour.
        boundaries = checked_boundaries(boundary, len(extents))
        axes = [
            (axis, step)
            for axis, step in enumerate(spacings)
            if extents[axis] > 1 or boundaries[axis] == "dirichlet"
        ]
        if isinstance(k, float):
            weights, middle = np.zeros((3,) * len(extents)), (1,) * len(extents)
            for axis, step in axes:
                line: Any = (*middle[:axis], slice(None), *middle[axis + 1 :])
                weights[line] += np.array([-1.0, 2.0, -1.0]) * (k / step / step)
            return cls(extents, weights, diagonal=diagonal, boundary=boundary)
        stencil = cls(extents, np.zeros((1,) * len(extents)), diagonal=diagonal, boundary=boundary)
        with coefficients_of(stencil).being_varied([k]) as couplings:
            field = couplings.field(k)
            for axis, step in axes:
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
        """A stencil from the entries that couple each point to its neighbours.

        Parameters
        ----------
        grid : int or sequence of int
            The number of points along each of 1, 2 or 3 axes.
        couplings : dict
            Maps an offset, a tuple with one integer for each axis, to a number or to one value
            for each point p. The value is both A[p, p + offset] and its mirror image, so give
            an offset or its opposite, but not both.
        diagonal : float or array_like, default 0
            The diagonal of A: a number, or one for each point.
        boundary : str or sequence of str, default "dirichlet"
            ``"dirichlet"``, ``"periodic"`` or ``"neumann"``, as in `Stencil`, or one for each axis.

        Returns
        -------
        Stencil
            The operator A.

        Raises
        ------
        ValueError
            If an offset is zero or comes with its opposite, or an array does not fit the grid or
            is not finite.
        TypeError
            If `couplings` is not a dict.

        Examples
        --------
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
        mirrored = "neumann" in coefficients_of(stencil).boundaries
        if fields and constant and short and (straight or not mirrored):
            reach = np.abs(list(fields)).max(axis=0)
            weights = np.zeros(2 * reach + 1)
            for shift, value in fields.items():
                weights[tuple(reach + shift)] = weights[tuple(reach - shift)] = value
            return cls(extents, weights, diagonal=diagonal, boundary=boundary)
        with coefficients_of(stencil).being_varied(list(fields.values())) as varying:
            for shift, value in fields.items():
                varying.couple(shift, varying.field(value))
        return stencil

    @property
    def grid(self) -> tuple[int, ...]:
        """The number of points along each axis."""
        return self._grid

    @property
    def weights(self) -> np.ndarray:
        """The constant weights, read-only. They are zero where the coefficients vary."""
        view = self._weights.view()
        view.flags.writeable = False
        return view

    @property
    def diagonal(self) -> Any:
        """What is added to the centre weight, or the whole diagonal where the coefficients vary."""
        # The caller may change it from now on, so no bound on the eigenvalues can be kept.
        self._coefficients.kept_statistics = None
        return self._coefficients.diagonal

    @property
    def boundary(self) -> str | tuple[str, ...]:
        """The kind of boundary, or one for each axis."""
        return self._boundary

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (n, n) of the matrix, for a grid of n points."""
        n = math.prod(self._grid)
        return n, n

    @property
    def dtype(self) -> np.dtype[np.float64]:
        """The type of the coefficients. A product has the precision of its vector."""
        return np.dtype(np.float64)

    def __copy__(self) -> Stencil:
        """A shallow copy shares the coefficients, so a change to its diagonal reaches both."""
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __getstate__(self) -> dict[str, Any]:
        """The coefficients become numbers and arrays, so that a pickle names no private class."""
        varying = self._coefficients.varying
        return {
            **{name: value for name, value in vars(self).items() if name != "_coefficients"},
            "_diagonal": self._coefficients.diagonal,
            "_couplings": None if varying is None else varying.values,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({k: v for k, v in state.items() if k not in ("_diagonal", "_couplings")})
        # One release stored the diagonal within its ``Coefficients``.
        diagonal = state["_diagonal"] if "_diagonal" in state else state["_coefficients"].diagonal
        boundaries = checked_boundaries(self._boundary, len(self._grid))
        self._coefficients = Coefficients.from_weights(
            self._grid, boundaries, self._weights, diagonal
        )
        if (stored := state.get("_couplings")) is not None:
            with self._coefficients.being_varied(list(stored.values())) as couplings:
                couplings.values = {shift: couplings.field(v) for shift, v in stored.items()}

    def __repr__(self) -> str:
        kind = "varying" if self._coefficients.varying else self._weights.shape
        return f"Stencil(grid={self._grid}, {kind} weights, {self._boundary})"

    def matvec(self, v: Any) -> Array:
        """The product with a vector, which ``A @ v`` gives too.

        Parameters
        ----------
        v : array_like
            One real or complex value for each point: flat, a column, or shaped like the grid.

        Returns
        -------
        array
            The product, in the shape and the array library of `v`.

        Raises
        ------
        ValueError
            If `v` does not fit the grid.

        Examples
        --------
        >>> from lstrs_gpu import Stencil
        >>> Stencil.laplacian(3).matvec([1.0, 1.0, 1.0])
        array([1., 0., 1.])
        """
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
        """The same operator as a SciPy matrix.

        Returns
        -------
        scipy.sparse.csr_array
            A new matrix in float64, on the host.

        Examples
        --------
        >>> from lstrs_gpu import Stencil
        >>> Stencil.laplacian(2).tocsr().toarray()
        array([[ 2., -1.],
               [-1.,  2.]])
        """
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


def coefficients_of(stencil: Stencil) -> Coefficients:
    """What the rest of the package needs of a stencil, and its users do not."""
    return stencil._coefficients  # noqa: SLF001, RUF100


def form_of(stencil: Stencil, space: Space, points: slice | None = None) -> StencilForm:
    """The stencil with its arrays on a device. ``points`` takes only a part of them."""
    return coefficients_of(stencil).form(space, points)


def scaled_stencil(stencil: Stencil, factors: Array | float) -> Stencil:
    """D A D, for the diagonal D of ``factors``."""
    given, zero = coefficients_of(stencil), np.zeros((1,) * len(stencil.grid))
    scaled = Stencil(given.grid, zero, diagonal=given.diagonal, boundary=stencil.boundary)
    with coefficients_of(scaled).being_varied([factors]) as couplings:
        couplings.diagonal += given.centre
        for shift, weight in given.taps:
            if shift > (0,) * len(shift):
                couplings.couple(shift, couplings.field(weight))
        for shift, values in given.varying.values.items() if given.varying else ():
            couplings.values[shift] = couplings.field(values)
        couplings.rescale(couplings.field(factors))
    return scaled


def stencil_on_pairs(stencil: Stencil) -> Stencil:
    """The same operator on vectors whose last axis holds real and imaginary parts in turn."""
    varying = (
        coefficients_of(stencil).varying or coefficients_of(scaled_stencil(stencil, 1.0)).varying
    )
    assert varying is not None
    grid, xp = (*stencil.grid[:-1], 2 * stencil.grid[-1]), varying.space.xp

    def doubled(field: Array) -> Array:
        return xp.reshape(xp.stack([field, field], axis=-1), grid)

    with varying.space.activated():
        couplings = {(*s[:-1], 2 * s[-1]): doubled(v) for s, v in varying.values.items()}
        options = {"diagonal": doubled(varying.diagonal), "boundary": varying.boundaries}
        return Stencil.from_couplings(grid, couplings, **options)
