"""The gradient from values of f, one variable at a time and on the host."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._backends import libraries
from .._backends.vectors.space import Array
from .differences import LONGEST_SHARE, SHARP, Estimate, Line, with_rounding_of_x


class DifferenceGradient:
    def __init__(self, objective: Any, scheme: str) -> None:
        """``objective`` is the ``Objective`` that owns this, and gives the values."""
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
        return self._objective.rounding_of(value) * math.hypot(*(1 / s for s in self._steps(x)))

    def _steps(self, x: Array) -> list[float]:
        shares = np.full(self._space.n, self._objective.eps / self.eps)
        shares[list(self._shares)] = list(self._shares.values())
        return _representable(x, shares * libraries.to_host(self._objective.sizes(x)))

    def _lines(
        self, x: Array, value: float, function: Callable[[Array], float]
    ) -> list[tuple[Line, float]]:
        host, noise = libraries.to_host(x).tolist(), self._objective.rounding_of(value)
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
