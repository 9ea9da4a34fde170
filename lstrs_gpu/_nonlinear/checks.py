"""Comparisons of autograd's and the user's derivatives with differences."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from .._backends import autograd
from .._backends.vectors.space import Array, Product
from .differences import SAFETY, SHARP, Estimate
from .objective import Objective
from .point import CurvatureTolerance, Point
from .products import measured_products

NOISY = (
    "fun gives different values at the same x. The likely cause is dropout, a random batch or "
    "other random numbers: call the module's eval(), or fix the seed inside fun"
)
# A slope is refuted only by a gap of this many errors, and of this share of itself.
_DECISIVE, _SLOPE_SHARE = 10.0, 0.01
# The share by which products may be wrong, and still serve for steps.
_GOOD_FOR_STEPS = 0.1
_POWER_STEPS = 3


def is_noisy(objective: Objective, x: Array, value: float) -> bool:
    """Sums on a GPU may differ in their last bits, which is no noise."""
    again = objective.value(x)
    return abs(again - value) > objective.eps ** (2 / 3) * max(abs(again), abs(value))


def checked_gradient(objective: Objective, point: Point, gtol: float, directions: int) -> Array:
    """Autograd's gradient if it is that of f, or a stand-in if it fails at this point alone."""
    if not _is_refuted(objective, point, gtol, directions):
        return point.gradient
    gradient = objective.gradient_around(point.x)
    if _is_refuted(objective, point._replace(gradient=gradient), gtol, 2):
        raise ValueError(f"autograd's gradient is not that of fun. {autograd.CUT_GRAPH}")
    return gradient


def _is_refuted(objective: Objective, point: Point, gtol: float, directions: int) -> bool:
    """Kinks may fool one direction, so it takes two."""
    for mask in _groups(objective, point):
        steps = (mask * objective.random_step(point.x, number) for number in range(2, 6))
        verdicts = (_slope_is_wrong(objective, point, gtol, step) for step in steps)
        wrong = sum(itertools.islice(verdicts, directions))
        if wrong > 1 or (wrong == 1 and any(verdicts)):
            return True
    return False


def _groups(objective: Objective, point: Point) -> list[Array | float]:
    """The steep slopes of variables that are held on a bound must not hide those of the rest."""
    if (box := objective.box) is None:
        return [1.0]
    movable = box.mask(box.lower < box.upper)
    free = movable * box.free(point.x, point.gradient)
    return [mask for mask in (free, movable - free) if box.count(mask)]


def _slope_is_wrong(objective: Objective, point: Point, gtol: float, direction: Array) -> bool:
    space = objective.space
    line, step = objective.along(point.x, point.value, direction), objective.eps ** (1 / 3)
    claimed = space.dot(space.xp.where(direction == 0, direction, point.gradient), direction)
    harmless = gtol * space.norm(direction) / math.sqrt(space.size)

    def gap(estimate: Estimate) -> float:
        size = max(abs(claimed), abs(estimate.value))
        return abs(estimate.value - claimed) - _SLOPE_SHARE * size - harmless

    first = line.cubic(step)
    if gap(first) <= SAFETY * first.rounding:
        return False
    ladder = [line.cubic(step * 8.0**power) if power else first for power in range(-2, 3)]
    ladder = [estimate for estimate in ladder if estimate.variation > 0]
    # Two steps must agree with each other, and none with the claim.
    return not any(gap(estimate) <= 0 for estimate in ladder) and any(
        gap(short) > _DECISIVE * (short.error + long.error + abs(short.value - long.value))
        for short, long in itertools.pairwise(ladder)
    )


def serves_for_steps(objective: Objective, point: Point, claimed: Product) -> bool:
    """Whether the claimed products are finite, and roughly the Hessian's."""
    space, v = objective.space, point.restrict(objective.random_step(point.x, 6))
    measured = measured_products(objective, point, CurvatureTolerance(math.inf, math.inf))
    product = point.restrict(claimed(v))
    if not math.isfinite(size := space.norm(product)):
        return False
    gap = space.norm(measured.product(v) - product)
    return not gap > _GOOD_FOR_STEPS * size + _DECISIVE * measured.error * space.norm(v)


def gap_from_hessian(
    objective: Objective, point: Point, claimed: Product, tolerance: CurvatureTolerance
) -> float | None:
    """How far the claimed products are from differences, or None if too far to be the Hessian's.

    A random vector barely sees an error of low rank, so the power method seeks the largest.
    """
    space, v = objective.space, point.restrict(objective.random_step(point.x, 7))
    measured = measured_products(objective, point, tolerance)
    largest = 0.0
    for _ in range(_POWER_STEPS):
        v = v / space.norm(v)
        product = point.restrict(claimed(v))
        if not math.isfinite(size := space.norm(product)):
            return None
        v = measured.product(v) - product
        gap = space.norm(v)
        if not 0 < gap < math.inf:
            break
        if gap > SAFETY * measured.last_error + tolerance.at(size):
            return None
        largest = max(largest, gap)
    return SAFETY * largest


def way_down_from_kink(objective: Objective, point: Point, rounding: float) -> Point | None:
    """A lower point nearby, along the variables whose slope falls across x, as with −|x|."""
    space, x = objective.space, point.x
    step = objective.eps ** (1 / 3) * point.restrict(objective.random_step(x, 12))
    with np.errstate(all="ignore"):
        rise = objective.sampled_gradient(x + step) - objective.sampled_gradient(x - step)
        step = space.xp.where(rise * step < 0, step, 0 * step)
    for trial in map(objective.project, (x + step, x - step) if space.norm(step) else ()):
        value = objective.sampled_value(trial)
        if point.value - value > rounding + abs(space.dot(point.gradient, step)):
            return objective.point(trial, value, objective.gradient(trial))
    return None


def nearby(objective: Objective, point: Point) -> Array:
    """A random point at the distance that suits the trapezoid rule."""
    x, step = point.x, objective.gradient_eps ** (1 / 3) * objective.random_step(point.x, 7)
    if (box := objective.box) is not None:
        xp = objective.space.xp
        step = point.restrict(xp.where(box.room(x, step) >= xp.abs(step), step, -step))
    return objective.project(x + step)


def gap_from_trapezoid_rule(
    objective: Objective,
    point: Point,
    moved: Array,
    product_at: Callable[[Array, Array], Array],
    tolerance: CurvatureTolerance,
) -> float | None:
    """As ``gap_from_hessian``, or None if it cannot tell, at the cost of one gradient.

    It rests on g(x + s) − g(x) = ½(H(x + s) + H(x))s + O(‖s‖³).
    """
    space, x, share = objective.space, point.x, objective.gradient_eps ** (1 / 3)
    with np.errstate(all="ignore"):
        rise, step = point.restrict(objective.sampled_gradient(moved) - point.gradient), moved - x
        if not math.isfinite(space.norm(rise)):
            return None
        predicted = (product_at(moved, step) + product_at(x, step)) / 2
        gap, size, length = space.norm(rise - predicted), space.norm(predicted), space.norm(step)
    rounding = SAFETY * (share**2 * size + objective.gradient_noise(x, point.value))
    # An error in one variable shows only by that variable's step, which may be far the shortest.
    lengths = space.xp.abs(step)
    if point.free is not None:
        lengths = space.xp.where(point.free > 0, lengths, lengths + length)
    least = space.ranks.smallest(float(space.xp.min(lengths)) if space.n else math.inf)
    is_sharp = least > 0 and rounding * length <= SHARP * size * least
    if is_sharp and gap <= rounding + tolerance.at(size / length) * least:
        return SAFETY * gap / least
    return None
