"""Regularised least squares."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Unpack

from .._driver.l_curve import traced_curve
from .._driver.solver import Solver
from .._krylov.eigensolvers import choose_eigensolver
from .._operators import arrays, distributed
from .._trs.box.bounds import LowerAndUpper, sides_of
from .._trs.fit.prepare import prepare_fit
from .._trs.fit.problem import FitProblem
from .._trs.fit.result import LCurve, LeastSquaresResult
from .._trs.settings import Options, Settings
from .._trs.targets import Discrepancy, Target
from .._types import ArrayLike, MatrixLike, Real
from .solve import radius_target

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
        if (radius is None) == (noise is None):
            raise ValueError("give either radius or noise")
        given = (radius is None, x0 is None, bounds is None)
        distributed.require_agreement(ranks, "whether there are a radius, x0 and bounds", given)
        if radius is not None:
            target: Target = radius_target(radius, settings, ranks)
        else:
            target = Discrepancy(arrays.positive_number("noise", noise))
            distributed.require_agreement(ranks, "noise", target.noise)
            if settings.equality or choose_eigensolver(settings.eigensolver) is not None:
                raise ValueError("noise goes with neither equality nor another eigensolver")
        pose = partial(prepare_fit, K, b, x0, None if bounds is None else sides_of(bounds))
        solver = Solver(pose, settings, ranks, reused=False)
        result, problem = solver.solve(target), solver.problem
    assert isinstance(result, LeastSquaresResult) and isinstance(problem, FitProblem)
    if result._projection is not None or problem.bounds is not None or not problem.first_entry:  # noqa: SLF001
        return result
    trace = partial(traced_curve, problem, solver.driver.first_builder, result.multiplier)
    return replace(result, _trace=trace)
