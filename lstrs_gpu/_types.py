"""The types of the public arguments. Any object of the right shape fits; none is exported."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol, SupportsFloat, TypeAlias


class Shaped(Protocol):
    """An array of any library, a sparse matrix, or pylops-mpi's distributed array."""

    @property
    def dtype(self) -> object: ...


class SupportsMatvec(Protocol):
    """An operator in the manner of SciPy, PyLops and ``Stencil``."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def matvec(self, v: Any, /) -> object: ...


class SupportsMatmul(Protocol):
    def __matmul__(self, v: Any, /) -> object: ...


class SupportsSolve(Protocol):
    """A factorisation, such as SciPy's ``splu`` returns."""

    def solve(self, v: Any, /) -> object: ...


class SupportsShift(Protocol):
    """``Preconditioner``."""

    @property
    def for_shift(self) -> Callable[[float], object] | None: ...


class SupportsEigenpairs(Protocol):
    def eigenpairs(self, operator: Any, start: Any, tolerance: float, /) -> object: ...


class SupportsRestarts(Protocol):
    """``IRLM`` and ``Eigsh``."""

    @property
    def max_restarts(self) -> int: ...


class Communicator(Protocol):
    """mpi4py's."""

    def Get_rank(self) -> int: ...

    def Get_size(self) -> int: ...


Real: TypeAlias = SupportsFloat
ArrayLike: TypeAlias = Shaped | Sequence[complex] | Sequence["ArrayLike"]
MatrixLike: TypeAlias = ArrayLike | SupportsMatvec | SupportsMatmul
OperatorLike: TypeAlias = MatrixLike | Callable[[Any], object]
ScalingLike: TypeAlias = MatrixLike | SupportsSolve
PreconditionerLike: TypeAlias = str | OperatorLike | SupportsSolve | SupportsShift
EigensolverLike: TypeAlias = (
    str | SupportsRestarts | SupportsEigenpairs | Callable[[Any, Any, float], object]
)
