"""‖Cx‖ ≤ Δ, reduced to the plain problem in y = Cx: A becomes C⁻ᵀA C⁻¹, and g becomes C⁻ᵀg."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import libraries
from .._backends.backend import Backend
from .._backends.matrices.operator import Operator
from .._backends.vectors.space import Array, Product, Space
from . import adapters, arrays, opaque, sparse
from .stencil import Stencil, form_of, scaled_stencil
from .stencil_forms import stencil_statistics

_RANGE_STREAM = 9200


class SingularScalingError(ValueError):
    """C has no inverse. As a factor of the metric CᵀC it may still serve."""


@dataclass(frozen=True)
class Scaling:
    """Both functions return a new vector."""

    solve: Callable[[Array], Array]
    solve_transpose: Callable[[Array], Array]
    #: ‖C⁻¹‖, where it is known.
    inverse_norm: float = math.inf
    #: C as a vector on the device, if it is diagonal, or else as a matrix on the host.
    diagonal: Array | None = None
    entries: Any = None
    space: Any = None

    @property
    def is_explicit(self) -> bool:
        return self.diagonal is not None or self.entries is not None

    def matrix(self) -> Any:
        if self.diagonal is None:
            return scipy.sparse.csr_array(self.entries, dtype=np.float64)
        return diagonal_matrix(self.diagonal)

    @cached_property
    def multiply(self) -> Product:
        return self._product(self.entries)

    @cached_property
    def transpose(self) -> Product:
        return self._product(None if self.entries is None else self.entries.T)

    def _product(self, matrix: Any) -> Product:
        if self.diagonal is not None:
            return self.diagonal.__mul__
        return self.space.product(scipy.sparse.csr_array(matrix, dtype=self.space.precision))

    def carry_bound(self, bound: float) -> float:
        """From a lower bound on A's eigenvalues, one on those of C⁻ᵀA C⁻¹."""
        return 0.0 if bound >= 0 else bound * self.inverse_norm * self.inverse_norm

    def transformed(self, name: str, v: Array, space: Space) -> Array:
        """C⁻ᵀv, refused if it leaves the range of floats: a g that became 0 would be solved."""
        with np.errstate(over="ignore"):
            result = self.solve_transpose(v)
        before, after = space.norm(v), space.norm(result)
        if not _in_range(after, space) and 0 < before < math.inf:
            raise _out_of_range(name, space)
        arrays.require_unflushed(name, before, space)
        arrays.require_unflushed(f"{name}, divided by scaling,", after, space)
        return result


def diagonal_matrix(diagonal: Array) -> Any:
    return scipy.sparse.diags_array(libraries.to_host(diagonal).astype(np.float64))


def _in_range(norm: float, space: Space) -> bool:
    return space.tiny * math.sqrt(space.size) <= norm < math.inf


def _out_of_range(name: str, space: Space) -> ValueError:
    return ValueError(
        f"{name}, divided by scaling, is beyond the range of {space.precision.__name__}; "
        "bring scaling nearer to 1, and the radius with it"
    )


def bind_scaled(A: Any, scaling: Scaling, space: Backend, room: float) -> Operator:
    """C⁻ᵀA C⁻¹. A diagonal C goes into a copy of the entries, whose steps are then fused."""
    plain = adapters.bind(A, space, 0.0)
    entries, statistics, diagonal = plain.entries, plain.statistics, scaling.diagonal
    if entries is None or statistics is None or diagonal is None:
        return scaled_operator(adapters.bind(A, space, room), scaling)
    size = (entries.count if not isinstance(A, Stencil) else 2 * entries.count) * space.itemsize
    # Each entry is multiplied by a product of two factors. Both must stay well within range.
    low, high = 1 / space.largest_entry(diagonal), scaling.inverse_norm
    extremes = [
        norm * factor * factor for norm in (1.0, statistics.row_sum) for factor in (low, high)
    ]
    if size > room or not all(space.safe_square < value < space.huge for value in extremes):
        return scaled_operator(adapters.bind(A, space, room), scaling)
    factors = 1 / diagonal
    if isinstance(A, Stencil):
        scaled = scaled_stencil(A, factors)
        found = stencil_statistics(scaled, form_of(scaled, space), space)
        factored = space.factored_operator(form_of(A, space), factors, found, room - size)
        operator = factored or adapters.bind(scaled, space, room - size)
    else:
        operator = entries.rescaled(factors, room - size)
    operator.held_bytes += size
    _describe_scaled(operator, plain, scaling)
    return operator


def scaled_operator(operator: Operator, scaling: Scaling) -> Operator:
    space, calls = operator.space, itertools.count()

    def multiply(y: Array) -> Array:
        product = scaling.solve_transpose(operator.apply(scaling.solve(y)))
        if not next(calls) and space.norm(product) < space.tiny * math.sqrt(space.size):
            scaled.products += 1
            _require_no_underflow(operator, scaling)
        return product

    scaled = Operator(space, multiply)
    scaled.held_bytes = operator.held_bytes + 2 * space.vector_bytes
    scaled.symmetric = operator.symmetric
    scaled.runs_user_code = operator.runs_user_code
    _describe_scaled(scaled, operator, scaling)
    return scaled


def _require_no_underflow(operator: Operator, scaling: Scaling) -> None:
    """Tell a product that is zero from one that only rounds to zero, a factor at a time."""
    space = operator.space
    x = scaling.solve(space.random_direction(0, _RANGE_STREAM))
    inner = space.norm(x)
    image, size = operator.power_step(space.divide(x, inner))
    outer = space.norm(scaling.solve_transpose(image))
    if size and inner * size * outer < space.tiny * math.sqrt(space.size):
        raise _out_of_range("A", space)


def _describe_scaled(scaled: Operator, plain: Operator, scaling: Scaling) -> None:
    """Carry over what is known of A. The entries stay A's, for the preconditioners."""
    space, diagonal, sums = plain.space, scaling.diagonal, plain.row_sums
    scaled.entries, scaled.row_sums = plain.entries, None
    if plain.statistics is not None:
        scaled.known_bound = scaling.carry_bound(plain.statistics.lower_bound)
    if diagonal is not None and sums is not None:
        scaled.row_sums = lambda: sums(1 / space.xp.abs(diagonal))
        largest = space.largest_entry(diagonal)
        scaled.least_row_sum = max(scaled.least_row_sum, plain.least_row_sum / largest / largest)


def as_given(given: Any, name: str = "scaling") -> Any:
    """A ``scaling`` with lists and sparse vectors as arrays, and sparse tensors as matrices."""
    given = sparse.from_torch(given)
    listed = isinstance(given, list | tuple) or (scipy.sparse.issparse(given) and given.ndim == 1)
    return arrays.numeric_array(name, given) if listed or adapters.is_dense(given) else given


def is_solver(given: Any) -> bool:
    """Whether a ``scaling`` is an object that solves with C."""
    return callable(getattr(given, "solve", None)) and not libraries.is_array(given)


def is_diagonal(given: Any, space: Space, shape: tuple[int, ...]) -> bool:
    """Whether a ``scaling`` is the diagonal of C: a flat array, or one of x's ``shape``."""
    return adapters.is_dense(given) and tuple(given.shape) in (shape, (space.n,))


def make_scaling(given: Any, space: Backend, shape: tuple[int, ...]) -> Scaling | None:
    """``shape`` is that of x."""
    if given is None:
        return None
    if is_solver(given):
        return _from_object(given, space)
    given = as_given(given)
    if not sparse.is_sparse(given):
        if not libraries.is_array(given):
            raise TypeError(
                "scaling must be a vector, a matrix, a Stencil, an operator with shape, matvec and "
                f"rmatvec, or an object with solve and solve_transpose; not {type(given).__name__}"
            )
        given = arrays.real_array("scaling", given)
        if is_diagonal(given, space, shape):
            return _from_diagonal(arrays.flat(space, given), space)
    if space.ranks.count > 1:
        raise ValueError("with comm, scaling must be this rank's slice of a vector, or an object")
    if tuple(given.shape) != (space.n, space.n):
        raise ValueError(
            f"scaling must have shape ({space.n},) or ({space.n}, {space.n}), "
            f"not {tuple(given.shape)}"
        )
    return _from_dense(given, space) if adapters.is_dense(given) else _from_sparse(given, space)


def _singular(cause: str) -> ValueError:
    return SingularScalingError(f"scaling is singular ({cause}), so ‖Cx‖ ≤ radius does not bound x")


def _require_condition(condition: float, space: Backend) -> None:
    if not condition * space.eps < 0.1:
        raise _singular(f"to working precision: its condition number is about {condition:.0e}")


def _from_diagonal(diagonal: Array, space: Backend) -> Scaling:
    xp = space.xp
    arrays.require_finite("scaling", space.largest_entry(diagonal), space)
    smallest = space.ranks.smallest(float(xp.min(xp.abs(diagonal))) if space.n else math.inf)
    if smallest < space.tiny:
        raise _singular("it has a zero entry")
    return Scaling(lambda v: v / diagonal, lambda v: v / diagonal, 1 / smallest, diagonal)


def _from_dense(given: Array, space: Backend) -> Scaling:
    host = np.asarray(libraries.to_host(given), dtype=np.float64)
    arrays.require_finite("scaling", arrays.largest_entry(host))
    try:
        inverse = np.linalg.inv(host)
    except np.linalg.LinAlgError:
        raise _singular("a pivot is zero") from None
    # Skeel's number, by rows or columns, does not count bad units as ill conditioning.
    with np.errstate(over="ignore", invalid="ignore"):
        by_rows = np.abs(inverse) @ np.abs(host).sum(axis=1)
        by_columns = np.abs(inverse).sum(axis=0) @ np.abs(host)
    _require_condition(float(min(by_rows.max(), by_columns.max())), space)
    # One stored inverse makes C⁻ᵀA C⁻¹ symmetric to rounding, and serves any device.
    inverse = space.adopt(inverse)
    return Scaling(lambda v: inverse @ v, lambda v: v @ inverse, entries=host, space=space)


def _from_sparse(given: Any, space: Backend) -> Scaling:
    from scipy.sparse.linalg import splu

    matrix = sparse.host_csr("scaling", given, space)
    arrays.require_finite("scaling", arrays.largest_entry(matrix.data), space)
    diagonal = matrix.diagonal()
    if np.count_nonzero(diagonal) == np.count_nonzero(matrix.data):
        return _from_diagonal(space.adopt(diagonal), space)
    try:
        factors = splu(scipy.sparse.csc_array(matrix))
    except RuntimeError:
        raise _singular("a pivot is zero") from None
    # Two steps of inverse iteration, with the rows brought to one size.
    sizes = np.asarray(abs(matrix).sum(axis=1), space.precision).ravel()
    with np.errstate(all="ignore"):
        start = np.random.default_rng(0).standard_normal(space.n).astype(space.precision)
        grown = factors.solve(sizes * start)
        condition = np.abs(sizes * factors.solve(grown / np.abs(grown).max(), "T")).max()
    _require_condition(float(condition), space)
    solve = space.triangular_solves(factors)
    return Scaling(solve, partial(solve, trans="T"), entries=matrix, space=space)


def _from_object(given: Any, space: Backend) -> Scaling:
    def by_keyword(v: Array) -> Array:
        try:
            return given.solve(v, trans="T")
        except TypeError as error:
            raise TypeError(
                "scaling must solve with Cᵀ too, as solve_transpose(v) or solve(v, trans='T')"
            ) from error

    transposed = getattr(given, "solve_transpose", by_keyword)
    forward, back = (opaque.guarded("scaling", f, space, space) for f in (given.solve, transposed))
    a, b = space.random_direction(0, 2), space.random_direction(0, 3)
    with np.errstate(all="ignore"):
        solved_a, solved_b = forward(a), back(b)
    size = space.norm(solved_a) + space.norm(solved_b)
    if not 0 < size < math.inf:
        raise _singular("solving with it gives NaN, infinity or zero")
    if abs(space.dot(b, solved_a) - space.dot(solved_b, a)) > math.sqrt(space.eps) * size:
        raise ValueError("scaling's solve with Cᵀ is not the transpose of its solve with C")
    return Scaling(forward, back)
