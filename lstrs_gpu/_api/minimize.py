"""``minimize``: its arguments, its callback and its result."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from .._nonlinear import subproblems
from .._nonlinear.bounded import BoundedDescent
from .._nonlinear.bounds import BoundsLike, box_of
from .._nonlinear.descent import Descent, Limits
from .._nonlinear.endings import End
from .._nonlinear.hessians import choose_hessians
from .._nonlinear.norms import Norm
from .._nonlinear.objective import Objective
from .._nonlinear.point import CurvatureTolerance
from .._nonlinear.variables import Variables
from .._operators import arrays, distributed
from .._operators.scaling import is_solver
from .._progress import Display, progress_display
from .._types import ArrayLike, Communicator, OperatorLike, Real, ScalingLike

if TYPE_CHECKING:
    from scipy.optimize import HessianUpdateStrategy, OptimizeResult

#: An array of any library, or a list, tuple or dict of them, nested to any depth.
Parameters: TypeAlias = "Real | ArrayLike | Sequence[Parameters] | Mapping[Any, Parameters]"
Scheme: TypeAlias = Literal["2-point", "3-point", "cs"]

_GTOL = 1e-5
# Negative curvature is also measured against ‖H‖, so that small units hide no saddle.
_RELATIVE_CURVATURE = 1e-6


def minimize(
    fun: Callable[..., object],
    x0: Parameters,
    args: object = (),
    *,
    jac: Callable[..., Parameters] | Scheme | bool | None = None,
    hess: Callable[..., object] | Scheme | HessianUpdateStrategy | None = None,
    hessp: Callable[..., Parameters] | None = None,
    bounds: BoundsLike | None = None,
    constraints: Sequence[object] | None = (),
    callback: Callable[..., object] | None = None,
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
    scaling: ScalingLike | Parameters | None = None,
    metric: OperatorLike | None = None,
    progress: bool = False,
    comm: Communicator | None = None,
    **options: object,
) -> OptimizeResult:
    """Find a local minimum of ``fun``, leaving saddle points and maxima.

    Call it directly, or pass it to ``scipy.optimize.minimize`` as ``method``. ``x0`` is an array
    of any library, or a nested list, tuple or dict of arrays, and your functions and the result
    see that structure. It succeeds when ‖jac‖ ≤ ``gtol`` (or ``tol``; by default 1e-5, or the
    gradient's rounding in float32) and the Hessian is certified to have no eigenvalue below
    −``result.curvature_tol``. Derivatives that are not given come from autograd for PyTorch and
    JAX arrays, and otherwise from differences. ``backend``, ``eigensolver``, ``max_matvecs``,
    ``memory``, ``metric``, ``preconditioner``, ``scaling`` and ``seed`` go to each subproblem.
    ``bounds`` is a SciPy ``Bounds``, or a pair for each variable with ``None`` for no bound.
    ``fun`` is then never called outside them, and ``gtol`` applies to the projected gradient.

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
        if not (constraints is None or constraints in ((), [])):
            raise ValueError("minimize handles bounds, but no other constraints")
        passed: dict[str, Any] = {n: options.pop(n) for n in subproblems.OPTIONS if n in options}
        passed["comm"] = getattr(ranks, "comm", None)
        if unknown := sorted(name for name, value in options.items() if value is not None):
            warnings.warn(f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, 2)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        if progress not in (True, False):
            raise TypeError(f"progress must be True or False, not {progress!r}")
        variables = Variables(x0, ranks)
        space, gtol = variables.space, tol if gtol is None else gtol
        limits = Limits(
            *_tolerances(gtol, curvature_tol),
            _iterations(maxiter, space.size),
            *_radii(initial_trust_radius, max_trust_radius),
            _acceptance(eta),
            bool(inexact),
        )
        with space.activated(), progress_display(progress and ranks.rank == 0) as display:
            norm = Norm(variables, scaling, metric)
            box = box_of(bounds, variables)
            if box is not None and is_solver(scaling):
                raise TypeError(
                    "with bounds, scaling must give products with C, and not only solves"
                )
            objective = Objective(fun, jac, args, variables, norm, box)
            models = subproblems.Subproblems(space, norm, passed)
            hessians = choose_hessians(objective, hess, hessp, models)
            models.require_workable(hessians.has_entries)
            parts = (hessians, models, limits)
            descent = Descent(*parts) if box is None else BoundedDescent(*parts, box)
            result = _run(descent, callback, return_all, display)
        if disp and not result.success:
            warnings.warn(result.message, RuntimeWarning, 2)
        if disp and ranks.rank == 0:
            print(f"{result.message} f = {result.fun:.12g} after {result.nit} iterations.")
        return result


def _tolerances(gtol: Any, curvature_tol: Any) -> tuple[float, bool, CurvatureTolerance]:
    def checked(name: str, value: Any) -> float:
        return 0.0 if value == 0 else arrays.positive_number(name, value)

    wanted = _GTOL if gtol is None else checked("gtol", gtol)
    if curvature_tol is None:
        return wanted, gtol is None, CurvatureTolerance(wanted, _RELATIVE_CURVATURE)
    return wanted, gtol is None, CurvatureTolerance(checked("curvature_tol", curvature_tol), 1.0)


def _iterations(maxiter: Any, n: int) -> float:
    if maxiter is None:
        return max(200 * n, 1000)
    return math.inf if maxiter == math.inf else arrays.whole_number("maxiter", maxiter, 0)


def _radii(first: Any, largest: Any) -> tuple[float, float]:
    first = arrays.positive_number("initial_trust_radius", first)
    if not (largest := arrays.real_number("max_trust_radius", largest)) >= first:
        raise ValueError("max_trust_radius must be at least initial_trust_radius")
    return first, largest


def _acceptance(eta: Any) -> float:
    if not 0 <= (share := arrays.real_number("eta", eta)) < 0.25:
        raise ValueError(f"eta must be at least 0 and below 0.25, not {eta}")
    return share


def _run(descent: Descent, callback: Any, return_all: bool, display: Display) -> OptimizeResult:
    from scipy.optimize import OptimizeResult

    objective, for_user = descent.objective, descent.objective.variables.for_user
    points = [for_user(descent.point.x)] if return_all else None
    wants_result = callback is not None and _wants_result(callback)

    def show() -> None:
        point = descent.point
        display.iteration(descent.iterations, point.value, point.gradient_norm, descent.radius)

    def observe() -> bool:
        stop, point = False, descent.point
        show()
        if points is not None:
            points.append(for_user(point.x))
        try:
            if wants_result:
                callback(intermediate_result=OptimizeResult(x=for_user(point.x), fun=point.value))
            elif callback is not None:
                callback(for_user(point.x))
        except StopIteration:
            stop = True
        return bool(descent.space.ranks.total(stop)[0])

    show()
    end = descent.run(observe)
    point, certificate = descent.point, descent.certificate
    status, *sentences = end.value
    if certificate is not None and certificate.by_differences:
        sentences.append(
            "It comes from differences of the gradient, which show no eigenvalue below "
            f"{-certificate.tolerance:.1e}."
        )
    extras = {"hess": descent.hessians.reported(point.x), "allvecs": points}
    return OptimizeResult(
        x=for_user(point.x),
        fun=point.value,
        jac=for_user(point.gradient),
        success=end is End.CONVERGED,
        status=status,
        message=" ".join([*sentences, *objective.notes.values()]),
        curvature_tol=math.nan if certificate is None else certificate.tolerance,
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
