"""How a minimisation ends, and why one that makes no more progress has stopped."""

from __future__ import annotations

import enum
import itertools
import math
from collections import deque

import numpy as np

from . import checks
from .objective import SINGLE, Objective
from .point import Point

# Steps in a row that may be too small to change f, without lowering the gradient either.
_PATIENCE = 8
# f has stopped changing if so many iterations gain less than this share of it.
_WINDOW, _LEAST_GAIN = 50, 1e-8
# On a kink, along which f may creep for ever, this share is too little.
_CRAWL = 1e-4
# A gradient has reached its rounding if it is within this multiple of it.
_NEAR_ROUNDING = 4.0

KINK = (
    "The gradient jumps at x, as on a kink of abs, max or ReLU. x may well be a minimum, but only "
    "a smooth function can be certified."
)


class End(enum.Enum):
    CONVERGED = (0, "The gradient is small, and the curvature is certified.")
    MAX_ITERATIONS = (1, "Maximum number of iterations has been exceeded. Raise maxiter.")
    COLLAPSED = (2, "The radius collapsed: rounding hides any progress. Check jac, or raise gtol.")
    BAD_HESSIAN = (3, "The Hessian is not finite, or far from symmetric.")
    NOT_FINITE = (4, "The function or its gradient is not finite.")
    UNBOUNDED = (5, "The iterates diverge: the function seems unbounded below.")
    UNCERTIFIED = (6, "The gradient is small, but max_matvecs did not allow a certificate.")
    STAGNANT = (7, "The function has stopped changing, but its gradient is not small.")
    STOPPED = (99, "`callback` raised `StopIteration`.")


class Stagnation:
    """Watches the iterations for a lack of progress."""

    def __init__(self, start: Point) -> None:
        self._first_value, self._least_gradient = start.value, start.gradient_norm
        self._idle = self._count = 0
        self._recent: deque[tuple[float, float]] = deque(maxlen=_WINDOW + 1)

    def record(self, point: Point, gained: float, promised: float, rounding: float) -> None:
        improved = gained > rounding or point.gradient_norm < 0.9 * self._least_gradient
        self._idle = 0 if improved else self._idle + (promised <= rounding)
        self._least_gradient = min(self._least_gradient, point.gradient_norm)
        self._count += 1
        self._recent.append((point.value, self._least_gradient))

    def verdict(self, rounding: float) -> End | None:
        if self._idle > _PATIENCE:
            return End.COLLAPSED
        return End.STAGNANT if self._gains_less(_LEAST_GAIN, rounding) else None

    def is_crawling(self) -> bool:
        """Once in each window: whether progress is slow enough to look for a kink."""
        return self._count % _WINDOW == 0 and self._gains_less(_CRAWL, 0.0)

    def _gains_less(self, share: float, rounding: float) -> bool:
        if len(self._recent) <= _WINDOW:
            return False
        (old_value, old_gradient), (value, gradient) = self._recent[0], self._recent[-1]
        # A constant added to f must not end the run, and nor must a very bad start.
        least = rounding + share * min(abs(value), self._first_value - value)
        return old_value - value <= least and gradient > 0.9 * old_gradient

    def leave_saddle(self, point: Point) -> None:
        """The gradient has grown on purpose, and its progress counts from here."""
        self._least_gradient = point.gradient_norm

    def forget(self) -> None:
        self._idle = 0
        self._recent.clear()


def has_reached_rounding(objective: Objective, point: Point) -> bool:
    """Whether the gradient is no larger than its change from x to the floats next to x."""
    near = _gradient_change(objective, point, 2 * objective.eps)
    # A kink changes it as much, but then a far longer step changes it little more.
    far = _gradient_change(objective, point, math.sqrt(objective.eps))
    return point.gradient_norm <= _NEAR_ROUNDING * near and near <= far / 20


def diagnosis(objective: Objective, point: Point, end: End, gtol: float) -> End:
    """The ending of a run without progress. Its cause, if one is found, goes into the notes."""
    if checks.is_noisy(objective, point.x, point.value):
        objective.notes["cause"] = f"{checks.NOISY}."
        return end
    if objective.autograd is not None:
        # Away from any kink at which the run may have ended.
        x = objective.project(point.x + 1e-2 * point.restrict(objective.random_step(point.x, 8)))
        if math.isfinite(value := objective.sampled_value(x)):
            checks.checked_gradient(objective, Point(x, value, objective.gradient(x), 0.0), gtol, 2)
    if objective.eps < SINGLE and (noise := _hidden_rounding(objective, point)):
        objective.notes["cause"] = (
            f"The values of fun are rounded by about {noise:.0e}, far more than float64 explains. "
            "A part of it may be computed in float32."
        )
    elif is_on_kink(objective, point):
        objective.notes["cause"] = KINK
        return End.STAGNANT
    elif objective.eps == SINGLE:
        objective.notes["cause"] = (
            f"In float32 the gradient's norm came down to {point.gradient_norm:.1e}; "
            "float64 may go further."
        )
    return end


def _gradient_change(objective: Objective, point: Point, share: float) -> float:
    """The most that it changes when each variable moves by about this share of its size."""
    x, norm = point.x, objective.space.norm
    with np.errstate(all="ignore"):
        step = share * point.restrict(objective.random_step(x, 9))
        return max(
            norm(point.restrict(objective.sampled_gradient(y) - point.gradient))
            for y in (x + step, x - step)
        )


def is_on_kink(objective: Objective, point: Point) -> bool:
    """A smooth gradient changes eight times as much over a step eight times as long."""
    if objective.differences is not None:
        return False
    shares = [objective.eps**0.75]
    while shares[-1] < 8 * math.sqrt(objective.eps):
        shares.append(8 * shares[-1])
    changes = (_gradient_change(objective, point, share) for share in shares)
    least = point.gradient_norm / 10
    return any(near > max(far / 3, least) for near, far in itertools.pairwise(changes))


def _hidden_rounding(objective: Objective, point: Point) -> float:
    """The scatter of f, if it is large and, unlike that of a kink, the same at any spacing."""
    lines = [
        objective.along(point.x, point.value, objective.random_step(point.x, number))
        for number in (10, 11)
    ]
    near, far = (step * max(line.cubic(step).measured for line in lines) for step in (1e-6, 1e-4))
    return near if near > max(far / 10, 1e4 * objective.eps * abs(point.value)) else 0.0
