"""Negative curvature that is too faint to refute a certificate, but that f itself may confirm.

A certificate allows for rounding of 500ε‖H‖, and a real product is often far more precise.
"""

from __future__ import annotations

import math

from .._backends.vectors.space import Array, Product
from .._driver.model import NegativeCurvature
from .objective import Objective
from .point import Point

_MOST_PRODUCTS, _STREAM = 32, 32
# The ratio of one trial length to the next, and the least share of the predicted decrease.
_SHRINK, _LEAST_SHARE = 4.0, 0.25


def direction(
    objective: Objective, product: Product, free: Array | None, tolerance: float
) -> NegativeCurvature | None:
    """By a few steps of CG on H + tolerance·I, in variables of their typical size."""
    space, sizes = objective.space, objective.norm.typical_sizes
    sizes = sizes if free is None else sizes * free
    residual = path = space.gaussian(0, _STREAM) * (1.0 if free is None else free)
    square = first = space.dot(residual, residual)
    for _ in range(min(2 * space.size, _MOST_PRODUCTS)):
        v = sizes * path
        if not 0 < (length := space.norm(v)) < math.inf:
            break
        v = v / length
        image = product(v) + tolerance * v
        if (curvature := space.dot(v, image)) < 0:
            return NegativeCurvature(v, curvature - tolerance)
        if not 0 < curvature < math.inf:
            break
        residual = residual - (square / length / curvature) * (sizes * image)
        earlier, square = square, space.dot(residual, residual)
        if not space.eps * first < square < math.inf:
            break
        path = residual + (square / earlier) * path
    return None


def way_down(
    objective: Objective, point: Point, found: NegativeCurvature, radius: float, rounding: float
) -> Point | None:
    """A point along the direction at which f is as much lower as the curvature says."""
    space, x = objective.space, point.x
    slope = space.dot(point.gradient, found.direction)
    path = -found.direction if slope > 0 else found.direction
    reach = radius / (objective.norm.length(path) or 1.0)
    shortest = math.sqrt(objective.eps) / space.largest_entry(path / objective.sizes(x))
    while reach > shortest and (predicted := -found.curvature * reach * reach / 2) > rounding:
        trial = objective.project(x + reach * path)
        value = objective.sampled_value(trial)
        if point.value - value > max(rounding, _LEAST_SHARE * predicted + abs(slope) * reach):
            return objective.point(trial, value, objective.gradient(trial))
        reach /= _SHRINK
    return None
