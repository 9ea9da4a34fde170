"""Complex data as real data of twice the size, with real and imaginary parts in turn."""

from __future__ import annotations

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import libraries
from .._backends.vectors.space import Array
from . import adapters, opaque, sparse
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


def by_parts(function: Function) -> Function:
    """A real operator, which may not know what to do with a complex vector."""

    def apply(pairs: Array) -> Array:
        xp = libraries.namespace_of(pairs)
        parts = [xp.reshape(function(pairs[j::2] * 1.0), (-1,)) for j in (0, 1)]
        return xp.reshape(xp.stack(parts, axis=1), (-1,))

    return apply


def realified(name: str, given: Any) -> Any:
    """A matrix as the real one with a 2 × 2 block for each entry; code as a function on pairs."""
    given = adapters.as_matrix(name, given, allow_complex=True)
    if isinstance(given, Stencil):
        return stencil_on_pairs(given)
    if sparse.is_sparse(given):
        sparse.require_well_formed(name, given)
        host = scipy.sparse.csr_array(given.get() if libraries.is_cupy_sparse(given) else given)
        blocks = _blocks(np, host.data, is_complex(host)).transpose(2, 0, 1)
        shape = (2 * host.shape[0], 2 * host.shape[1])
        real = scipy.sparse.bsr_array((blocks, host.indices, host.indptr), shape).tocsr()
        real.eliminate_zeros()
        return real
    if adapters.is_dense(given):
        own = libraries.native(given)
        with libraries.device_of(own):
            xp = libraries.namespace_of(own)
            blocks = xp.permute_dims(_blocks(xp, own, is_complex(own)), (2, 0, 3, 1))
            real = xp.reshape(blocks, (2 * own.shape[0], 2 * own.shape[1]))
        return libraries.move_like(real, given)
    function = getattr(given, "solve", None) or opaque.product_function(name, given)
    owner = getattr(function, "__self__", given)
    stated_real = not is_complex(getattr(owner, "L", owner)) and hasattr(
        getattr(owner, "L", owner), "dtype"
    )
    return by_parts(function) if stated_real else on_pairs(function)


def _blocks(xp: Any, entries: Array, has_imaginary: bool) -> Array:
    real = xp.real(entries) if has_imaginary else entries * 1
    imaginary = xp.imag(entries) if has_imaginary else xp.zeros_like(real)
    return xp.stack([xp.stack([real, -imaginary]), xp.stack([imaginary, real])])


def realified_scaling(given: Any, shape: tuple[int, ...]) -> Any:
    """``shape`` is that of the complex x."""
    if given is None:
        return None
    if hasattr(given, "solve") and not libraries.is_array(given):
        transposed = getattr(given, "solve_transpose", lambda v: given.solve(v, trans="T"))
        if not is_complex(getattr(given, "L", np.ones(1, complex))):
            return SimpleNamespace(
                solve=by_parts(given.solve), solve_transpose=by_parts(transposed)
            )

        def adjoint(z: Array) -> Array:
            xp = libraries.namespace_of(z)
            return xp.conj(transposed(xp.conj(z)))

        return SimpleNamespace(solve=on_pairs(given.solve), solve_transpose=on_pairs(adjoint))
    given = np.asarray(given) if isinstance(given, list | tuple) else given
    if adapters.is_dense(given) and (given.ndim == 1 or tuple(given.shape) == shape):
        return np.repeat(np.abs(libraries.to_host(given)).ravel(), 2)
    return realified("scaling", given)


def realified_pair(K: Any, b: Array) -> tuple[Any, bool, int]:
    """An operator K on pairs, whether its x is complex, and the products that finding out took.

    x is real where K's adjoint gives real vectors from complex data.
    """
    forward = opaque.product_function("K", K)
    adjoint = getattr(K, "rmatvec", None) or (lambda u: K.conj().T @ u)
    rows, columns = K.shape
    data, spent = as_complex(as_real(b)), 0
    if not is_complex(K):
        real = libraries.namespace_of(data).real(data)
        start = libraries.move_like(np.zeros(columns, libraries.to_host(real[:1]).dtype), b)
        spent = 1
        if not is_complex(forward(start)):
            parts = {"matvec": by_parts(forward), "rmatvec": by_parts(adjoint)}
            return SimpleNamespace(shape=(2 * rows, 2 * columns), **parts), True, spent
    if is_complex(adjoint(as_complex(as_real(b) * 1))):
        parts = {"matvec": on_pairs(forward), "rmatvec": on_pairs(adjoint)}
        return SimpleNamespace(shape=(2 * rows, 2 * columns), **parts), True, spent + 1
    parts = {"matvec": lambda v: as_real(forward(v)), "rmatvec": lambda u: adjoint(as_complex(u))}
    return SimpleNamespace(shape=(2 * rows, columns), **parts), False, spent + 1
