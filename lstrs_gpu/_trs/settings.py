"""The options of a solve, checked."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypedDict

from .._operators import adapters, arrays, complex_data
from .._operators.metric import is_code_factor
from .._preconditioners.choice import checked_preconditioner
from .._preconditioners.own import Preconditioner, is_code
from .._result import Progress
from .._types import (
    Communicator,
    EigensolverLike,
    OperatorLike,
    PreconditionerLike,
    Real,
    ScalingLike,
)


class Options(TypedDict, total=False):
    """The keywords of ``solve``, for the functions that pass them on."""

    rtol: Real | None
    eigensolver: EigensolverLike
    backend: str | None
    lower_bound: Real | None
    certify: bool
    scaling: ScalingLike | None
    equality: bool
    max_matvecs: int | None
    memory: Real | None
    seed: int
    callback: Callable[[Progress], object] | None
    comm: Communicator | None
    preconditioner: PreconditionerLike | None
    metric: OperatorLike | None
    progress: bool


@dataclass(frozen=True)
class Settings:
    rtol: float | None = None
    eigensolver: Any = "auto"
    backend: str | None = None
    lower_bound: float | None = None
    certify: bool = True
    scaling: Any = None
    equality: bool = False
    max_matvecs: int | None = None
    memory: float | None = None
    seed: int = 0
    callback: Callable[[Progress], Any] | None = None
    comm: Any = None
    preconditioner: Any = "auto"
    metric: Any = None
    progress: bool = False
    #: Not an option: the solutions are only steps of a minimisation, which claim nothing.
    inexact: bool = False
    #: Not an option: the solver's unknowns are units·x, which makes their sizes even.
    units: Any = None

    def __post_init__(self) -> None:
        for name, check in _CHECKS.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(name, value))
        object.__setattr__(self, "seed", arrays.whole_number("seed", self.seed, 0))
        object.__setattr__(self, "preconditioner", checked_preconditioner(self.preconditioner))
        for name in ("certify", "equality", "progress"):
            if getattr(self, name) not in (True, False):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if self.metric is not None and self.scaling is not None:
            raise ValueError("give metric or scaling, not both: scaling=L is the metric LᴴL")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be callable, not {type(self.callback).__name__}")

    @classmethod
    def from_options(cls, options: Mapping[str, Any], inexact: bool = False) -> Settings:
        options = dict(options)
        if options.pop("bounds", None) is not None:
            raise TypeError(
                "solve and Subproblem take no bounds: with an indefinite A nothing can certify a "
                "global minimum in a box. Use least_squares or minimize, which take them"
            )
        if unknown := sorted(options.keys() - Options.__annotations__.keys()):
            known = ", ".join(Options.__annotations__)
            raise TypeError(f"unknown option {unknown[0]!r}; the options are {known}")
        return cls(**options, inexact=inexact)

    def on_pairs(self, shape: tuple[int, ...]) -> Settings:
        """For the real problem that stands for a complex x of this shape."""
        own, real = self.preconditioner, complex_data.realified_inverse
        if isinstance(own, Preconditioner) and (make := own.for_shift):
            own = replace(own, for_shift=lambda shift: real(make(shift)))
        elif isinstance(own, Preconditioner):
            own = replace(own, inverse=real(own.inverse))
        scaling = complex_data.realified_scaling(self.scaling, shape)
        metric = complex_data.realified_metric(self.metric, shape)
        return replace(self, scaling=scaling, metric=metric, preconditioner=own)

    @property
    def is_complex(self) -> bool:
        return complex_data.is_complex(self.metric) or complex_data.is_complex(self.scaling)

    @property
    def pins_data(self) -> bool:
        """Whether an option is code, which cannot follow the data to another backend."""
        if adapters.is_code(self.metric) or is_code_factor(self.scaling):
            return True
        return isinstance(self.preconditioner, Preconditioner) and is_code(self.preconditioner)

    @property
    def shared(self) -> tuple[Any, ...]:
        """What every rank must agree on."""
        solver = self.eigensolver if isinstance(self.eigensolver, str) else repr(self.eigensolver)
        given = (self.scaling is None, self.metric is None, self.memory is None)
        own = self.preconditioner
        kind = (own.definite, own.for_shift is None) if isinstance(own, Preconditioner) else own
        numbers = (self.rtol, self.lower_bound, self.max_matvecs, self.seed)
        return (*numbers, solver, self.certify, self.equality, kind, *given)


def _lower_bound(name: str, value: Any) -> float:
    bound = arrays.real_number(name, value)
    if not bound < math.inf:
        raise ValueError(f"{name} must be a number below infinity, not {bound}")
    return bound


#: Of the options that may be None.
_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "rtol": arrays.fraction,
    "lower_bound": _lower_bound,
    "max_matvecs": lambda name, value: arrays.whole_number(name, value, 1),
    "memory": arrays.positive_number,
}
