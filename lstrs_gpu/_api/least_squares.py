"""Regularised least squares."""

from __future__ import annotations

import warnings
from typing import Unpack, cast

from .._driver.attempts import FittingPlan
from .._driver.old_box import BoundedPlan
from .._krylov.eigensolvers import choose_eigensolver
from .._operators import arrays, distributed
from .._trs.box.bounds import LowerAndUpper, checked_box, restricts, sides_of
from .._trs.fit.prepare import prepare_fit
from .._trs.fit.result import LCurve, LeastSquaresResult
from .._trs.run import Run, reporting
from .._trs.settings import Options, Settings
from .._types import ArrayLike, MatrixLike, Real

__all__ = ["LCurve", "LeastSquaresResult", "least_squares"]


def least_squares(
    K: MatrixLike,
    b: ArrayLike,
    radius: Real | None = None,
    *,
    noise: Real | None = None,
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
        eigensolver = choose_eigensolver(settings.eigensolver)
        if (radius is None) == (noise is None):
            raise ValueError("give either radius or noise")
        if noise is None:
            radius = arrays.positive_number("radius", radius)
        else:
            noise = arrays.positive_number("noise", noise)
            if settings.equality or eigensolver is not None:
                raise ValueError("noise goes with neither equality nor another eigensolver")
        distributed.require_agreement(ranks, "radius, noise and x0", (radius, noise, x0 is None))
        distributed.require_agreement(ranks, "whether there are bounds", bounds is None)
        sides = None if bounds is None else sides_of(bounds)
        if is_bounded := sides is not None and restricts(*sides, ranks):
            if settings.equality:
                raise ValueError("bounds do not go with equality: the problem would not be convex")
            if eigensolver is not None:
                raise ValueError("bounds go only with eigensolver 'auto' or 'lanczos'")
        problem = prepare_fit(K, b, x0, noise, settings, ranks, is_bounded)
        # With noise the radius follows x, and starts from the size that K and b suggest.
        first = radius or problem.b_norm / (problem.first_entry or 1.0) or 1.0
        with problem.space.activated(), reporting(settings, ranks) as display:
            run = Run(problem, float(first), display, spent=problem.operator.products)
            box = sides and checked_box(problem.space, *sides, problem.shape)
            plan = BoundedPlan(problem, run, box) if box and is_bounded else FittingPlan(problem)
            result = cast(LeastSquaresResult, plan.solve(run))
    if problem.warning:
        warnings.warn(problem.warning, RuntimeWarning, stacklevel=2)
    return result
