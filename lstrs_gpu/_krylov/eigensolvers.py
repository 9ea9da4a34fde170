"""The ``eigensolver`` argument: its names, its configurable classes, and their sources."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._operators import arrays
from .._operators.bordered import Bordered
from .bordered_source import BorderedSource
from .dense import DenseSource
from .external import EigshSource, ExternalSource
from .irlm import RestartedSource

NAMES = ("auto", "lanczos", "irlm", "eigsh", "dense")
_DEFAULT_BASIS = 30
_SMALLEST_BASIS = 4
#: Vectors that a solve with ``IRLM`` holds beside the basis.
IRLM_OTHER_VECTORS = 16


@dataclass(frozen=True)
class _Restarted:
    basis_size: int | None = None
    max_restarts: int = 1000

    def __post_init__(self) -> None:
        if self.basis_size is not None:
            arrays.whole_number("basis_size", self.basis_size, _SMALLEST_BASIS)
        arrays.whole_number("max_restarts", self.max_restarts, 0)


@dataclass(frozen=True)
class IRLM(_Restarted):
    """The implicitly restarted Lanczos method, as an ``eigensolver`` in fixed storage.

    Parameters
    ----------
    basis_size : int, optional
        The vectors in the basis: 30, or as many as ``memory`` allows. A solve holds 16 more.
    max_restarts : int, default 1000
        A limit on the restarts of one eigensolve.
    shifts : int, optional
        The vectors that each restart drops. The default is two thirds of the basis.

    Raises
    ------
    ValueError
        If the basis has under 4 vectors, or ``shifts`` would leave under 2 of them.

    Examples
    --------
    >>> import numpy as np
    >>> from lstrs_gpu import IRLM, Stencil, solve
    >>> A = Stencil.laplacian((16, 16), diagonal=-5.0)
    >>> solve(A, np.ones(256), 10.0, eigensolver=IRLM(basis_size=9, shifts=6)).success
    True
    """

    shifts: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shifts is not None:
            arrays.whole_number("shifts", self.shifts, 1)
            if self.basis_size is None or self.shifts > self.basis_size - 2:
                raise ValueError("shifts needs a basis_size, and must leave two vectors of it")


@dataclass(frozen=True)
class Eigsh(_Restarted):
    """SciPy's ``eigsh`` as an ``eigensolver``, or CuPy's on a GPU.

    What it returns is checked, and `IRLM` takes over where it breaks down.

    Parameters
    ----------
    basis_size : int, optional
        Its ``ncv``: 30, or as many as ``memory`` allows.
    max_restarts : int, default 1000
        A limit on the restarts of one eigensolve.

    Raises
    ------
    ValueError
        If the basis has under 4 vectors.

    Examples
    --------
    >>> import numpy as np
    >>> from lstrs_gpu import Eigsh, Stencil, solve
    >>> A = Stencil.laplacian((16, 16), diagonal=-5.0)
    >>> solve(A, np.ones(256), 10.0, eigensolver=Eigsh(basis_size=20)).success
    True
    """


_BY_NAME = {"irlm": IRLM(), "eigsh": Eigsh(), "dense": "dense"}


def choose_eigensolver(given: Any) -> Any:
    """None stands for the shared Lanczos basis."""
    if isinstance(given, str):
        if given not in NAMES:
            raise ValueError(f"eigensolver must be one of {', '.join(NAMES)}, not {given!r}")
        return _BY_NAME.get(given)
    usable = isinstance(given, _Restarted) or callable(getattr(given, "eigenpairs", given))
    if not usable or isinstance(given, type):
        raise TypeError(
            "eigensolver must be a name, IRLM(...), Eigsh(...), or a function or an object "
            f"with eigenpairs(operator, start, tolerance); not {given!r}"
        )
    return given


def is_ours(solver: Any) -> bool:
    return isinstance(solver, str | _Restarted)


def make_source(solver: Any, bordered: Bordered, seed: int, memory: float) -> BorderedSource:
    """``memory`` is the work space allowed, in bytes."""
    space = bordered.operator.space
    if space.ranks.count > 1 and not isinstance(solver, IRLM):
        raise ValueError("with comm, eigensolver must be 'auto', 'lanczos' or 'irlm'")
    if isinstance(solver, str):
        if (needed := DenseSource.bytes_needed(space.n)) > memory:
            raise ValueError(
                f"eigensolver 'dense' needs {needed / 2**30:.3g} GiB for n = {space.n}, but "
                f"memory allows {memory / 2**30:.3g} GiB; use 'lanczos' or 'irlm'"
            )
        return DenseSource(bordered, seed)
    if not isinstance(solver, _Restarted):
        return ExternalSource(bordered, seed, getattr(solver, "eigenpairs", solver))
    vector_bytes = space.ranks.largest(space.vector_bytes)
    # eigsh holds its basis twice when it forms the eigenvectors.
    copies = 1 if isinstance(solver, IRLM) else 2
    fits = int((memory / vector_bytes - IRLM_OTHER_VECTORS) / copies)
    size = int(solver.basis_size or max(min(_DEFAULT_BASIS, fits), _SMALLEST_BASIS))
    if size > fits:
        raise ValueError(
            f"memory must be at least {int((copies * size + IRLM_OTHER_VECTORS) * vector_bytes)} "
            f"bytes for a basis of {size} vectors; eigensolver 'lanczos' needs less"
        )
    if isinstance(solver, IRLM):
        shifts = int(solver.shifts or 2 * size // 3)
        return RestartedSource(bordered, seed, size, shifts, solver.max_restarts)
    return EigshSource(bordered, seed, size, solver.max_restarts)
