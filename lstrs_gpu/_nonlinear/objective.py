"""The user's function and its gradient, called on flat vectors and counted."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import autograd, libraries
from .._backends.vectors.space import Array
from .._operators import arrays
from .._trs.box.box import Box
from .bounds import extended
from .difference_gradient import DifferenceGradient
from .differences import Line
from .norms import Norm
from .point import Point, point_at
from .variables import Variables

SCHEMES = ("2-point", "3-point", "cs")
SINGLE = float(np.finfo(np.float32).eps)
# A gradient by differences takes 2n values, so beyond this n it never stands in unasked.
LARGEST_BY_DIFFERENCES = 1000
# Random vectors of ours start at this stream, past those of the solver.
_FIRST_STREAM = 16


class Objective:
    def __init__(
        self, fun: Any, jac: Any, args: Any, variables: Variables, norm: Norm, box: Box | None
    ) -> None:
        self._fun = fun
        self._jac: Any = None if jac is False else jac
        if not (self._jac is None or jac is True or callable(jac) or is_scheme(jac)):
            raise ValueError(f"jac must be a function, True, None or one of {', '.join(SCHEMES)}")
        self.args = args
        self.variables, self.norm, self.space = variables, norm, variables.space
        self.box = box
        self.start = self.project(variables.start)
        self.nfev = self.njev = self.nhev = 0
        #: Sentences for the result's message, on what did not go as the user may expect.
        self.notes: dict[str, str] = {}
        #: The derivatives of x0's library, where they stand in for ``jac``.
        self.autograd = None
        if self._jac is None:
            self.autograd = autograd.of(variables.library, self._of_flat, self.args)
        #: The gradient from values, where nothing else gives it.
        self.differences = None
        if is_scheme(jac) or (self._jac is None and self.autograd is None):
            self.differences = DifferenceGradient(self, jac or "3-point")
        if self.space.ranks.count > 1 and (self.autograd or self.differences):
            raise ValueError("with comm, jac must be given")
        self._eps = self.space.eps if self.space.itemsize == 4 else None
        #: The rounding of the values where it has been measured, which cancellation may raise.
        self.scatter = 0.0
        self._is_compiled = False
        self._last: tuple[Array, float, Any] = (None, math.nan, None)

    def _of_flat(self, flat: Array, *args: Any) -> Any:
        return self._fun(self.variables.shaped(flat), *args)

    def sizes(self, x: Array) -> Array:
        """The size of each variable, of which a step for a difference is a share."""
        xp, box = self.space.xp, self.box
        sizes = xp.abs(x) + self.norm.typical_sizes
        if box is None:
            return sizes
        return xp.where(box.lower < box.upper, xp.minimum(sizes, box.width), sizes)

    def project(self, x: Array) -> Array:
        return x if self.box is None else self.box.project(x)

    def point(self, x: Array, value: float, gradient: Array) -> Point:
        return point_at(self.space, self.box, x, value, gradient)

    def random_step(self, x: Array, number: int) -> Array:
        """Random signs times a half to all of each size, so that no variable is left out."""
        space, xp = self.space, self.space.xp
        normal = space.gaussian(0, _FIRST_STREAM + number)
        lengths = (0.5 + 0.5 / (1 + normal * normal)) * self.sizes(x)
        return xp.where(normal < 0, -lengths, lengths)

    # Values

    def value(self, x: Array) -> float:
        return self._value(x) if self.box is None else extended(self.box, self._value, x)

    def _value(self, x: Array) -> float:
        self.nfev += 1
        value, gradient = self._compiled_value(x) if self._is_compiled else None, None
        if value is None:
            value = self._fun(self.variables.for_user(x), *self.args)
        if self._jac is True:
            value, gradient = value
        if not isinstance(value, float):
            value = libraries.to_host(arrays.real_array("the value of fun", value))
            if value.size != 1:
                raise ValueError(f"fun must return a scalar, not an array of shape {value.shape}")
            value = value.item()
        value = float(value) if self.space.ranks.count == 1 else self._shared(float(value))
        if not math.isfinite(value):
            value = math.nan
        elif self.space.itemsize == 8 and math.frexp(value)[0] * 2**24 % 1:
            self._eps = self.space.eps
        self._last = (x, value, gradient)
        return value

    def _shared(self, value: float) -> float:
        views = self.space.ranks.gather(value)
        if not all(map(math.isfinite, views)):
            return math.nan
        if max(views) - min(views) > math.sqrt(self.space.eps) * max(map(abs, views)):
            raise ValueError("with comm, fun must return the global value on every rank")
        return views[0]

    def compile(self) -> None:
        """From now on JAX gives the values from compiled code. The first calls have checked fun."""
        self._is_compiled = self.variables.library == "jax"

    def _compiled_value(self, x: Array) -> Any:
        space = self.space
        return self.autograd and self.autograd.compiled_value(space.for_user(space.copy(x)))

    def known_value(self, x: Array) -> float:
        """The value, at no cost if it was the last one taken."""
        return self._last[1] if self._last[0] is x else self.value(x)

    @property
    def eps(self) -> float:
        """The precision of the values. A float64 x may well be evaluated in float32.

        One value with more than 24 bits settles it. Values such as 0 and 1 prove nothing, but
        at a random point a float64 value has 24 bits only once in 5e8 times.
        """
        if self._eps is None:
            last, start = self._last, self.start
            value = self.sampled_value(start + 1e-3 * self.random_step(start, 0))
            if self._eps is None:
                varies = math.isfinite(value) and value not in (0.0, last[1])
                self._eps = SINGLE if varies else self.space.eps
            self._last = last
        return self._eps

    def rounding_of(self, value: float) -> float:
        return max(self.eps * abs(value), self.scatter)

    def sampled_value(self, x: Array) -> float:
        return self._sampled(self.value, x, lambda: math.nan)

    def sampled_gradient(self, x: Array) -> Array:
        return self._sampled(self.gradient, x, lambda: x * math.nan)

    def _sampled(self, function: Callable[[Array], Any], x: Array, nan: Callable[[], Any]) -> Any:
        """A point that only a check asks for may lie outside f's domain, which then gives NaN."""
        try:
            with np.errstate(all="ignore"):
                return function(x)
        except libraries.memory_errors():
            raise
        except (ArithmeticError, ValueError, RuntimeError):
            # The other ranks cannot know of it.
            if self.space.ranks.count > 1:
                raise
            return nan()

    def along(self, x: Array, value: float, direction: Array) -> Line:
        """f on a line through x."""
        return Line(lambda t: self.sampled_value(x + t * direction), value, self.rounding_of(value))

    # Gradients

    def gradient(self, x: Array) -> Array:
        return self._gradient(x) if self.box is None else extended(self.box, self._gradient, x)

    def _gradient(self, x: Array) -> Array:
        self.njev += 1
        if self.autograd is not None and (found := self._by_autograd(x)) is not None:
            return found
        if self.differences is not None:
            return self.differences.gradient(x)
        if self._jac is True:
            self.known_value(x)
            return self.variables.from_user("the gradient", self._last[2])
        value = self._jac(self.variables.for_user(x), *self.args)
        return self.variables.from_user("the gradient", value)

    def _by_autograd(self, x: Array) -> Array | None:
        """None once autograd has failed, and differences have taken its place."""
        try:
            gradient = self._autograd_at(x)
            if math.isfinite(self.point(x, 0.0, gradient).gradient_norm):
                return self._from_inside(x, gradient)
            if not math.isfinite(self.value(x)):
                return gradient
            gradient = self.gradient_around(x)
            if math.isfinite(self.space.norm(gradient)):
                return gradient
            fault = "gives NaN, as a branch of where() may even if it is not taken"
        except autograd.AutogradError as error:
            self.value(x)  # An error of fun itself is not autograd's, and comes out here.
            fault = f"fails ({error})"
        if self.space.size > LARGEST_BY_DIFFERENCES:
            raise ValueError(f"autograd's gradient of fun {fault}. Mend that, or pass jac")
        self.notes.pop("singular", None)
        self.notes["gradient"] = f"Autograd's gradient {fault}, so differences stood in."
        self.autograd, self.differences = None, DifferenceGradient(self, "3-point")
        return None

    def _autograd_at(self, x: Array) -> Array:
        assert self.autograd is not None
        space = self.space
        return space.copy(space.adopt(self.autograd.gradient(space.for_user(space.copy(x)))))

    def _inward(self, x: Array, lengths: Array) -> Array:
        """These lengths towards the inside for the variables on a bound, and 0 for the rest."""
        assert self.box is not None
        return lengths * (self.box.mask(x <= self.box.lower) - self.box.mask(x >= self.box.upper))

    def _from_inside(self, x: Array, gradient: Array) -> Array:
        """On a bound only the inner slope counts. For abs or ReLU at 0, autograd gives another."""
        if self.box is None:
            return gradient
        xp, eps = self.space.xp, self.space.eps
        step = self._inward(x, eps * (xp.abs(x) + eps * self.sizes(x)))
        if not self.space.norm(step):
            return gradient
        self.njev += 1
        inner = self._autograd_at(self.project(x + step))
        return xp.where(xp.logical_and(step != 0, xp.isfinite(inner)), inner, gradient)

    def gradient_around(self, x: Array) -> Array:
        """The mean of autograd's gradients on two sides of a point at which its rules fail."""
        self.notes["singular"] = "Where autograd's gradient failed, nearby ones stood in."
        self.njev += 2
        offset = self.eps ** (2 / 3) * self.random_step(x, 1)
        if self.box is not None:
            x = x + self._inward(x, 2 * self.space.xp.abs(offset))
        return sum(self._autograd_at(self.project(y)) for y in (x + offset, x - offset)) / 2

    def complex_value(self, x: Array) -> float:
        """The imaginary part of f at a complex point."""
        self.nfev += 1
        rise = imaginary_part("fun", self._of_flat(self.space.for_user(x), *self.args))
        return libraries.to_host(rise).item()

    def complex_gradient(self, x: Array) -> Array:
        """The imaginary part of the gradient at a complex point."""
        self.njev += 1
        function: Callable[..., Any] = self._fun if self._jac is True else self._jac
        value = function(self.variables.shaped(self.space.for_user(x)), *self.args)
        parts = imaginary_part("jac", value[1] if self._jac is True else value)
        return self.variables.from_user("the gradient", parts)

    @property
    def gradient_eps(self) -> float:
        """The relative error of a gradient."""
        if self.differences is not None:
            return self.differences.eps
        return SINGLE if self.space.ranks.largest(self.space.saw_float32) else self.eps

    def gradient_noise(self, x: Array, value: float) -> float:
        """What the rounding of f puts into a gradient by differences."""
        return 0.0 if self.differences is None else self.differences.noise(x, value)


def is_scheme(given: Any) -> bool:
    return isinstance(given, str) and given in SCHEMES


def imaginary_part(name: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: imaginary_part(name, part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [imaginary_part(name, part) for part in value]
    value = value if libraries.is_array(value) else np.asarray(value)
    if libraries.kind_of(value) != "complex":
        raise ValueError(f"for 'cs', {name} must take complex numbers, and keep them complex")
    return libraries.namespace_of(value).imag(value)
