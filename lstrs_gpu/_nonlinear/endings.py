"""How a minimisation ends, and why one that makes no more progress has stopped."""

from __future__ import annotations

import enum
import itertools
import math
from collections import deque

import numpy as np

from .._backends.vectors.space import Array
from . import checks
from .differences import LONGEST_SHARE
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
# TF32 keeps ten bits, so it loses most changes of this share of a number.
_BELOW_TF32 = 2.0**-13

KINK = (
    "The gradient jumps at x, as on a kink of abs, max or ReLU. x may well be a minimum, but only "
    "a smooth function can be certified."
)
TF32 = (
    "fun ignores changes of x that float32 can hold, so a part of it uses a coarser type. "
    "On a GPU the likely cause is TF32: set torch.backends.fp32_precision = 'ieee', or JAX's "
    "jax_default_matmul_precision to 'highest'."
)


class End(enum.Enum):
    CONVERGED = (0, "The gradient is small, and the curvature is certified.")
    STATIONARY = (0, "The gradient is small. The curvature was not checked: x may be a saddle.")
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

    def record(self, point: Point, gained: float, predicted: float, rounding: float) -> None:
        improved = gained > rounding or point.gradient_norm < 0.9 * self._least_gradient
        self._idle = 0 if improved else self._idle + (predicted <= rounding)
        self._least_gradient = min(self._least_gradient, point.gradient_norm)
        self._count += 1
        self._recent.append((point.value, self._least_gradient))

    def verdict(self, rounding: float) -> End | None:
        if self._idle > _PATIENCE:
            return End.COLLAPSED
        return End.STAGNANT if self._gains_less(_LEAST_GAIN, rounding) else None

    def is_crawling(self, by_differences: bool) -> bool:
        """Once in each window: whether progress is slow enough to look for a kink."""
        if self._count % _WINDOW or not self._recent:
            return False
        # f may creep towards zero by large shares of itself. Differences, which round a kink off,
        # lose their meaning on that way long before a real gradient does.
        share = 1e-6 if by_differences else 1e-18
        return self._gains_less(_CRAWL, share * (self._first_value - self._recent[-1][0]))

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
    space, eps = objective.space, objective.eps
    # A variable of 1e-12 has close neighbours in float64, whatever its typical size is taken to be.
    shares = 1.0 if eps == SINGLE else _own_shares(objective, point.x)
    changes = _gradient_changes(objective, point, 2 * eps * shares)
    near = max(map(space.norm, changes))
    # A kink changes it as much, but then a far longer step changes it little more.
    far = _gradient_change(objective, point, math.sqrt(eps))
    if not (point.gradient_norm <= _NEAR_ROUNDING * near and near <= far / 20):
        return False
    # In float64, the rounding of a steep variable's slope must not excuse that of another.
    room = 10 * _NEAR_ROUNDING * space.xp.maximum(*map(space.xp.abs, changes))
    excess = space.xp.maximum(space.xp.abs(point.restrict(point.gradient)) - room, 0 * room)
    return eps == SINGLE or space.norm(excess) <= point.gradient_norm / 2


def diagnosis(objective: Objective, point: Point, end: End, gtol: float) -> End:
    """The ending of a run without progress. Its cause, if one is found, goes into the notes."""
    if checks.is_noisy(objective, point.x, point.value):
        objective.notes["cause"] = f"{checks.NOISY}."
        return end
    if is_coarser_than_float32(objective, point):
        objective.notes["cause"] = TF32
        return end
    if objective.autograd is not None:
        # Away from any kink at which the run may have ended.
        x = objective.project(point.x + 1e-2 * point.restrict(objective.random_step(point.x, 8)))
        if math.isfinite(value := objective.sampled_value(x)):
            checks.checked_gradient(objective, Point(x, value, objective.gradient(x), 0.0), gtol, 2)
    noise = scatter(objective, point, 1e-6) if objective.eps < SINGLE else 0.0
    if noise > 6e4 * objective.eps * abs(point.value):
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


def at_jump(objective: Objective, point: Point) -> End:
    """The ending where the gradient jumps at x, which coarse arithmetic makes it do too."""
    objective.notes["cause"] = TF32 if is_coarser_than_float32(objective, point) else KINK
    return End.STAGNANT


def is_coarser_than_float32(objective: Objective, point: Point) -> bool:
    """Whether f leaves its slope over steps that TF32 cannot resolve. Across a kink it does not."""
    if objective.eps < SINGLE:
        return False
    # Away from the minimum f has a slope to follow.
    x = objective.project(point.x + 0.1 * point.restrict(objective.random_step(point.x, 8)))
    value, shares = objective.sampled_value(x), _own_shares(objective, x)
    gaps = slopes = 0.0
    for number in (13, 14, 15):
        line = objective.along(x, value, shares * objective.random_step(x, number))
        near, far = line.central(_BELOW_TF32), line.central(64 * _BELOW_TF32)
        gaps += abs(near - far) - 2 * SINGLE * abs(value) / _BELOW_TF32
        slopes += abs(far)
    return gaps > slopes / 4


def resolves_slopes(objective: Objective, point: Point, error: float) -> bool:
    """Whether a gradient, or its error, is small beside the slopes that f has around x."""
    return error <= 1e-4 * _gradient_change(objective, point, LONGEST_SHARE)


def has_clear_kink(objective: Objective, point: Point) -> bool:
    """Whether the gradient jumps by a fair share of the slopes around x, as no rounding does."""
    jump = _jump(objective, point)
    return jump > 0 and jump > 0.01 * _gradient_change(objective, point, LONGEST_SHARE)


def scatter(objective: Objective, point: Point, step: float) -> float:
    """The rounding of f's values, as they show it. Cancellation can put it far above ε|f|.

    Unlike the bend of a kink, it is the same at a spacing of ``step`` and at a far longer one.
    """
    lines = [
        objective.along(point.x, point.value, objective.random_step(point.x, number))
        for number in (10, 11)
    ]
    near, far = (h * max(line.cubic(h).measured for line in lines) for h in (step, 100 * step))
    return 6 * near if math.inf > near > far / 10 else 0.0


def _own_shares(objective: Objective, x: Array) -> Array:
    """|x|, as a share of each variable's size."""
    return objective.space.xp.minimum(objective.space.xp.abs(x) / objective.sizes(x), 0 * x + 1)


def _gradient_changes(objective: Objective, point: Point, share: Array | float) -> list[Array]:
    """How it changes when each variable moves either way by about this share of its size."""
    x = point.x
    with np.errstate(all="ignore"):
        step = share * point.restrict(objective.random_step(x, 9))
        sides = (x + step, x - step)
        return [point.restrict(objective.sampled_gradient(y) - point.gradient) for y in sides]


def _gradient_change(objective: Objective, point: Point, share: float) -> float:
    return max(map(objective.space.norm, _gradient_changes(objective, point, share)))


def is_on_kink(objective: Objective, point: Point) -> bool:
    return _jump(objective, point) > 0


def _jump(objective: Objective, point: Point) -> float:
    """The gradient's jump at x, or zero.

    A smooth gradient changes eight times as much over a step eight times as long.
    """
    eps, least = objective.eps, point.gradient_norm / 10
    if objective.differences is None:
        shares = [eps**0.75]
        while shares[-1] < 8 * math.sqrt(eps):
            shares.append(8 * shares[-1])
    else:
        # Differences smooth a kink over their own step, which in float32 is too long to tell.
        shares = [] if eps == SINGLE else [8 * eps ** (1 / 3), 64 * eps ** (1 / 3)]
        least = max(least, 100 * objective.gradient_noise(point.x, point.value))
    changes = (_gradient_change(objective, point, share) for share in shares)
    pairs = itertools.pairwise(changes)
    return next((near for near, far in pairs if near > max(far / 3, least)), 0.0)
