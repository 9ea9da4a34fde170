"""Complex data as real data of twice the size, with real and imaginary parts in turn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import libraries
from .._backends.vectors.space import Array
from . import adapters, arrays, opaque, scaling, sparse
from .stencil import Stencil, stencil_on_pairs

Function = Callable[[Array], Array]


def is_complex(value: Any) -> bool:
    """Of an array, a matrix, or an operator that states its type."""
    dtype = getattr(value, "dtype", "")
    return dtype.kind == "c" if isinstance(dtype, np.dtype) else "complex" in str(dtype)


def as_real(z: Array) -> Array:
    """Flat, and on z's own memory where its library allows."""
    if not libraries.is_array(z):
        z = np.asarray(z)
    own = libraries.native(z)
    with libraries.device_of(own):
        xp = libraries.namespace_of(own)
        flat = xp.reshape(own, (-1,))
        if not is_complex(z):
            pairs = xp.stack([flat, xp.zeros_like(flat)], axis=1)
        elif hasattr(xp, "ascontiguousarray"):
            pairs = xp.ascontiguousarray(flat).view(xp.real(flat).dtype)
        else:
            pairs = xp.stack([xp.real(flat), xp.imag(flat)], axis=1)
        return libraries.move_like(xp.reshape(pairs, (-1,)), z)


def as_complex(pairs: Array, shape: tuple[int, ...] = (-1,)) -> Array:
    own = libraries.native(pairs)
    with libraries.device_of(own):
        xp = libraries.namespace_of(own)
        kind = xp.complex64 if libraries.kind_of(own) == "float32" else xp.complex128
        if hasattr(xp, "ascontiguousarray"):
            z = xp.ascontiguousarray(own).view(kind)
        else:
            both = xp.astype(xp.reshape(own, (-1, 2)), kind)
            z = both[:, 0] + 1j * both[:, 1]
        return libraries.move_like(xp.reshape(z, shape), pairs)


def on_pairs(function: Function) -> Function:
    return lambda pairs: as_real(function(as_complex(pairs)))


def _flat(values: Any) -> Array:
    values = arrays.numeric_array("a product", values)
    return libraries.namespace_of(values).reshape(values, (-1,))


def by_parts(function: Function) -> Function:
    """An operator that may not know what to do with a complex vector."""

    def apply(pairs: Array) -> Array:
        # The function may return the same buffer twice, so the first result is copied.
        first = _flat(function(pairs[0::2] * 1.0)) * 1.0
        parts, xp = [first, _flat(function(pairs[1::2] * 1.0))], libraries.namespace_of(first)
        if any(map(is_complex, parts)):
            return as_real(parts[0] + 1j * parts[1])
        return xp.reshape(xp.stack(parts, axis=1), (-1,))

    return apply


def _conjugated(function: Function) -> Function:
    """From Cᵀ on pairs, Cᴴ on pairs."""

    def conjugate(pairs: Array) -> Array:
        xp = libraries.namespace_of(pairs)
        return xp.reshape(xp.stack([pairs[0::2], -pairs[1::2]], axis=1), (-1,))

    return lambda pairs: conjugate(function(conjugate(pairs)))


def _for_pairs(function: Function, owner: Any) -> Function:
    """A function of an object that states a real type is given only real vectors."""
    owner = getattr(function, "__self__", owner)
    # SciPy's and CuPy's LU factors have no type, but their triangles do.
    owner = owner.L if type(owner).__name__ == "SuperLU" else owner
    stated_real = getattr(owner, "dtype", None) is not None and not is_complex(owner)
    return by_parts(function) if stated_real else on_pairs(function)


@dataclass(frozen=True)
class OnPairs:
    """An operator on a complex x, to be put on pairs once x's layout among the ranks is known."""

    operator: Any


def paired_operator(name: str, operator: Any) -> Any:
    """An operator with a shape, and perhaps an adjoint, as one on pairs."""
    rows, columns = operator.shape
    paired = SimpleNamespace(shape=(2 * rows, 2 * columns))
    paired.matvec = _for_pairs(opaque.product_function(name, operator), operator)
    if hasattr(operator, "rmatvec") or hasattr(operator, "T"):
        paired.rmatvec = _for_pairs(opaque.adjoint_function(name, operator), operator)
    return paired


def realified(name: str, given: Any) -> Any:
    """A matrix as the real one with a 2 × 2 block for each entry; code as a function on pairs."""
    given = adapters.as_matrix(name, given, allow_complex=True)
    if isinstance(given, Stencil):
        return stencil_on_pairs(given)
    if sparse.is_sparse(given):
        host = sparse.on_host(given)
        sparse.require_well_formed(name, host)
        host = scipy.sparse.csr_array(host)
        blocks = _blocks(np, host.data, is_complex(host)).transpose(2, 0, 1)
        shape = (2 * host.shape[0], 2 * host.shape[1])
        real = scipy.sparse.bsr_array((blocks, host.indices, host.indptr), shape).tocsr()
        real.eliminate_zeros()
        return sparse.placed_like(real, given)
    if adapters.is_dense(given):
        own = libraries.native(given)
        with libraries.device_of(own):
            xp = libraries.namespace_of(own)
            blocks = xp.permute_dims(_blocks(xp, own, is_complex(own)), (2, 0, 3, 1))
            real = xp.reshape(blocks, (2 * own.shape[0], 2 * own.shape[1]))
        return libraries.move_like(real, given)
    return _for_pairs(opaque.product_function(name, given), given)


def realified_inverse(given: Any) -> Any:
    """A preconditioner, which unlike A is applied by its ``solve`` if it has one."""
    if scaling.is_solver(given):
        return _for_pairs(given.solve, given)
    return realified("the preconditioner", given)


def realified_metric(given: Any, shape: tuple[int, ...], name: str = "metric") -> Any:
    """``shape`` is that of the complex x."""
    if given is None:
        return None
    given = scaling.as_given(given, name)
    if adapters.is_dense(given) and (given.ndim == 1 or tuple(given.shape) == shape):
        if name == "metric":
            arrays.require_real("a diagonal metric", given)
        return doubled(given, keeps_signs=name == "metric")
    is_operator = adapters.is_code(given) and len(getattr(given, "shape", ())) == 2
    return OnPairs(given) if is_operator else realified(name, given)


def _blocks(xp: Any, entries: Array, has_imaginary: bool) -> Array:
    real = xp.real(entries) if has_imaginary else entries * 1
    imaginary = xp.imag(entries) if has_imaginary else xp.zeros_like(real)
    return xp.stack([xp.stack([real, -imaginary]), xp.stack([imaginary, real])])


def realified_scaling(given: Any, shape: tuple[int, ...]) -> Any:
    """``shape`` is that of the complex x."""
    if scaling.is_solver(given):
        transposed = getattr(given, "solve_transpose", lambda v: given.solve(v, trans="T"))
        return SimpleNamespace(
            solve=_for_pairs(given.solve, given),
            solve_transpose=_conjugated(_for_pairs(transposed, given)),
        )
    return realified_metric(given, shape, "scaling")


def doubled(diagonal: Array, keeps_signs: bool) -> Array:
    own = libraries.native(diagonal)
    with libraries.device_of(own):
        xp = libraries.namespace_of(own)
        sizes = xp.reshape(own if keeps_signs else xp.abs(own), (-1,))
        return xp.reshape(xp.stack([sizes, sizes], axis=1), (-1,))


def realified_pair(K: Any, b: Array) -> tuple[Any, bool, int]:
    """An operator K on pairs, whether its x is complex, and the products that finding out took.

    x is real where K's adjoint gives real vectors from complex data.
    """
    forward, adjoint = opaque.product_function("K", K), opaque.adjoint_function("K", K)
    rows, columns = K.shape
    spent = 0
    with libraries.device_of(b):
        pairs = as_real(b)
        if not is_complex(K):
            start = libraries.move_like(np.zeros(columns, libraries.to_host(pairs[:1]).dtype), b)
            spent = 1
            if not is_complex(forward(start)):
                parts = {"matvec": by_parts(forward), "rmatvec": by_parts(adjoint)}
                return SimpleNamespace(shape=(2 * rows, 2 * columns), **parts), True, spent
        if is_complex(adjoint(as_complex(pairs * 1))):
            parts = {"matvec": on_pairs(forward), "rmatvec": on_pairs(adjoint)}
            return SimpleNamespace(shape=(2 * rows, 2 * columns), **parts), True, spent + 1
    parts = {"matvec": lambda v: as_real(forward(v)), "rmatvec": lambda u: adjoint(as_complex(u))}
    return SimpleNamespace(shape=(2 * rows, columns), **parts), False, spent + 1
