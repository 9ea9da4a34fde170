"""A trust-region Newton method that stops only at certified second-order points."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .._operators import arrays, distributed
from .descent import Descent, End, Limits
from .hessians import choose_hessians
from .objective import Objective

if TYPE_CHECKING:
    from scipy.optimize import OptimizeResult

# Negative curvature is also measured against ‖H‖, so that small units hide no saddle.
_RELATIVE_CURVATURE = 1e-6
_SUBPROBLEM_OPTIONS = (
    "backend",
    "eigensolver",
    "max_matvecs",
    "memory",
    "preconditioner",
    "scaling",
    "seed",
)


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    gtol: float | None = None,
    curvature_tol: float | None = None,
    maxiter: float | None = None,
    initial_trust_radius: float = 1.0,
    max_trust_radius: float = math.inf,
    eta: float = 1e-4,
    inexact: bool = True,
    return_all: bool = False,
    disp: bool = False,
    comm: Any = None,
    **options: Any,
) -> OptimizeResult:
    """Find a local minimum of ``fun``, leaving saddle points and maxima.

    Call it directly, on arrays of any library, or pass it to ``scipy.optimize.minimize`` as
    ``method``. It succeeds when ‖jac‖ ≤ ``gtol`` (or ``tol``; 1e-5 by default) and the
    Hessian is certified to have no eigenvalue below −``curvature_tol``. Derivatives that
    are not given come from autograd for PyTorch and JAX arrays, and otherwise from differences.
    ``backend``, ``eigensolver``, ``max_matvecs``, ``memory``, ``preconditioner``, ``scaling`` and
    ``seed`` go to each subproblem.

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
        objective = Objective(fun, jac, x0, args, ranks)
        gtol = _tolerance("gtol", next(t for t in (gtol, tol, 1e-5) if t is not None))
        curvature = (gtol, _RELATIVE_CURVATURE)
        if curvature_tol is not None:
            curvature = (_tolerance("curvature_tol", curvature_tol), 1.0)
        radius = arrays.positive_number("initial_trust_radius", initial_trust_radius)
        if not arrays.real_number("max_trust_radius", max_trust_radius) >= radius:
            raise ValueError("max_trust_radius must be at least initial_trust_radius")
        if maxiter is None:
            maxiter = max(200 * objective.space.size, 1000)
        elif maxiter != math.inf:
            maxiter = arrays.whole_number("maxiter", maxiter, 0)
        if not 0 <= arrays.real_number("eta", eta) < 0.25:
            raise ValueError(f"eta must be at least 0 and below 0.25, not {eta}")
        limits = Limits(gtol, curvature, maxiter, max_trust_radius, eta, bool(inexact))
        passed["comm"] = getattr(ranks, "comm", None)
        with objective.space.activated():
            descent = Descent(choose_hessians(objective, hess, hessp), limits, radius, passed)
            result = _run(descent, callback, return_all)
        if disp and not result.success:
            warnings.warn(result.message, RuntimeWarning, 2)
        if disp and ranks.rank == 0:
            print(f"{result.message} f = {result.fun:.12g} after {result.nit} iterations.")
        return result


def _tolerance(name: str, value: Any) -> float:
    return 0.0 if value == 0 else arrays.positive_number(name, value)


def _run(descent: Descent, callback: Any, return_all: bool) -> OptimizeResult:
    from scipy.optimize import OptimizeResult

    objective, hessians = descent.objective, descent.hessians
    points = [objective.for_user(descent.x)] if return_all else None

    def observe() -> bool:
        stop = False
        if points is not None:
            points.append(objective.for_user(descent.x))
        try:
            if callback is not None and _wants_result(callback):
                x = objective.for_user(descent.x)
                callback(intermediate_result=OptimizeResult(x=x, fun=descent.value))
            elif callback is not None:
                callback(objective.for_user(descent.x))
        except StopIteration:
            stop = True
        return bool(descent.space.ranks.total(stop)[0])

    end = descent.run(observe)
    status, message = end.value
    if end is End.CONVERGED and hessians.source:
        message += (
            f" It comes from {hessians.source}, which show no eigenvalue below "
            f"{-descent.curvature_tol:.1e}."
        )
    extras = {"hess": hessians.reported(descent.x), "allvecs": points}
    return OptimizeResult(
        x=objective.for_user(descent.x),
        fun=descent.value,
        jac=objective.for_user(descent.gradient),
        success=end is End.CONVERGED,
        status=status,
        message=message,
        curvature_tol=descent.curvature_tol,
        nit=descent.iterations,
        nfev=objective.nfev,
        njev=objective.njev,
        nhev=objective.nhev,
        **{name: value for name, value in extras.items() if value is not None},
    )


def _wants_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        return False
