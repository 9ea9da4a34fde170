"""Where the curvature comes from: the user, differences, autograd, or a quasi-Newton update."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import libraries
from .._backends.vectors.space import Array
from .._operators import adapters, distributed, sparse
from .objective import SCHEMES, Objective, is_scheme

_ERROR_STREAM = 8


class Hessians:
    """The user's ``hess`` or ``hessp``. Subclasses stand in where neither is a function."""

    #: How the curvature is known, for the message; None if from the function's own derivatives.
    source: str | None = None
    #: Whether ``learn`` changes the model.
    learns = False

    def __init__(self, objective: Objective, hess: Any = None, hessp: Any = None) -> None:
        self.objective, self.space, self._hess, self._hessp = (
            objective,
            objective.space,
            hess,
            hessp,
        )
        self._known: tuple[Array, Any] = (None, None)

    def for_step(self, x: Array, gradient: Array) -> Any:
        """Any form of A."""
        objective = self.objective
        if self._hess is None:
            return self.products(lambda p: self._hessp(objective.for_user(x), p, *objective.args))
        matrix = self.reported(x)
        if self.space.size == 1 and (
            isinstance(matrix, numbers.Real | list) or adapters.is_dense(matrix)
        ):
            return np.reshape(libraries.to_host(matrix), (1, 1))
        return matrix

    def for_certificate(self, x: Array, gradient: Array) -> tuple[Any, float]:
        """The function's real curvature, and an estimate of the error in it."""
        return self.for_step(x, gradient), 0.0

    def reported(self, x: Array) -> Any:
        """The matrix for ``result.hess``, if there is one."""
        if self._hess is not None and self._known[0] is not x:
            self.objective.nhev += 1
            self._known = (x, self._hess(self.objective.for_user(x), *self.objective.args))
        return self._known[1]

    def learn(self, step: Array, change: Array) -> None:
        return

    def products(self, multiply: Callable[[Any], Any]) -> Callable[[Any], Any]:
        objective, shaped = self.objective, self.objective.shaped

        def product(v: Any) -> Any:
            objective.nhev += 1
            value = multiply(v if objective.is_plain else shaped(libraries.native(v)))
            return distributed.local_slice(value) if distributed.is_pylops_array(value) else value

        return product


class Automatic(Hessians):
    def for_step(self, x: Array, gradient: Array) -> Any:
        assert self.objective.autograd is not None
        return self.products(self.objective.autograd.hessian(self.objective.for_user(x)))


class Differences(Hessians):
    source = "differences of the gradient"

    def __init__(self, objective: Objective, scheme: str) -> None:
        super().__init__(objective)
        if scheme == "cs" and (objective.by_differences or objective.autograd):
            raise ValueError("hess='cs' needs a jac that takes complex numbers")
        self._scheme = scheme

    def for_step(self, x: Array, gradient: Array) -> Any:
        return self._operator(x, gradient, self._scheme)

    def for_certificate(self, x: Array, gradient: Array) -> tuple[Any, float]:
        space, scheme = self.space, "cs" if self._scheme == "cs" else "3-point"
        multiply, wider = (self._operator(x, gradient, scheme, stretch) for stretch in (1.0, 2.0))
        v = space.for_user(space.random_direction(0, _ERROR_STREAM))
        return multiply, space.norm(space.adopt(multiply(v)) - space.adopt(wider(v)))

    def _operator(self, x: Array, gradient: Array, scheme: str, stretch: float = 1.0) -> Any:
        objective, space = self.objective, self.space
        sizes, eps = space.xp.abs(x) + 1, objective.gradient_eps
        share = stretch * {"2-point": math.sqrt(eps), "3-point": eps ** (1 / 3), "cs": eps}[scheme]

        def multiply(shown: Any) -> Any:
            objective.nhev += 1
            v = space.adopt(shown)
            # No entry moves by more than this share of its own size.
            step = share / (space.largest_entry(v / sizes) or 1.0)
            if scheme == "cs":
                rise = objective.taken(
                    "the gradient", objective.complex_gradient(x + 1j * step * v)
                )
            elif scheme == "2-point":
                rise = objective.gradient(x + step * v) - gradient
            else:
                rise = (objective.gradient(x + step * v) - objective.gradient(x - step * v)) / 2
            return space.for_user(rise / step)

        return multiply


class QuasiNewton(Differences):
    """Steps use the update's matrix. It is never what gets certified."""

    learns = True

    def __init__(self, objective: Objective, update: Any) -> None:
        super().__init__(objective, "2-point")
        if self.space.ranks.count > 1:
            raise ValueError("with comm, hess cannot be a quasi-Newton update")
        self._update = update
        update.initialize(self.space.n, "hess")

    def for_step(self, x: Array, gradient: Array) -> Any:
        return self._update.get_matrix()

    def reported(self, x: Array) -> Any:
        return self._update.get_matrix()

    def learn(self, step: Array, change: Array) -> None:
        step, change = (libraries.to_host(v).astype(np.float64) for v in (step, change))
        if np.isfinite(change).all():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._update.update(step, change)


def choose_hessians(objective: Objective, hess: Any, hessp: Any) -> Hessians:
    if hasattr(hess, "update") and hasattr(hess, "get_matrix"):
        return QuasiNewton(objective, hess)
    if is_scheme(hess):
        return Differences(objective, hess)
    if hess is None and hessp is None:
        return Automatic(objective) if objective.autograd else Differences(objective, "2-point")
    if not callable(hessp if hess is None else hess):
        raise ValueError(
            f"hess must be a function, one of {', '.join(SCHEMES)}, or an update such as SR1(); "
            "hessp must be a function"
        )
    return Hessians(objective, hess, hessp)


def symmetric_part(matrix: Any) -> Any:
    matrix = adapters.as_matrix("the Hessian", matrix)
    return (matrix + (matrix.T if sparse.is_sparse(matrix) else libraries.detached(matrix).T)) / 2
