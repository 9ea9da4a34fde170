"""The user's function and derivatives, called on flat vectors and counted."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import autograd, libraries
from .._backends.placement import make_backend
from .._backends.system.ranks import Ranks
from .._backends.vectors.space import Array
from .._operators import arrays, distributed, opaque

SCHEMES = ("2-point", "3-point", "cs")
_SINGLE = float(np.finfo(np.float32).eps)


class Objective:
    def __init__(self, fun: Any, jac: Any, x0: Any, args: Any, ranks: Ranks) -> None:
        if not callable(fun):
            raise TypeError("fun must be callable")
        self._fun = fun
        self._jac: Any = None if jac is False else jac
        if not (self._jac is None or jac is True or callable(jac) or is_scheme(jac)):
            raise ValueError(f"jac must be a function, True, None or one of {', '.join(SCHEMES)}")
        self.args = args if isinstance(args, tuple) else (args,)
        x0, self._wrap = distributed.local_part(given := x0)
        x0 = arrays.real_array("x0", x0)
        self._shape = tuple(x0.shape) or (1,)
        precision, n = arrays.precision_of("x0", x0), math.prod(self._shape)
        self.space = make_backend(libraries.library_of(x0), x0, precision, n, ranks)
        #: Whether the user's code takes our vectors as they are.
        self.is_plain = type(given) is np.ndarray and given.ndim == 1
        if not self.space.size:
            raise ValueError("x0 is empty")
        #: The derivatives of x0's library, where they stand in for ``jac``.
        self.autograd = autograd.of(x0, self._bound) if self._jac is None else None
        self.by_differences = self.autograd is None and (self._jac is None or is_scheme(jac))
        if ranks.count > 1 and (self.autograd or self.by_differences):
            raise ValueError("with comm, jac must be given")
        with self.space.activated():
            self.start = self.space.copy(arrays.flat(self.space, x0))
            arrays.require_finite("x0", self.space.norm(self.start))
        self.nfev = self.njev = self.nhev = 0
        #: The precision of the values: float32's while all of them have fitted in it.
        self.eps = _SINGLE
        self._last: tuple[Array, float, Any] = (None, math.nan, None)

    def for_user(self, v: Array) -> Any:
        """A copy of v, as the user shaped x0."""
        return v.copy() if self.is_plain else self.shaped(self.space.copy(v))

    def shaped(self, v: Array) -> Any:
        v = v if len(self._shape) == 1 else self.space.xp.reshape(v, self._shape)
        return self._wrap(self.space.for_user(v))

    def taken(self, name: str, value: Any) -> Array:
        """What the user's code returned, as a new flat vector."""
        value = distributed.local_slice(value) if distributed.is_pylops_array(value) else value
        return self.space.copy(opaque.checked_vector(name, value, self.space))

    def _bound(self, shown: Any) -> Any:
        return self._fun(shown, *self.args)

    def value(self, x: Array) -> float:
        self.nfev += 1
        value, gradient = self._bound(self.for_user(x)), None
        if self._jac is True:
            value, gradient = value
        if not isinstance(value, float):
            value = libraries.to_host(arrays.real_array("the value of fun", value))
            if value.size != 1:
                raise ValueError(f"fun must return a scalar, not an array of shape {value.shape}")
            value = value.item()
        views = self.space.ranks.gather(float(value))
        if not all(map(math.isfinite, views)):
            views = [math.nan]
        elif max(views) - min(views) > math.sqrt(self.space.eps) * max(map(abs, views)):
            raise ValueError("with comm, fun must return the global value on every rank")
        elif self.eps > self.space.eps and math.frexp(views[0])[0] * 2**24 % 1:
            self.eps = self.space.eps
        self._last = (x, views[0], gradient)
        return views[0]

    def gradient(self, x: Array) -> Array:
        self.njev += 1
        if self.by_differences:
            return self._by_differences(x)
        if self.autograd:
            value = self.autograd.gradient(self.for_user(x))
        elif self._jac is True:
            if self._last[0] is not x:
                self.value(x)
            value = self._last[2]
        else:
            value = self._jac(self.for_user(x), *self.args)
        return self.taken("the gradient", value)

    def complex_gradient(self, x: Array) -> Array:
        """The gradient at a complex point, for the complex step."""
        self.njev += 1
        function: Callable[..., Any] = self._fun if self._jac is True else self._jac
        value = function(self.shaped(x), *self.args)
        return imaginary_part("jac", value[1] if self._jac is True else value)

    @property
    def gradient_eps(self) -> float:
        """The relative error of a gradient."""
        if not self.by_differences or self._jac == "cs":
            return self.eps
        return self.eps ** (1 / 2 if self._jac == "2-point" else 2 / 3)

    def _by_differences(self, x: Array) -> Array:
        """Central ones, unless ``jac`` names another scheme."""
        host, slopes = libraries.to_host(x).tolist(), []
        here = self.value(x) if self._jac == "2-point" else math.nan

        def moved(index: int, step: float) -> tuple[float, float]:
            point = self.space.copy(x)
            point[index] = host[index] + step
            return float(point[index]), self.value(point)

        for index, entry in enumerate(host):
            step = max(abs(entry), 1.0) * self.eps / self.gradient_eps
            if self._jac == "cs":
                self.nfev += 1
                point = x + 0j
                point[index] += 1j * self.eps * step
                rise = imaginary_part("fun", self._bound(self.shaped(point)))
                slopes.append(libraries.to_host(rise).item() / (self.eps * step))
                continue
            high = moved(index, step)
            low = (entry, here) if self._jac == "2-point" else moved(index, -step)
            slopes.append((high[1] - low[1]) / (high[0] - low[0]))
        return self.space.adopt(np.array(slopes))


def is_scheme(given: Any) -> bool:
    return isinstance(given, str) and given in SCHEMES


def imaginary_part(name: str, value: Any) -> Array:
    value = value if libraries.is_array(value) else np.asarray(value)
    if libraries.kind_of(value) != "complex":
        raise ValueError(f"for 'cs', {name} must take complex numbers, and keep them complex")
    return libraries.namespace_of(value).imag(value)
