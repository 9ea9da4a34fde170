"""``Preconditioner``: the user's own."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from .._backends import libraries
from .._backends.backend import Backend
from .._backends.vectors.space import Array, Product
from .._operators import adapters, opaque, sparse
from .._operators.scaling import Scaling
from .._operators.stencil import Stencil
from .inverse import Builder, Inverse, steady

_ABOUT_TYPES = re.compile("type|float|double", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """Your own rough inverse of A + μI. It changes a solve's cost, never its norm or its answer.

    Parameters
    ----------
    inverse : array, sparse matrix, operator, callable or factorisation, optional
        Applies the inverse, like the ``M`` of SciPy's ``cg``. A factorisation has a ``solve``.
    for_shift : callable, optional
        Makes such an inverse for a given μ. It is called again only when μ has moved enough to
        matter. Give either this or ``inverse``.
    definite : bool, default False
        Your word that each inverse is a fixed, symmetric, positive definite map. Only then can it
        run at the speed of conjugate gradients, and help to prove the solution global.

    Raises
    ------
    ValueError
        Unless exactly one of ``inverse`` and ``for_shift`` is given.
    TypeError
        If ``for_shift`` is not callable, or ``definite`` is not a truth value.

    Examples
    --------
    >>> import numpy as np
    >>> from lstrs_gpu import Preconditioner, solve
    >>> d = np.geomspace(1, 1e8, 1000)
    >>> P = Preconditioner(for_shift=lambda mu: lambda v: v / (d + abs(mu)), definite=True)
    >>> solve(lambda v: d * v, np.ones(1000), 1.0, preconditioner=P).matvecs < 50
    True
    """

    inverse: Any = None
    _: KW_ONLY
    for_shift: Callable[[float], Any] | None = None
    definite: bool = False

    def __post_init__(self) -> None:
        if (self.inverse is None) == (self.for_shift is None):
            raise ValueError("a Preconditioner needs either inverse or for_shift")
        if self.for_shift is not None and not callable(self.for_shift):
            raise TypeError(f"for_shift must be callable, not {type(self.for_shift).__name__}")
        if self.definite not in (True, False):
            raise TypeError(f"definite must be True or False, not {self.definite!r}")


def is_code(preconditioner: Preconditioner) -> bool:
    """Whether applying it runs the user's code, which ties the solve to the user's arrays."""
    given = preconditioner.inverse
    listed = isinstance(given, Stencil | list | tuple)
    return not (listed or sparse.is_sparse(given) or adapters.is_dense(given))


class Own(Builder):
    name = "user"

    def __init__(self, given: Preconditioner, space: Backend, scaling: Scaling | None) -> None:
        self.given, self.space, self.scaling, self.definite = given, space, scaling, given.definite
        self._fixed = None if given.for_shift else self._adapted(given.inverse)
        # What the user's code costs is unknown: take it to be like a sparse factor's.
        self.cost = 12.0 if given.for_shift else float("inf")

    def set_up(self, multiplier: float, margin: float) -> Inverse:
        shift, make = multiplier + margin, self.given.for_shift
        return Inverse(self._fixed or self._adapted(make and make(shift)), shift)

    def _adapted(self, given: Any) -> Product:
        space, scaling, name = self.space, self.scaling, "the preconditioner"
        given = adapters.as_matrix(name, given)
        if tuple(getattr(given, "shape", (space.n,) * 2)) != (space.n,) * 2:
            raise ValueError(
                f"{name} has shape {tuple(given.shape)}, but must be ({space.n}, {space.n})"
            )
        if isinstance(given, Stencil):
            apply: Product = adapters.bind(given, space, 0.0).apply
        elif sparse.is_sparse(given):
            apply = space.product(sparse.checked_csr(name, given, space))
        elif adapters.is_dense(given):
            apply = space.adopt(given).__matmul__
        else:
            function = _in_its_precision(_function_of(name, given), given, space)
            # On a copy of the space: a rough inverse in float32 says nothing of A's precision.
            apply = opaque.guarded(name, function, space, copy.copy(space))
        if scaling is None:
            return steady(space, apply)
        return steady(space, lambda v: scaling.multiply(apply(scaling.transpose(v))))


def _function_of(name: str, given: Any) -> Callable[[Array], Any]:
    """A ``LinearOperator`` is SciPy's ``M``, even with a ``solve``. Any other ``solve`` is used."""
    from scipy.sparse.linalg import LinearOperator

    if callable(getattr(given, "solve", None)) and not isinstance(given, LinearOperator):
        return given.solve
    return opaque.product_function(name, given)


def _in_its_precision(
    function: Callable[[Array], Any], given: Any, space: Backend
) -> Callable[[Array], Any]:
    """Code that works in float32, and says so or refuses float64, is given float32."""
    if space.itemsize == 4:
        return function
    is_single = True if "float32" in str(getattr(given, "dtype", "")) else None

    def narrowed(v: Array) -> Any:
        xp = libraries.namespace_of(v)
        return function(xp.astype(v, xp.float32))

    def apply(v: Array) -> Any:
        nonlocal is_single
        if is_single is not None:
            return narrowed(v) if is_single else function(v)
        try:
            result, is_single = function(v), False
        except (TypeError, ValueError, RuntimeError) as error:
            if not _ABOUT_TYPES.search(str(error)):
                raise
            result, is_single = narrowed(v), True
        return result

    return apply
