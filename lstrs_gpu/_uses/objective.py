"""The user's function and derivatives, called on flat vectors and counted."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .._backends import libraries
from .._backends.placement import make_backend
from .._backends.ranks import Ranks
from .._backends.space import Array
from .._operators import arrays, distributed, opaque


class Objective:
    def __init__(
        self, functions: tuple[Any, Any, Any, Any], x0: Any, args: Any, ranks: Ranks
    ) -> None:
        self._fun, self._jac, self._hess, self._hessp = functions
        if not callable(self._fun):
            raise TypeError("fun must be callable")
        if self._jac is not True and not callable(self._jac):
            raise ValueError("jac must be a function, or True if fun returns the gradient too")
        if not callable(self._hessp if self._hess is None else self._hess):
            raise ValueError("give hess or hessp as a function; approximations are not offered")
        self._args = args if isinstance(args, tuple) else (args,)
        x0, self._wrap = distributed.local_part(x0)
        x0 = arrays.real_array("x0", x0)
        self._shape = tuple(x0.shape) or (1,)
        precision, n = arrays.precision_of("x0", x0), math.prod(self._shape)
        self.space = make_backend(libraries.library_of(x0), x0, precision, n, ranks)
        if not self.space.size:
            raise ValueError("x0 is empty")
        with self.space.activated():
            self.start = self.space.copy(arrays.flat(self.space, x0))
            arrays.require_finite("x0", self.space.norm(self.start))
        self.nfev = self.njev = self.nhev = 0
        self._gradient_with_value: Any = None

    def shown(self, v: Array) -> Any:
        """A copy of v, as the user shaped x0."""
        return self._wrap(self.space.xp.reshape(self.space.copy(v), self._shape))

    def _taken(self, name: str, value: Any) -> Array:
        value = distributed.local_slice(value) if distributed.is_pylops_array(value) else value
        return opaque.checked_vector(name, value, self.space)

    def value(self, x: Array) -> float:
        self.nfev += 1
        value = self._fun(self.shown(x), *self._args)
        if self._jac is True:
            value, self._gradient_with_value = value
        value = libraries.to_host(arrays.real_array("the value of fun", value))
        if value.size != 1:
            raise ValueError(f"fun must return one number, not an array of shape {value.shape}")
        views = self.space.ranks.gather(float(value.item()))
        if not all(map(math.isfinite, views)):
            return math.nan
        if max(views) - min(views) > math.sqrt(self.space.eps) * max(map(abs, views)):
            raise ValueError("with comm, fun must return the global value on every rank")
        return views[0]

    def gradient(self, x: Array) -> Array:
        """At the point of the last value."""
        self.njev += 1
        together = self._jac is True
        value = self._gradient_with_value if together else self._jac(self.shown(x), *self._args)
        return self.space.copy(self._taken("the gradient", value))

    def hessian(self, x: Array) -> Any | Callable[[Array], Array]:
        if self._hess is not None:
            self.nhev += 1
            return self._hess(self.shown(x), *self._args)
        point = self.shown(x)

        def multiply(v: Array) -> Array:
            self.nhev += 1
            direction = self._wrap(self.space.xp.reshape(v, self._shape))
            return self._taken("the product of hessp", self._hessp(point, direction, *self._args))

        return multiply
