"""A trust-region Newton method that stops only at certified second-order points."""

from __future__ import annotations

import enum
import inspect
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from .._operators import arrays, distributed
from .._result import Halt, Result, Status
from .._solver.curvature import Model
from .objective import Objective

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# Negative curvature is also measured against ‖H‖, so that small units hide no saddle.
_RELATIVE_CURVATURE = 1e-6
# Steps in a row that may be too small to change f, without lowering the gradient either.
_PATIENCE = 8
_SUBPROBLEM_OPTIONS = ("backend", "eigensolver", "max_matvecs", "memory", "seed", "scaling")


class _End(enum.Enum):
    CONVERGED = (0, "The gradient is small, and the curvature is certified.")
    MAX_ITERATIONS = (1, "The limit on iterations was reached. Raise maxiter.")
    COLLAPSED = (2, "The radius collapsed: rounding hides any progress. Check jac, or raise gtol.")
    BAD_HESSIAN = (3, "The Hessian is not finite, or not symmetric.")
    NOT_FINITE = (4, "The function or its gradient is not finite.")
    UNBOUNDED = (5, "The iterates diverge: the function seems unbounded below.")
    UNCERTIFIED = (6, "The gradient is small, but max_matvecs did not allow a certificate.")
    STOPPED = (99, "The callback raised StopIteration.")


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any,
    hess: Callable[..., Any] | None = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    curvature_tol: float | None = None,
    maxiter: int | None = None,
    initial_trust_radius: float = 1.0,
    max_trust_radius: float = math.inf,
    disp: bool = False,
    comm: Any = None,
    **options: Any,
) -> OptimizeResult:
    """Find a local minimum of ``fun``, leaving saddle points and maxima.

    Call it directly, on arrays of any library, or pass it to ``scipy.optimize.minimize`` as
    ``method``. It succeeds when ‖jac‖ ≤ ``gtol`` (or ``tol``; 1e-5 by default) and the
    Hessian is certified to have no eigenvalue below −``curvature_tol``. ``backend``,
    ``eigensolver``, ``max_matvecs``, ``memory``, ``scaling`` and ``seed`` go to each subproblem.

    >>> from lstrs_gpu import minimize
    >>> result = minimize(
    ...     lambda x: (x[0] ** 2 - 1) ** 2,
    ...     [0.0],
    ...     jac=lambda x: 4 * x * (x**2 - 1),
    ...     hessp=lambda x, p: (12 * x**2 - 4) * p,
    ... )
    >>> result.success, round(abs(float(result.x[0])), 6)
    (True, 1.0)
    """
    from scipy.optimize import OptimizeWarning

    ranks = distributed.ranks_of(comm, x0)
    with ranks.together():
        if bounds is not None or not (constraints is None or constraints in ((), [])):
            raise ValueError("minimize handles neither bounds nor constraints")
        passed = {name: options.pop(name) for name in _SUBPROBLEM_OPTIONS if name in options}
        if unknown := sorted(name for name, value in options.items() if value is not None):
            warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 2)
        objective = Objective((fun, jac, hess, hessp), x0, args, ranks)
        gtol = _tolerance("gtol", next(t for t in (gtol, tol, 1e-5) if t is not None))
        curvature = (gtol, _RELATIVE_CURVATURE)
        if curvature_tol is not None:
            curvature = (_tolerance("curvature_tol", curvature_tol), 1.0)
        radius = arrays.positive_number("initial_trust_radius", initial_trust_radius)
        if not arrays.real_number("max_trust_radius", max_trust_radius) >= radius:
            raise ValueError("max_trust_radius must be at least initial_trust_radius")
        maxiter = max(200 * objective.space.size, 1000) if maxiter is None else maxiter
        limits = _Limits(
            gtol, curvature, arrays.whole_number("maxiter", maxiter, 0), max_trust_radius
        )
        passed["comm"] = getattr(ranks, "comm", None)
        with objective.space.activated():
            result = _Descent(objective, limits, radius, passed, callback).run()
        if disp and ranks.rank == 0:
            print(f"{result.message} f = {result.fun:.12g} after {result.nit} iterations.")
        return result


def _tolerance(name: str, value: Any) -> float:
    return 0.0 if value == 0 else arrays.positive_number(name, value)


@dataclass(frozen=True)
class _Limits:
    gtol: float
    #: Absolute, and relative to ‖H‖; the smaller holds.
    curvature: tuple[float, float]
    iterations: int
    radius: float


class _Descent:
    def __init__(
        self,
        objective: Objective,
        limits: _Limits,
        radius: float,
        options: dict[str, Any],
        callback: Callable[..., Any] | None,
    ) -> None:
        self.objective, self.space, self.limits = objective, objective.space, limits
        self.radius, self.options, self.callback = radius, options, callback
        self.iterations = self.idle = 0
        self.best: tuple[Any, float, Any] | None = None
        self._move(objective.start, objective.value(objective.start))
        self.first_gradient_norm = self.least_gradient_norm = self.gradient_norm

    def _move(self, x: Any, value: float) -> None:
        self.x, self.value, self.gradient = x, value, self.objective.gradient(x)
        self.gradient_norm = self.space.norm(self.gradient)
        if self.best is None or value <= self.best[1]:
            self.best = (x, value, self.gradient)
        #: Kept until x moves, so that a rejected step reuses its work.
        self.model: Model | None = None

    def run(self) -> OptimizeResult:
        from scipy.optimize import OptimizeResult

        while (end := self._iterate()) is None:
            pass
        if end is not _End.CONVERGED and self.best is not None:
            self.x, self.value, self.gradient = self.best
        objective, (status, message) = self.objective, end.value
        return OptimizeResult(
            x=objective.shown(self.x),
            fun=self.value,
            jac=objective.shown(self.gradient),
            success=end is _End.CONVERGED,
            status=status,
            message=message,
            nit=self.iterations,
            nfev=objective.nfev,
            njev=objective.njev,
            nhev=objective.nhev,
        )

    def _iterate(self) -> _End | None:
        space = self.space
        if not math.isfinite(self.value + self.gradient_norm):
            return _End.NOT_FINITE
        size = space.norm(self.x)
        if size > space.huge**0.4:
            return _End.UNBOUNDED
        if self.model is None and (end := self._build_model()):
            return end
        assert self.model is not None
        if self.iterations >= self.limits.iterations:
            return _End.MAX_ITERATIONS
        if self.radius < space.tiny**0.5 or self.idle > _PATIENCE:
            return _End.COLLAPSED
        step = self.model.solve(self.radius)
        if step.status in (Status.NOT_FINITE, Status.NOT_SYMMETRIC):
            return _End.BAD_HESSIAN
        trial = space.axpy(1.0, self.x, space.copy(step.x))
        if not space.norm(trial - self.x):
            return _End.COLLAPSED
        self.iterations += 1
        self._try(trial, step)
        return self._report()

    def _build_model(self) -> _End | None:
        """Solve roughly far from a solution, and certify only where the gradient vanishes."""
        norm, gtol = self.gradient_norm, self.limits.gtol
        stationary, rtol = norm <= gtol, 0.01
        if not stationary:
            forcing = math.sqrt(min(norm / (self.first_gradient_norm or norm), norm))
            rtol = min(max(min(forcing, 0.1), 0.1 * gtol / norm, math.sqrt(self.space.eps)), 0.5)
        hessian = self.objective.hessian(self.x)
        try:
            self.model = Model(
                hessian, self.gradient, rtol=rtol, certify=stationary, **self.options
            )
        except arrays.NotFiniteError:
            return _End.BAD_HESSIAN
        verdict = stationary and self.model.curvature_is_above(*self.limits.curvature)
        if isinstance(verdict, Halt):
            return _End.UNCERTIFIED if verdict.status is Status.MAX_MATVECS else _End.BAD_HESSIAN
        return _End.CONVERGED if verdict else None

    def _try(self, trial: Any, step: Result) -> None:
        """Accept or reject the step, and set the next radius."""
        value = self.objective.value(trial)
        length = next((r.norm for r in reversed(step.history) if r.phase == "check"), self.radius)
        length = min(length or self.radius, self.radius)
        if not math.isfinite(value):
            self.radius = length / 4
            return
        # Where both changes drown in the rounding of f, trust the model.
        rounding = 10 * self.space.eps * abs(self.value)
        gained, promised = self.value - value, -step.objective
        ratio = (gained + rounding) / (promised + rounding) if promised + rounding > 0 else -1.0
        if ratio < 0.25:
            # The minimum of the parabola through f, its slope and the trial value.
            slope = self.space.dot(self.gradient, step.x)
            best = slope / (2 * (gained + slope)) if gained + slope < 0 else 0.5
            self.radius = length * min(max(best, 0.25), 0.5)
        elif ratio > 0.75:
            growth = 4.0 if abs(ratio - 1) < 0.05 else 2.0
            self.radius = min(max(self.radius, growth * length), self.limits.radius)
        if ratio > 1e-4:
            self._move(trial, value)
        improved = gained > rounding or self.gradient_norm < 0.9 * self.least_gradient_norm
        self.idle = 0 if improved else self.idle + (promised <= rounding)
        self.least_gradient_norm = min(self.least_gradient_norm, self.gradient_norm)

    def _report(self) -> _End | None:
        from scipy.optimize import OptimizeResult

        stop = False
        if self.callback is not None:
            x = self.objective.shown(self.x)
            try:
                if _wants_result(self.callback):
                    self.callback(intermediate_result=OptimizeResult(x=x, fun=self.value))
                else:
                    self.callback(x)
            except StopIteration:
                stop = True
        return _End.STOPPED if self.space.ranks.total(stop)[0] else None


def _wants_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        return False
