"""Regularised least squares."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack

from .._backends.system.ranks import Ranks
from .._driver.l_curve import traced_curve
from .._driver.solver import Solver
from .._krylov.eigensolvers import choose_eigensolver
from .._operators import arrays, distributed
from .._trs import diagnosis
from .._trs.box.bounds import LowerAndUpper, sides_of
from .._trs.fit.cross_validation import CrossValidation, is_too_close
from .._trs.fit.prepare import prepare_fit
from .._trs.fit.problem import FitProblem
from .._trs.fit.result import LCurve, LeastSquaresResult
from .._trs.problem import Problem
from .._trs.settings import Options, Settings
from .._trs.targets import Discrepancy, Multiplier, Radius, Target
from .._types import ArrayLike, MatrixLike, Real
from .solve import radius_target

__all__ = ["LCurve", "LeastSquaresResult", "least_squares"]


def least_squares(
    K: MatrixLike,
    b: ArrayLike,
    radius: Real | None = None,
    *,
    noise: Real | Literal["auto"] | None = None,
    multiplier: Real | None = None,
    sigma: Real | ArrayLike | None = None,
    start: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    bounds: LowerAndUpper | None = None,
    **options: Unpack[Options],
) -> LeastSquaresResult:
    """Minimise ‖Kx − b‖ subject to ‖x‖ ≤ radius, from products with K and Kᵀ.

    With ``noise`` in place of a radius, find the smallest x with ‖Kx − b‖ ≤ noise (the
    discrepancy principle). Either way (KᵀK + μI) x = Kᵀb, so the multiplier μ is the Tikhonov
    parameter. K is a matrix, a ``Stencil``, or an operator with ``shape``, ``matvec`` and
    ``rmatvec``. The options are those of ``solve``, and ``matvecs`` counts both kinds of product.
    With ``x0``, the ball is ‖x − x0‖ ≤ radius. The data may be complex. ``bounds`` is
    ``(lower, upper)`` or a SciPy ``Bounds``; each side is a number, or is shaped like x.

    >>> import numpy as np
    >>> from lstrs_gpu import least_squares
    >>> K = np.diag([1.0, 0.1, 0.001])
    >>> result = least_squares(K, [1.0, 0.1, 0.05], noise=0.06)
    >>> result.success, round(result.misfit, 6)
    (True, 0.06)
    >>> least_squares(K, [1.0, -0.1, 0.0], radius=2.0, bounds=(0, np.inf)).x.round(6).tolist()
    [1.0, 0.0, 0.0]
    """
    ranks = distributed.ranks_of(options.get("comm"), b)
    with ranks.together():
        settings = Settings.from_options(options)
        missing = tuple(
            one is None for one in (radius, noise, multiplier, sigma, start, x0, bounds)
        )
        distributed.require_agreement(ranks, "which arguments are given", missing)
        target = _target(radius, noise, multiplier, bounds is not None, settings, ranks)
        sides = None if bounds is None else sides_of(bounds)
        pose = partial(prepare_fit, K, b, x0, sides, sigma=sigma, start=start)
        solver = Solver(pose, settings, ranks, reused=False)
        if target.multiplier == 0:
            target = _plain_target(solver.problem)
        result, problem = solver.solve(target), solver.problem
    assert isinstance(result, LeastSquaresResult) and isinstance(problem, FitProblem)
    result = _with_noise(result, problem, target)
    if result._projection is not None or problem.bounds is not None or not problem.first_entry:  # noqa: SLF001
        return result
    trace = partial(traced_curve, problem, solver.driver.first_builder, result.multiplier)
    return replace(result, _trace=trace)


def _with_noise(
    result: LeastSquaresResult, problem: FitProblem, target: Target
) -> LeastSquaresResult:
    """With the noise that was given or estimated, and a warning if x hangs on it."""
    noise, doubt = target.noise, ""
    if isinstance(target, CrossValidation):
        noise = target.estimated_noise
        if target.doubt:
            doubt = (
                f"noise='auto' found no clear minimum. {target.doubt} Give noise or multiplier, "
                "or look at the L-curve."
            )
    elif noise is not None and is_too_close(result, problem):
        doubt = (
            "x is very sensitive to noise: if that is slightly too small, x is mostly amplified "
            "errors. For m errors of deviation σ, give noise = σ·√(m + 3√(2m)), or use "
            "noise='auto'."
        )
    if not (doubt and result.success):
        return replace(result, noise=noise)
    diagnosis.warn(doubt)
    return replace(result, noise=noise, message=f"{result.message} {doubt}")


def _target(
    radius: Any, noise: Any, multiplier: Any, has_bounds: bool, settings: Settings, ranks: Ranks
) -> Target:
    """What the arguments ask for. Plain least squares is a multiplier of 0."""
    count = sum(one is not None for one in (radius, noise, multiplier))
    if count > 1 or not (count or has_bounds):
        raise ValueError(
            "give either radius or noise or multiplier. noise='auto' regularises by itself, and "
            "radius=inf not at all"
        )
    if radius is not None and arrays.real_number("radius", radius) != math.inf:
        return radius_target(radius, settings, ranks)
    if isinstance(noise, str):
        if noise != "auto":
            raise ValueError(f"noise must be a positive number or 'auto', not {noise!r}")
        name, size = "noise", -1.0
        target: Target = CrossValidation()
    elif noise is not None:
        name, size = "noise", arrays.positive_number("noise", noise)
        target = Discrepancy(size)
    elif multiplier is not None:
        name, size = "multiplier", arrays.real_number("multiplier", multiplier)
        if not 0 <= size < math.inf:
            raise ValueError(f"multiplier must be finite and at least 0, not {size}")
        target = Multiplier(size)
    else:
        name, size, target = "radius", math.inf, Multiplier(0.0)
    distributed.require_agreement(ranks, name, size)
    if settings.equality or choose_eigensolver(settings.eigensolver) is not None:
        what = "a fit with no radius" if name == "radius" else name
        raise ValueError(f"{what} goes with neither equality nor another eigensolver")
    return target


def _plain_target(problem: Problem) -> Target:
    """The least misfit of all. A multiplier of 0 would be verified only in x's own ball."""
    assert isinstance(problem, FitProblem)
    if problem.bounds is not None:
        return Multiplier(0.0)
    return Radius(problem.unreachable_radius * math.sqrt(problem.metric_unit))
