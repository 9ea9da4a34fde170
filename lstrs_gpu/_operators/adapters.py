"""From whatever the user passes as A and g, to an operator and a vector on one backend."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from .._backends import libraries, selection
from .._backends.backend import Backend
from .._backends.matrices.operator import Operator
from .._backends.placement import make_backend
from .._backends.system.ranks import Ranks
from .._backends.vectors.space import Array
from . import arrays, explicit, opaque, row_sums, sparse
from .stencil import Stencil, coefficients_of, form_of
from .stencil_forms import describe, stencil_statistics


def is_dense(matrix: Any) -> bool:
    # PyTorch's sparse tensors pass for arrays, but offer only products.
    return libraries.is_array(matrix) and not libraries.is_sparse_tensor(matrix)


def is_matrix(given: Any) -> bool:
    return sparse.is_sparse(given) or is_dense(given)


def is_code(given: Any) -> bool:
    """Whether an operator offers only products, and so cannot follow the data to a backend."""
    listed = given is None or isinstance(given, Stencil | list | tuple)
    return not (listed or is_matrix(given) or sparse.is_viewable_tensor(given))


def as_matrix(name: str, matrix: Any, allow_complex: bool = False) -> Any:
    """Lists become arrays, and arrays are checked to be real. A PyTorch sparse tensor is viewed."""
    matrix = sparse.from_torch(matrix)
    if isinstance(matrix, list | tuple) or is_dense(matrix):
        matrix = (arrays.numeric_array if allow_complex else arrays.real_array)(name, matrix)
    shape = getattr(matrix, "shape", None)
    if shape is not None and len(shape) != 2:
        raise ValueError(f"{name} must have two dimensions, not the shape {tuple(shape)}")
    return matrix


def space_for(
    matrix: Any,
    name: str,
    vector: Array,
    n: int,
    backend: str | None,
    ranks: Ranks,
    pinned: bool = False,
    precision: type[np.floating] | None = None,
    library: str | None = None,
) -> Backend:
    """What the setting, or else the data, asks for. Other code may have ``pinned`` the data.

    ``precision`` is the vector's, unless it is given. ``library`` is one that was chosen before.
    """
    held = coefficients_of(matrix).diagonal if isinstance(matrix, Stencil) else matrix
    held = held.data if libraries.is_cupy_sparse(held) else held
    # Host data follows whichever argument is on a device.
    model = held if isinstance(vector, np.ndarray) and libraries.is_array(held) else vector
    structured = isinstance(matrix, Stencil) or sparse.is_sparse(matrix)
    if library is None:
        choice, library = selection.choose(backend), libraries.library_of(model)
        movable = (structured or is_dense(matrix)) and not pinned
        # PyTorch's and JAX's code need not move, if its arrays are where the backend runs already.
        if movable or choice.name != libraries.host_of(model):
            library = selection.library_for(choice, library, movable)
    precision = precision or arrays.precision_of(name, vector)
    return make_backend(library, model, precision, n, ranks, structured)


def require_vector(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) > 2 or (len(shape) == 2 and 1 not in shape) or not shape:
        raise ValueError(f"{name} must be a vector, not an array of shape {shape}")


def require_matching(matrix: Any, shape: tuple[int, ...], name: str = "g") -> None:
    """Check A's shape against that of g."""
    n = math.prod(shape)
    if isinstance(matrix, Stencil):
        if shape not in (matrix.grid, (matrix.shape[0],), (matrix.shape[0], 1)):
            raise ValueError(f"{name} has shape {shape}, but the stencil's grid is {matrix.grid}")
        return
    require_vector("g", shape)
    rows, columns = getattr(matrix, "shape", (n, n))
    if rows != columns:
        raise ValueError(f"A must be square, but it is rectangular, of shape ({rows}, {columns})")
    if rows != n:
        raise ValueError(f"g has length {n}, but A has shape ({rows}, {columns})")
    if n == 0:
        raise ValueError("g is empty")


def bind(matrix: Any, space: Backend, room: float, name: str = "A") -> Operator:
    """``room`` is the work space, in bytes, that a faster layout of the entries may take."""
    if isinstance(matrix, Stencil):
        form = form_of(matrix, space)
        statistics = stencil_statistics(matrix, form, space)
        explicit.require_sound(statistics, space, name=name)
        operator = space.stencil_operator(form, statistics, room)
        describe(operator, matrix, form, row_sums=partial(row_sums.of_stencil, form, space))
        return operator
    if sparse.is_sparse(matrix):
        return explicit.sparse_operator(matrix, space, room, name)
    if is_dense(matrix):
        return explicit.dense_operator(matrix, space, name=name)
    multiply = opaque.lending(name, opaque.product_function(name, matrix), space, space)
    return Operator(space, multiply, lends=True)
