"""The result of a fit, and its L-curve."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._projected.bidiagonal import Bidiagonal
from ..._projected.tridiagonal import norm
from ..._result import Result

CURVE_ACCURACY = 1e-2


class Projection(NamedTuple):
    """The bidiagonal B, in the given unit of KᵀK, and ‖b‖."""

    matrix: Bidiagonal
    unit: float
    b_norm: float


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
    noise: float | None = field(default=None, kw_only=True)
    _projection: Projection | None = field(default=None)
    _trace: Callable[[int], LCurve] | None = field(default=None)

    def __getstate__(self) -> dict[str, object]:
        """A copy leaves K behind."""
        return {**vars(self), "_trace": None}

    def _rows(self) -> dict[str, object]:
        rows = list(super()._rows().items())
        return dict([*rows[:4], ("misfit", f"{self.misfit:.12g}"), *rows[4:]])

    def l_curve(self, points: int = 100) -> LCurve:
        """The L-curve from this solve's basis, at no product.

        It reaches as far as the basis gives x to 1%: at least to this solution. Solve with a
        larger radius to see more of it. A fit with a metric keeps no such basis. It solves anew,
        by products, for up to 17 multipliers within a factor of 100 of its own. One for which
        ``"auto"`` chose a preconditioner solves again without it.
        """
        if self._projection is None and self._trace is not None:
            return self._trace(points)
        if self._projection is None:
            raise ValueError("this result has no L-curve: it was not made from a basis")
        matrix, unit, b_norm = self._projection
        own = self.multiplier / unit
        rows = []
        for multiplier in np.geomspace(10, max(own / 1e4, 1e-16), points).tolist():
            y, misfit = matrix.fit(multiplier)
            error = matrix.betas[-1] * abs(y[-1]) / multiplier
            if multiplier < own and error > CURVE_ACCURACY * norm(y):
                break
            rows.append((multiplier * unit, norm(y) * b_norm / math.sqrt(unit), misfit * b_norm))
        return LCurve(*np.array(rows).reshape(-1, 3).T)


def checked_norm(result: Result) -> float:
    """The norm of x − x0 that a radius would limit, as the last check measured it."""
    return next((one.norm for one in reversed(result.history) if one.phase == "check"), math.nan)
