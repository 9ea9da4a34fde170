"""The ``preconditioner`` argument: its names, and the builder that each stands for."""

from __future__ import annotations

import contextlib
from typing import Any

from . import costs
from .algebraic import Algebraic
from .cholesky import Cholesky
from .geometric import Geometric
from .inverse import Builder
from .jacobi import Jacobi
from .own import Preconditioner
from .pencil import Pencil, TooLarge

NAMES = ("auto", "jacobi", "multigrid", "cholesky")


def checked_preconditioner(given: Any) -> Any:
    if isinstance(given, str):
        if given not in NAMES:
            raise ValueError(f"preconditioner must be one of {', '.join(NAMES)}, not {given!r}")
    elif given is not None and not isinstance(given, Preconditioner):
        return Preconditioner(given)
    return given


def built_in(name: str, pencil: Pencil) -> Builder:
    if name == "jacobi":
        return with_cost(Jacobi(pencil), pencil)
    if not pencil.has_entries:
        raise TypeError(
            f"preconditioner {name!r} needs the entries of a matrix or a Stencil; for a "
            "function or an operator, pass 'jacobi' or a Preconditioner"
        )
    return with_cost(Cholesky(pencil) if name == "cholesky" else _multigrid(pencil), pencil)


def _multigrid(pencil: Pencil) -> Builder:
    """A stencil that is unlike a diffusion is treated as a matrix, if there is room for that."""
    stencil = pencil.entries.stencil
    if stencil is None:
        return Algebraic(pencil)
    if not stencil.is_like_diffusion:
        with contextlib.suppress(TooLarge):
            return Algebraic(pencil)
    return Geometric(pencil)


def with_cost(builder: Builder, pencil: Pencil) -> Builder:
    """Note in the builder how many iterations a set-up costs."""
    iteration = costs.search_iteration(pencil.space, pencil.product_cost) + builder.apply_cost
    builder.cost = builder.setup_cost / iteration
    return builder
