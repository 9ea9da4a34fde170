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
# The steep leg of the L shows once it has this slope, and the norm has grown by this factor.
_STEEP, _RISE = 100.0, 2.0
_PLAIN_NAMES = "‖Kx − b‖", "‖x‖"


class Projection(NamedTuple):
    """The bidiagonal B, in the given unit of KᵀK, and ‖b‖."""

    matrix: Bidiagonal
    unit: float
    b_norm: float


class LCurve(NamedTuple):
    """The Tikhonov solutions of a fit, by falling multiplier.

    With logarithmic axes, the norms over the misfits look like an L. Beyond its corner, a smaller
    multiplier only amplifies the noise.

    Attributes
    ----------
    multipliers : ndarray
        μ in ‖Kx − b‖² + μ‖Lx‖².
    norms : ndarray
        The norm that a radius would limit: ‖x‖, ‖Lx‖ or √(xᴴMx), of x − x0 if there is a prior.
    misfits : ndarray
        ‖Kx − b‖, in units of any ``sigma``.

    Examples
    --------
    >>> import numpy as np
    >>> from lstrs_gpu import least_squares
    >>> curve = least_squares(np.diag([1.0, 0.1, 0.01]), np.ones(3), 20.0).l_curve()
    >>> bool(np.all(np.diff(curve.norms) > 0))
    True
    """

    multipliers: np.ndarray
    norms: np.ndarray
    misfits: np.ndarray


class CurvePoint(NamedTuple):
    multiplier: float
    norm: float
    misfit: float

    @property
    def steepness(self) -> float:
        """−d log(norm)/d log(misfit), which is about 1 at the corner."""
        return (self.misfit / self.norm) ** 2 / self.multiplier if self.norm else math.inf


def as_curve(points: list[CurvePoint]) -> LCurve:
    return LCurve(*np.array(points).reshape(-1, 3).T)


def is_past_corner(points: list[CurvePoint]) -> bool:
    """Whether points, by falling multiplier, have gone visibly up the steep leg of the L."""
    flattest = max(min(point.steepness for point in points), 1.0)
    corner = [point for point in points if point.steepness <= flattest][-1]
    return points[-1].steepness > _STEEP and points[-1].norm > _RISE * corner.norm


@dataclass(frozen=True, eq=False, repr=False)
class LeastSquaresResult(Result):
    """The answer of a fit: a `Result` with A = KᴴK and g = −Kᴴb, and two more fields.

    Attributes
    ----------
    x : array
        The solution; or after a failure, the best feasible point that was found.
    misfit : float
        ‖Kx − b‖, in units of any ``sigma``.
    noise : float or None
        The norm of the noise, as it was given or as ``noise="auto"`` estimated it.
    objective : float
        Half the square of ``misfit``.
    multiplier : float
        Tikhonov's parameter: x minimises ‖Kx − b‖² + μ‖Lx‖². It is infinite if an x with Lx = 0
        fits to within the noise.
    matvecs : int
        All products with K and with its adjoint, those that chose the multiplier included.
    success, status, message, residual, certificate, iterations, eigensolves, backend, history
        As in `Result`.
    preconditioner, preconditioner_calls, promoted
        As in `Result`.

    Examples
    --------
    >>> from lstrs_gpu import least_squares
    >>> round(least_squares([[1.0], [1.0]], [2.0, 2.0], radius=1.0).misfit ** 2, 9)
    2.0
    """

    misfit: float = math.nan
    noise: float | None = field(default=None, kw_only=True)
    _projection: Projection | None = field(default=None)
    _trace: Callable[[int | None], LCurve] | None = field(default=None)
    _extend: Callable[[list[CurvePoint]], LCurve] | None = field(default=None, kw_only=True)
    _axis_names: tuple[str, str] = field(default=_PLAIN_NAMES, kw_only=True)

    def __post_init__(self) -> None:
        if self._projection is not None:
            object.__setattr__(self, "_trace", None)  # It would keep K alive for nothing.

    def __getstate__(self) -> dict[str, object]:
        """A copy leaves K behind."""
        return {**vars(self), "_trace": None, "_extend": None}

    def _rows(self) -> dict[str, object]:
        rows = list(super()._rows().items())
        noise = [] if self.noise is None else [("noise", f"{self.noise:.12g}")]
        return dict([*rows[:4], ("misfit", f"{self.misfit:.12g}"), *noise, *rows[4:]])

    def l_curve(self, points: int | None = None) -> LCurve:
        """The Tikhonov solutions for other multipliers, to about 1%.

        A fit in the Euclidean norm draws them from its own basis, at no product, as far as that
        is accurate. One with a metric or a preconditioner solves anew for each. Under MPI, all
        ranks must then call this together.

        Parameters
        ----------
        points : int, optional
            At most so many multipliers round this fit's own. If they are solved for anew, there
            are up to 17, within a factor of 100. By default it ends past its corner, or
            where the basis does.

        Returns
        -------
        LCurve
            It reaches at least to this solution.

        Raises
        ------
        ValueError
            If the fit has bounds, or x = 0; or if it needs K and has been pickled.
        """
        if self._trace is not None:
            return self._trace(points)
        if self._projection is None:
            raise ValueError("this result has no L-curve: it was not made from a basis")
        return _projected_curve(self._projection, self.multiplier, points)


def _projected_curve(projection: Projection, own: float, count: int | None) -> LCurve:
    """``own`` is the solution's multiplier."""
    matrix, unit, b_norm = projection
    points: list[CurvePoint] = []

    def add(multiplier: float) -> bool:
        """False, and nothing is added, if x may be inaccurate there."""
        y, misfit = matrix.fit(shift := multiplier / unit)
        # The errors in the two norms are about the square of that in x.
        allowed = CURVE_ACCURACY if count else math.sqrt(CURVE_ACCURACY)
        if multiplier < own and matrix.betas[-1] * abs(y[-1]) > allowed * shift * norm(y):
            return False
        points.append(CurvePoint(multiplier, norm(y) * b_norm / math.sqrt(unit), misfit * b_norm))
        return True

    least = max(own / unit / 1e4, 1e-16) if count else 1e-16
    for multiplier in (unit * np.geomspace(10, least, count or 17 * 8 + 1)).tolist():
        if not add(multiplier) or (not count and multiplier < own and is_past_corner(points)):
            break
    if own > 0 and not (points and points[-1].multiplier <= own):
        add(own)
    return as_curve(points)


def checked_norm(result: Result) -> float:
    """The norm of x − x0 that a radius would limit, as the last check measured it."""
    return next((one.norm for one in reversed(result.history) if one.phase == "check"), math.nan)


def curve_past_corner(result: LeastSquaresResult) -> LCurve:
    """The L-curve, continued by products if the fit's own basis ends before the corner."""
    curve, fields = result.l_curve(), vars(result)
    points = [CurvePoint(*row) for row in np.transpose(curve).tolist()]
    if fields["_projection"] is None or not fields.get("_extend") or is_past_corner(points):
        return curve
    return fields["_extend"](points)


def axis_names(result: LeastSquaresResult) -> tuple[str, str]:
    """The misfit and that norm as formulas. Earlier releases pickled none."""
    return vars(result).get("_axis_names", _PLAIN_NAMES)
