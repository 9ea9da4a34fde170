"""Regularised least squares."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._eigen.eigensolvers import choose_eigensolver
from .._eigen.golub_kahan import Bidiagonal
from .._eigen.tridiagonal import norm
from .._operators import arrays, distributed
from .._result import Result
from .._solver import promise
from .._solver.fitting_plan import FittingPlan
from .._solver.fitting_problem import FittingProblem, prepare_fit
from .._solver.fitting_route import FittingRoute
from .._solver.run import Run
from .._solver.settings import Settings

_CURVE_ACCURACY = 1e-2


class LCurve(NamedTuple):
    """‖x‖ (or ‖Cx‖) and ‖Kx − b‖ of the Tikhonov solutions, by falling multiplier.

    >>> import numpy as np
    >>> from lstrs_gpu import least_squares
    >>> curve = least_squares(np.diag([1.0, 0.1, 0.01]), np.ones(3), 20.0).l_curve()
    >>> bool(np.all(np.diff(curve.norms) > 0))
    True
    """

    multipliers: np.ndarray
    norms: np.ndarray
    misfits: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class LeastSquaresResult(Result):
    """A ``Result`` whose ``objective`` is ½·``misfit``², with ``misfit`` = ‖Kx − b‖.

    >>> from lstrs_gpu import least_squares
    >>> round(least_squares([[1.0], [1.0]], [2.0, 2.0], radius=1.0).misfit ** 2, 9)
    2.0
    """

    misfit: float = math.nan
    #: B in the given unit of KᵀK, and ‖b‖.
    _projection: tuple[Bidiagonal, float, float] | None = field(default=None)

    def l_curve(self, points: int = 100) -> LCurve:
        """The L-curve from this solve's basis, at no product.

        It reaches as far as the basis gives x to 1%: at least to this solution. Solve with a
        larger radius to see more of it.
        """
        if self._projection is None:
            raise ValueError("this result has no L-curve: it was not made from a basis")
        matrix, unit, b_norm = self._projection
        own = self.multiplier / unit
        rows = []
        for multiplier in np.geomspace(10, max(own / 1e4, 1e-16), points).tolist():
            y, misfit = matrix.fit(multiplier)
            error = matrix.betas[-1] * abs(y[-1]) / multiplier
            if multiplier < own and error > _CURVE_ACCURACY * norm(y):
                break
            rows.append((multiplier * unit, norm(y) * b_norm / math.sqrt(unit), misfit * b_norm))
        return LCurve(*np.array(rows).reshape(-1, 3).T)


def least_squares(
    K: Any,
    b: Any,
    radius: float | None = None,
    *,
    noise: float | None = None,
    x0: Any = None,
    **options: Any,
) -> LeastSquaresResult:
    """Minimise ‖Kx − b‖ subject to ‖x‖ ≤ radius, from products with K and Kᵀ.

    With ``noise`` in place of a radius, find the smallest x with ‖Kx − b‖ ≤ noise (the
    discrepancy principle). Either way (KᵀK + μI) x = Kᵀb, so the multiplier μ is the Tikhonov
    parameter. K is a matrix, a ``Stencil``, or an operator with ``shape``, ``matvec`` and
    ``rmatvec``. The options are those of ``solve``, and ``matvecs`` counts both kinds of product.
    With ``x0``, the ball is ‖x − x0‖ ≤ radius. The data may be complex.

    >>> import numpy as np
    >>> from lstrs_gpu import least_squares
    >>> K = np.diag([1.0, 0.1, 0.001])
    >>> result = least_squares(K, [1.0, 0.1, 0.05], noise=0.06)
    >>> result.success, round(result.misfit, 6)
    (True, 0.06)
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
        problem = prepare_fit(K, b, x0, settings, ranks)
        with problem.space.activated():
            return _fit(problem, eigensolver, radius, noise)


def _fit(
    problem: FittingProblem, eigensolver: Any, radius: float | None, noise: float | None
) -> LeastSquaresResult:
    problem.noise, projection = noise, None
    run = Run(problem, radius or problem.b_norm / (problem.first_entry or 1.0) or 1.0, 0)
    if (result := promise.zero_fits(run)) is None:
        plan = FittingPlan(problem, eigensolver, reused=False)
        result = plan.solve(run)
        if isinstance(plan.last, FittingRoute) and (matrix := plan.last.bidiagonal(run)):
            projection = (matrix, run.unit, problem.b_norm)
    fields = {item.name: getattr(result, item.name) for item in dataclasses.fields(result)}
    return LeastSquaresResult(**fields, misfit=problem.misfit, _projection=projection)
