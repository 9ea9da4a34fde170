"""The user's residual function, called on flat vectors and counted."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._backends import autograd, libraries
from ..._backends.vectors.space import Array
from ..._operators import arrays, opaque
from .. import nests
from ..objective import SINGLE, imaginary_part
from ..variables import Variables


@dataclass(frozen=True)
class Bound:
    """A function with its further arguments. Unlike a closure, it can go to another process."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def __call__(self, x: Any) -> Any:
        return self.function(x, *self.args, **self.kwargs)


class Residuals:
    def __init__(self, fun: Bound, variables: Variables, start: Array, mapper: Any) -> None:
        """It evaluates ``fun`` at the start. ``mapper`` is like ``map``, and serves differences."""
        self._fun, self.variables, self._mapper = fun, variables, mapper
        self.nfev = 1
        with variables.explaining_errors():
            value = self._joined(fun(variables.for_user(start)))
        self.shape, self.kind = tuple(value.shape), libraries.kind_of(value)
        self._require_vector()
        #: The space of the residual.
        self.range = variables.space.resized(math.prod(self.shape))
        if not self.range.n:
            raise ValueError("fun must return at least one residual")
        self.first = self._flat(value)
        if not math.isfinite(self.range.norm(self.first)):
            raise ValueError("the residuals are not finite at x0")
        #: The precision of the values.
        self.eps = SINGLE if self.kind == "float32" else self.range.eps
        #: The derivatives of x0's library, once they have been asked for.
        self.autograd: autograd.Linearised | None = None

    def _require_vector(self) -> None:
        """For a plain NumPy x, a table of residuals is nearly always a mistake in broadcasting."""
        variables = self.variables
        is_flat = (
            variables.library == "numpy" and variables.nest is None and len(variables.shape) == 1
        )
        if is_flat and len(self.shape) > 1:
            raise ValueError(f"fun must return a vector, not an array of shape {self.shape}")

    def _joined(self, value: Any) -> Array:
        """One array, which a nest of arrays becomes too. Autograd can follow this."""
        nest = None if type(value) is np.ndarray else nests.nest_of(value, keeps_fields=False)
        if nest is None:
            return value if libraries.is_array(value) else arrays.real_array("fun's value", value)
        parts = [leaf.given for leaf in nest.leaves()]
        parts = [part if libraries.is_array(part) else np.asarray(part) for part in parts]
        xp = libraries.namespace_of(parts[0])
        return xp.concat([xp.reshape(part, (-1,)) for part in parts])

    def _flat(self, value: Any) -> Array:
        return self.range.copy(
            opaque.checked_vector("fun's value", self._joined(value), self.range)
        )

    def use_autograd(self) -> None:
        fun, variables = self._fun, self.variables

        def of_flat(flat: Array, args: Any, kwargs: Any) -> Array:
            value = self._joined(fun.function(variables.shaped(flat), *args, **kwargs))
            return value.reshape(-1)

        self.autograd = autograd.linearised(
            variables.library, of_flat, (fun.args, dict(fun.kwargs))
        )

    def __call__(self, x: Array) -> Array:
        self.nfev += 1
        return self.uncounted(x)

    def uncounted(self, x: Array) -> Array:
        """As in SciPy, ``nfev`` leaves out the values that only serve derivatives."""
        space, value = self.variables.space, None
        if self.autograd is not None:
            value = self.autograd.compiled_value(space.for_user(space.copy(x)))
        return self._flat(self._fun(self.variables.for_user(x)) if value is None else value)

    def at_each(self, points: Iterable[Array]) -> Iterator[Array]:
        """At a complex point it gives the imaginary part."""
        variables, kinds = self.variables, set()

        def for_user(x: Array) -> Any:
            kinds.add(libraries.kind_of(x))
            return variables.shaped(variables.space.for_user(x))

        for value in self._mapper(self._fun, map(for_user, points)):
            yield self._flat(imaginary_part("fun", value) if "complex" in kinds else value)
