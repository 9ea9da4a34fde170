"""The user's function and its gradient, called on flat vectors and counted."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._backends import autograd, libraries
from .._backends.vectors.space import Array
from .._operators import arrays
from .._trs.box.box import Box
from .bounds import extended
from .differences import LONGEST_SHARE, SHARP, Estimate, Line, with_rounding_of_x
from .norms import Norm
from .point import Point
from .variables import Variables

SCHEMES = ("2-point", "3-point", "cs")
SINGLE = float(np.finfo(np.float32).eps)
# A gradient by differences takes 2n values, so beyond this n it never stands in unasked.
_LARGEST_BY_DIFFERENCES = 1000
# Random vectors of ours start at this stream, past those of the solver.
_FIRST_STREAM = 16


class Objective:
    def __init__(
        self, fun: Any, jac: Any, args: Any, variables: Variables, norm: Norm, box: Box | None
    ) -> None:
        if not callable(fun):
            raise TypeError("fun must be callable")
        self._fun = fun
        self._jac: Any = None if jac is False else jac
        if not (self._jac is None or jac is True or callable(jac) or is_scheme(jac)):
            raise ValueError(f"jac must be a function, True, None or one of {', '.join(SCHEMES)}")
        self.args = args if isinstance(args, tuple) else (args,)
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
        """With bounds, its norm is that of the projected gradient."""
        point = Point(x, value, gradient, 0.0, self.box and self.box.free(x, gradient))
        return point._replace(gradient_norm=self.space.norm(point.restrict(gradient)))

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
        with autograd.naming_mixed_types(self.space.precision.__name__):
            value, gradient = self._fun(self.variables.for_user(x), *self.args), None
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
        elif math.frexp(views[0])[0] * 2**24 % 1 and self.space.itemsize == 8:
            self._eps = self.space.eps
        self._last = (x, views[0], gradient)
        return views[0]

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
        return Line(lambda t: self.sampled_value(x + t * direction), value, self.eps * abs(value))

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
        if self.space.size > _LARGEST_BY_DIFFERENCES:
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
        rise = _imaginary_part("fun", self._of_flat(self.space.for_user(x), *self.args))
        return libraries.to_host(rise).item()

    def complex_gradient(self, x: Array) -> Array:
        """The imaginary part of the gradient at a complex point."""
        self.njev += 1
        function: Callable[..., Any] = self._fun if self._jac is True else self._jac
        value = function(self.variables.shaped(self.space.for_user(x)), *self.args)
        parts = _imaginary_part("jac", value[1] if self._jac is True else value)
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


class DifferenceGradient:
    """The gradient from values of f, one variable at a time and on the host."""

    def __init__(self, objective: Objective, scheme: str) -> None:
        self._objective, self._space, self.scheme = objective, objective.space, scheme
        #: For variables that a central difference serves badly, the five-point rule's step as a
        #: share of their size.
        self._shares: dict[int, float] = {}
        #: Each variable's step for a second difference, as a share of its size.
        self._bend_shares: dict[int, float] = {}

    @property
    def eps(self) -> float:
        return self._objective.eps ** {"2-point": 1 / 2, "3-point": 2 / 3, "cs": 1}[self.scheme]

    def gradient(self, x: Array) -> Array:
        objective, slopes = self._objective, []
        here = objective.known_value(x) if self.scheme == "2-point" else math.nan
        for index, (line, step) in enumerate(self._lines(x, here, objective.value)):
            if self.scheme == "cs":
                point = x + 0j
                point[index] += 1j * self.eps * step
                slopes.append(objective.complex_value(point) / (self.eps * step))
            elif self.scheme == "2-point":
                slopes.append(line.forward(step))
            else:
                slopes.append(
                    line.five_point(step) if index in self._shares else line.central(step)
                )
        return self._space.adopt(np.array(slopes))

    def measured(self, x: Array, value: float, goal: float) -> tuple[Array, float]:
        """The gradient and its error, with steps chosen to meet the goal and kept from now on."""
        self._objective.njev += 1
        if self.scheme == "2-point":
            self.scheme = "3-point"
        goal, estimates = goal / math.sqrt(self._space.n), []
        sizes = libraries.to_host(self._objective.sizes(x)).tolist()
        for index, (line, step) in enumerate(self._lines(x, value, self._objective.sampled_value)):
            bend = self._bend(line, sizes[index])
            self._bend_shares[index], longest = (
                bend.step / sizes[index],
                LONGEST_SHARE * sizes[index],
            )
            if bend.step < self._objective.eps ** (1 / 4) * sizes[index]:
                # The function has features this narrow, which a longer step would pass over.
                longest = bend.step
            if step > longest:
                step, self._shares[index] = longest, longest / sizes[index]
            estimate = line.sextic(step) if index in self._shares else line.cubic(step)
            if estimate.error > goal:
                first = estimate if index in self._shares else line.sextic(step)
                estimate = line.improved(line.sextic, first, goal, longest)
                self._shares[index] = estimate.step / sizes[index]
            estimates.append(estimate)
        gradient = self._space.adopt(np.array([estimate.value for estimate in estimates]))
        errors = self._space.adopt(np.array([estimate.error for estimate in estimates]))
        if (box := self._objective.box) is not None:
            # A variable that is held on its bound whatever the error adds none.
            with np.errstate(invalid="ignore"):
                doubtful = box.free(x, gradient - 2 * errors) + box.free(x, gradient + 2 * errors)
            errors = self._space.xp.where(doubtful > 0, errors, doubtful)
        return gradient, math.hypot(*libraries.to_host(errors).tolist())

    def _bend(self, line: Line, size: float) -> Estimate:
        """Where f is even about x, only its second differences show what a step resolves."""
        eps = self._objective.eps
        rule = with_rounding_of_x(line.bend, eps * size)
        first = rule(eps ** (1 / 4) * size)
        best = line.improved(rule, first, SHARP * first.variation, LONGEST_SHARE * size)
        return line.confirmed(rule, best, eps ** (2 / 3) * size)

    def steps_for_curvature(self, x: Array) -> Array:
        shares = np.full(self._space.n, self._objective.eps ** (1 / 4))
        shares[list(self._bend_shares)] = list(self._bend_shares.values())
        return self._space.adopt(shares) * self._objective.sizes(x)

    def central(self, x: Array, steps: Array, free: Array | None) -> Array:
        """The gradient at the given steps, on the variables of a mask."""
        objective, slopes = self._objective, np.zeros(self._space.n)
        objective.njev += 1
        host, lengths = libraries.to_host(x).tolist(), _representable(x, libraries.to_host(steps))
        for index in range(x.shape[0]) if free is None else libraries.to_host(free).nonzero()[0]:
            sample = partial(self._sample, objective.sampled_value, x, int(index), host[index])
            slopes[index] = Line(sample, math.nan).central(lengths[index])
        return self._space.adopt(slopes)

    def noise(self, x: Array, value: float) -> float:
        if self.scheme == "cs":
            return 0.0
        return self._objective.eps * abs(value) * math.hypot(*(1 / s for s in self._steps(x)))

    def _steps(self, x: Array) -> list[float]:
        shares = np.full(self._space.n, self._objective.eps / self.eps)
        shares[list(self._shares)] = list(self._shares.values())
        return _representable(x, shares * libraries.to_host(self._objective.sizes(x)))

    def _lines(
        self, x: Array, value: float, function: Callable[[Array], float]
    ) -> list[tuple[Line, float]]:
        host, noise = libraries.to_host(x).tolist(), self._objective.eps * abs(value)
        return [
            (Line(partial(self._sample, function, x, index, host[index]), value, noise), step)
            for index, step in enumerate(self._steps(x))
        ]

    def _sample(
        self, function: Callable[[Array], float], x: Array, index: int, entry: float, t: float
    ) -> float:
        point = self._space.copy(x)
        point[index] = entry + t
        return function(point)


def _representable(x: Array, steps: np.ndarray) -> list[float]:
    """Each step rounded so that x plus the step is a float."""
    host = np.abs(libraries.to_host(x))
    return np.maximum((host + steps).astype(host.dtype) - host, np.spacing(host)).tolist()


def is_scheme(given: Any) -> bool:
    return isinstance(given, str) and given in SCHEMES


def _imaginary_part(name: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _imaginary_part(name, part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_imaginary_part(name, part) for part in value]
    value = value if libraries.is_array(value) else np.asarray(value)
    if libraries.kind_of(value) != "complex":
        raise ValueError(f"for 'cs', {name} must take complex numbers, and keep them complex")
    return libraries.namespace_of(value).imag(value)
