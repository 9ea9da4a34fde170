"""The Gauss-Newton model for the outer loop, and the decision to end a fit.

This is Levenberg and Marquardt's method in Moré's form ("The Levenberg-Marquardt algorithm:
implementation and theory", 1978). A step minimises ‖r + Js‖ subject to ‖Ds‖ ≤ radius, where D
holds the largest length that each column of J has had, up to a multiple of its present one.
"""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._backends.vectors.space import Array
from ..._operators.arrays import NotFiniteError
from ..._result import Status
from ..._trs.box.box import Box
from ..box_model import BoxModel
from ..loop import Proposal, TrustRegion
from ..newton import LARGEST_SOLVED_WELL
from ..point import point_at
from ..subproblems import UnusableHessian
from .jacobian import Jacobian
from .jacobians import Jacobians
from .losses import Loss
from .residuals import Residuals
from .subproblems import Fits, LinearFit

DEFAULT_TOLERANCE = 1e-8
# The loosest accuracy of a step, and the loosest for one that is to end the fit.
_ROUGH, _CONCLUSIVE = 0.1, 1e-3
# A robust weight is at least a share of ρ′. The share starts at 1, and may fall to this.
_LEAST_WEIGHT = 1e-6
# A scale further above its column than this would hide the variable from the linear fit.
_STALEST_SCALE = 1e6


class End(enum.Enum):
    STUCK = (
        -3,
        "No step lowers the cost, but x is not stationary. The Jacobian may be wrong, or fun may "
        "be noisy, or have a kink or the edge of its domain at x.",
    )
    STOPPED = (-2, "`callback` raised `StopIteration`.")
    MAX_NFEV = (0, "The maximum number of function evaluations is exceeded. Raise max_nfev.")
    GTOL = (1, "`gtol` termination condition is satisfied.")
    FTOL = (2, "`ftol` termination condition is satisfied.")
    XTOL = (3, "`xtol` termination condition is satisfied.")
    FTOL_AND_XTOL = (4, "Both `ftol` and `xtol` termination conditions are satisfied.")


@dataclass(frozen=True)
class Options:
    ftol: float
    xtol: float
    gtol: float
    max_nfev: float
    #: Whether the columns of J set the norm. With None they do if J has entries.
    scales: bool | None


class GaussNewton:
    #: The decrease is summed from the changes of the residuals, which keeps its digits.
    rounding = 0.0

    def __init__(
        self,
        residuals: Residuals,
        jacobians: Jacobians,
        loss: Loss | None,
        fits: Fits,
        box: Box | None,
        options: Options,
    ) -> None:
        self.residuals, self._jacobians, self._loss = residuals, jacobians, loss
        self._fits, self._norm, self._box, self._options = fits, fits.norm, box, options
        self.space, self.range = residuals.variables.space, residuals.range
        self._model: Any = None
        self._end: End | None = None
        self._longest_columns: Array = 0.0
        self._least_weight, self._rtol, self._needs_accuracy = 1.0, _ROUGH, False
        #: The scaled gradient's norm at the last model, and whether x has stayed since.
        self._earlier_slope, self._has_stayed = 0.0, False
        x, self.residual = residuals.variables.start, residuals.first
        self._trial = self.residual
        try:
            jacobian = jacobians.first(x, self.residual)
            self._scales = self._checked_scales(jacobian)
            self._move(x, self.residual, jacobian)
        except NotFiniteError:
            raise ValueError("the Jacobian, the cost or its gradient is not finite at x0") from None
        self.first_cost = self.point.value
        # The scaled variables have the units of the residual.
        least = self.range.norm(self._fit.residual) if self._scales else 1.0
        self.region = TrustRegion(self._norm.length(x) or least or 1.0)

    def _checked_scales(self, jacobian: Jacobian) -> bool:
        scales = self._options.scales
        if scales and self._jacobians.is_users and not jacobian.has_entries:
            raise ValueError("x_scale='jac' needs a jac that returns a dense or a sparse matrix")
        return jacobian.has_entries or self._fits.is_small(jacobian) if scales is None else scales

    # Points

    def _move(self, x: Array, residual: Array, jacobian: Jacobian) -> None:
        """It raises ``NotFiniteError``, and stays, where the model would not be finite."""
        plain = jacobian.formed() if self._fits.is_small(jacobian) else jacobian
        with np.errstate(all="ignore"):
            if self._loss is None:
                fit, cost = LinearFit(plain, residual), self.range.dot(residual, residual) / 2
            else:
                fit = self._weighted(plain, residual, self._least_weight)
                cost = float(self.range.xp.sum(self._loss.terms(self.range, residual)))
            point = point_at(self.space, self._box, x, cost, fit.jacobian.adjoint(fit.residual))
            if not math.isfinite(cost + self.space.norm(point.gradient)):
                raise NotFiniteError
            if self._scales:
                self._rescale(fit.jacobian.column_norms)
        if (differences := self._jacobians.differences) is not None:
            differences.learn(x, self.range.norm(residual), plain.column_norms)
        self.point, self.residual, self.jacobian, self._fit = point, residual, jacobian, fit
        self._model, self._has_stayed = None, False

    def _weighted(self, jacobian: Jacobian, residual: Array, least: float) -> LinearFit:
        """An outlier's own weight is zero or less, so it keeps a share of ρ′.

        With the whole of ρ′ the steps are those of iteratively reweighted least squares, which are
        safe but slow. So the share falls as long as the steps do well.
        """
        assert self._loss is not None
        xp, (slope, weights) = self.range.xp, self._loss.weights(self.range, residual)
        roots = xp.sqrt(xp.maximum(weights, least * xp.abs(slope) + self.range.tiny))
        return LinearFit(jacobian.scaled(rows=roots), slope * residual / roots)

    def _rescale(self, columns: Array) -> None:
        xp = self.space.xp
        if not math.isfinite(self.space.norm(columns)):
            raise NotFiniteError
        longest = xp.maximum(columns, 0 * columns + self._longest_columns)
        longest = xp.where(columns > 0, xp.minimum(longest, _STALEST_SCALE * columns), longest)
        self._longest_columns = longest
        self._norm.rescale(xp.where(longest > 0, longest, xp.ones_like(longest)))

    @property
    def optimality(self) -> float:
        """The largest entry of the projected gradient."""
        return self.space.largest_entry(self.point.restrict(self.point.gradient))

    def reported_jacobian(self) -> Jacobian:
        """With a robust loss its rows are weighted as in SciPy, so that JᵀJ is the Hessian's."""
        if self._loss is None:
            return self.jacobian
        xp, weights = self.range.xp, self._loss.weights(self.range, self.residual)[1]
        return self.jacobian.scaled(rows=xp.sqrt(xp.maximum(weights, 0 * weights + self.range.eps)))

    # What the loop calls

    def propose(self) -> Proposal | End:
        if not self._has_stayed and self._has_small_gradient():
            return End.GTOL
        if self._end is not None:
            return End.GTOL if self.optimality < self._options.gtol else self._end
        if self.residuals.nfev >= self._options.max_nfev:
            return End.MAX_NFEV
        proposal, x = self._step(), self.point.x
        if proposal.predicted > 0:
            # A variable that is exactly zero can move by ever less, so the steps need an end.
            xp, eps = self.space.xp, self.space.eps
            spacings = xp.abs(x) + eps * self._norm.typical_sizes if self._has_stayed else None
            if spacings is None or self.space.largest_entry((proposal.x - x) / spacings) > eps:
                self._has_stayed = True
                return proposal
        if self.optimality < self._options.gtol or self._is_stationary():
            return End.GTOL if self.optimality < self._options.gtol else End.XTOL
        return End.STUCK

    def decrease_at(self, x: Array) -> float:
        range_, here, self._trial = self.range, self.residual, self.residuals(x)
        with np.errstate(all="ignore"):
            if self._loss is None:
                return range_.dot(here - self._trial, here + self._trial) / 2
            if not math.isfinite(range_.norm(self._trial)):
                return math.nan
            before, after = (self._loss.terms(range_, r) for r in (here, self._trial))
            return float(range_.xp.sum(before - after))

    def conclude(self, proposal: Proposal, decrease: float, ratio: float, is_cut: bool) -> bool:
        end = self._end_after(proposal, decrease, ratio)
        if self._loss is not None and not 0.25 <= ratio <= 0.75:
            factor = 0.1 if ratio > 0.75 else 100.0
            self._least_weight = min(max(factor * self._least_weight, _LEAST_WEIGHT), 1.0)
        if self.region.accepts(ratio):
            try:
                self._move(proposal.x, self._trial, self._jacobians.at(proposal.x, self._trial))
            except NotFiniteError:
                return False
        if end is None:
            return True
        if is_cut:
            # A step that the radius has cut short is small for that reason alone.
            self._end = end if ratio <= 0.75 and self._is_stationary() else None
        elif self._rtol <= _CONCLUSIVE:
            self._end = end
        else:
            self._needs_accuracy, self._model = True, None
        return True

    # Steps

    def _step(self) -> Proposal:
        point, fits, radius = self.point, self._fits, self.region.radius
        if self._model is None:
            self._rtol = rtol = self._next_rtol()
            if self._box is None:
                self._model = fits.for_steps(self._fit, point, rtol)
            else:
                self._model = BoxModel(self._box, fits, self._fit, point, rtol)
        try:
            found = self._model.step(radius, False)
        except UnusableHessian:
            found = Status.NOT_FINITE
        if isinstance(found, Status):
            raise ValueError("the products with jac are not finite, or its adjoint is wrong")
        if isinstance(found, Proposal):
            return found
        step = self.space.adopt(found.x)
        slope = self.space.dot(point.gradient, step)
        return Proposal(point.x + step, found.gain, slope, found.length)

    def _next_rtol(self) -> float:
        """Eisenstat and Walker's second choice: accuracy pays only once the gradient falls."""
        finest = math.sqrt(self.space.eps)
        if self.space.n <= LARGEST_SOLVED_WELL or self._fits.is_small(self._fit.jacobian):
            return finest * math.sqrt(finest) if self.space.itemsize == 8 else finest
        gradient = self.point.restrict(self.point.gradient)
        slope = self.space.norm(
            gradient if self._norm.diagonal is None else gradient / self._norm.diagonal
        )
        fall = slope / self._earlier_slope if self._earlier_slope else 1.0
        # For a matrix, a long solve leads "auto" to a factor, with which accuracy is nearly free.
        loosest = _CONCLUSIVE if self._needs_accuracy or self._fit.jacobian.has_entries else _ROUGH
        self._earlier_slope = slope
        return max(min(0.9 * fall * fall, loosest), finest)

    # The end

    def _has_small_gradient(self) -> bool:
        """Residuals in small units meet the default gtol anywhere, so the cost must vanish too."""
        gtol, point = self._options.gtol, self.point
        if not point.gradient_norm:
            return True
        return self.optimality < gtol and (gtol > DEFAULT_TOLERANCE or self._has_vanished())

    def _has_vanished(self) -> bool:
        """Tiny data leave little of the first cost at any x, so the model's size counts too."""
        cost, share = self.point.value, self.space.eps**1.25
        if cost > share * self.first_cost:
            return False
        # Where the solution is zero, the model vanishes with the cost.
        return cost <= share * share * self.first_cost or cost <= share * self._model_size() ** 2

    def _model_size(self) -> float:
        """‖Jx‖, which has the units of the residual."""
        return self.range.norm(self._fit.jacobian.forward(self.point.x))

    def _is_short(self, step: Array, share: float) -> bool:
        """For each variable, since one as large as a date must not excuse the others."""
        space, x = self.space, self.point.x
        sizes = space.xp.abs(x) + min(space.norm(x), 1.0)
        return not space.xp.any(space.xp.abs(step) > share * sizes)

    def _end_after(self, proposal: Proposal, decrease: float, ratio: float) -> End | None:
        """SciPy's tests of ``ftol`` and ``xtol``, the latter also entry by entry."""
        options, point, norm = self._options, self.point, self.space.norm
        by_cost = decrease < options.ftol * point.value and ratio > 0.25
        step, xtol = proposal.x - point.x, options.xtol
        if norm(step) < xtol * (xtol + norm(point.x)) and (
            by_cost or xtol > DEFAULT_TOLERANCE or self._is_short(step, DEFAULT_TOLERANCE)
        ):
            return End.FTOL_AND_XTOL if by_cost else End.XTOL
        return End.FTOL if by_cost else None

    def _is_stationary(self) -> bool:
        """Whether steepest descent could gain next to nothing, whatever the radius."""
        space, point, xp = self.space, self.point, self.space.xp
        if not point.gradient_norm:
            return True
        gradient = point.restrict(point.gradient)
        path = self._norm.steepest_descent(gradient / point.gradient_norm)
        path = path / space.norm(path)
        slope, rise = -space.dot(gradient, path), self.range.norm(self._fit.jacobian.forward(path))
        tolerance = 100 * math.sqrt(self.residuals.eps) if self.residuals.eps < 1e-10 else 1e-4
        length = slope / rise / rise if rise else math.inf
        if slope * length / 2 <= max(tolerance, self._options.ftol) * point.value:
            return True
        if rise and self._is_short(length * path, max(tolerance, self._options.xtol)):
            return True
        if rise and slope / rise <= 100 * self.residuals.eps * self._model_size():
            return True
        # Where J vanishes with the gradient, Gauss-Newton's curvature says nothing.
        return (
            space.dot(xp.abs(gradient), xp.abs(point.x) + 1) <= math.sqrt(tolerance) * point.value
        )
