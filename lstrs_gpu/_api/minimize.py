"""``minimize``: its arguments, its callback and its result."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from .._nonlinear import subproblems
from .._nonlinear.bounded import BoundedNewton
from .._nonlinear.bounds import BoundsLike, box_of, start_within
from .._nonlinear.endings import End
from .._nonlinear.hessians import choose_hessians
from .._nonlinear.loop import TrustRegion
from .._nonlinear.newton import Newton, Options
from .._nonlinear.norms import Norm
from .._nonlinear.objective import Objective
from .._nonlinear.point import CurvatureTolerance
from .._nonlinear.stationarity import DEFAULT_GTOL
from .._nonlinear.variables import Variables
from .._operators import arrays, distributed
from .._operators.scaling import is_solver
from .._progress import Display, progress_display
from .._types import Communicator, OperatorLike, ScalingLike
from .callbacks import Notify, checked_callback

if TYPE_CHECKING:
    from scipy.optimize import HessianUpdateStrategy, OptimizeResult

#: An array of any library, or a list, tuple, dict or JAX pytree of them. Any class may be a pytree.
Parameters: TypeAlias = Any
Scheme: TypeAlias = Literal["2-point", "3-point", "cs"]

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
    certify: bool = True,
    maxiter: float | None = None,
    initial_trust_radius: float = 1.0,
    max_trust_radius: float = math.inf,
    eta: float = 1e-4,
    inexact: bool = True,
    return_all: bool = False,
    disp: bool = False,
    scaling: ScalingLike | Parameters | None = None,
    metric: OperatorLike | Parameters | None = None,
    progress: bool = False,
    comm: Communicator | None = None,
    **options: object,
) -> OptimizeResult:
    """Find a local minimum of a smooth function, leaving saddle points and maxima.

    This is a trust-region Newton method. Call it directly, or pass it to
    ``scipy.optimize.minimize`` as ``method``.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns a real number. x has the structure and library of `x0`.
    x0 : array_like, or a nest of arrays
        The start: an array of any library and shape, or a list, tuple, dict or JAX pytree of
        arrays. Frozen PyTorch parameters stay fixed, and so do the integer arrays of a PyTorch or
        JAX model.
    args : tuple, optional
        Further arguments for `fun`, `jac`, `hess` and `hessp`.
    jac : callable, bool or {"2-point", "3-point", "cs"}, optional
        The gradient, or True if `fun` returns it after the value. By default autograd gives it for
        PyTorch and JAX arrays, and differences do otherwise.
    hess : callable, {"2-point", "3-point", "cs"} or HessianUpdateStrategy, optional
        The Hessian, in any form that `solve` takes for A. It may be an approximation.
    hessp : callable, optional
        ``hessp(x, p, *args)`` is the Hessian's product with p. Without `hess` and `hessp`,
        products come from autograd or from differences of the gradient.
    bounds : Bounds or sequence, optional
        A ``scipy.optimize.Bounds``, or a ``(lower, upper)`` pair for each variable, with None for
        no bound. For a nested `x0`, give its structure with a pair or None for each part, or
        ``(lower, upper)`` with that structure on each side. `fun` is never called outside them.
    constraints : sequence, optional
        Must be empty. SciPy always passes it.
    callback : callable, optional
        Called after each iteration with x, or with an ``OptimizeResult`` if its one parameter is
        named ``intermediate_result``. It may raise ``StopIteration`` to end the run.
    tol : float, optional
        SciPy's name for `gtol`.
    gtol : float, optional
        The norm of the (projected) gradient to reach. The default test does not depend on the
        units of f: the norm is at most 1e-5 or down to its rounding, and the decrease that the
        model still predicts is negligible.
    curvature_tol : float, optional
        How far below zero an eigenvalue of the Hessian H may lie. The default is the smaller of
        `gtol` and 1e-6·‖H‖.
    certify : bool, default True
        Whether to check the curvature. With False, the run stops at any stationary point.
    maxiter : int, optional
        The most iterations. The default is 200 for each variable, and at least 1000.
    initial_trust_radius : float, default 1.0
        The first radius, in the norm of the region.
    max_trust_radius : float, default inf
        The largest radius.
    eta : float, default 1e-4
        The least share of the predicted decrease that an accepted step brings. It is below 0.25.
    inexact : bool, default True
        Whether steps far from the solution may be rough.
    return_all : bool, default False
        Whether to keep every iterate, in ``result.allvecs``.
    disp : bool, default False
        Whether to print the outcome.
    scaling : array_like or operator, optional
        C in the region ‖Cs‖ ≤ radius. A vector, or a nest like `x0`, is C's diagonal.
    metric : array_like or operator, optional
        M in the region sᵀMs ≤ radius². A vector, or a nest like `x0`, is M's diagonal.
    progress : bool, default False
        Whether to show the iterations on standard error.
    comm : mpi4py communicator, optional
        Each rank then holds a slice of x, and `fun` returns the global value.
    **options
        ``backend``, ``eigensolver``, ``max_matvecs``, ``memory``, ``preconditioner`` and ``seed``
        go to each subproblem, as in `solve`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With ``x``, ``fun``, ``jac``, ``success``, ``status``, ``message``, ``nit``, ``nfev``,
        ``njev`` and ``nhev``. After a certified success, the Hessian has no eigenvalue below
        −``curvature_tol``. Otherwise that field is NaN. After a failure, x is the best point found.

    Raises
    ------
    TypeError
        If `x0` is not made of real arrays of one library, device and float type.
    ValueError
        If an argument is out of range, a function returns the wrong shape, or autograd's gradient
        is not that of `fun`.

    See Also
    --------
    solve : The trust-region subproblem.

    References
    ----------
    .. [1] A. R. Conn, N. I. M. Gould and Ph. L. Toint, *Trust-Region Methods*, SIAM, 2000.
    .. [2] C.-J. Lin and J. J. Moré, "Newton's method for large bound-constrained optimization
       problems", SIAM J. Optim. 9, 1999.

    Examples
    --------
    The start is a maximum, where the gradient is zero.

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
        notify = checked_callback(callback)
        for name, flag in (("progress", progress), ("certify", certify)):
            if flag not in (True, False):
                raise TypeError(f"{name} must be True or False, not {flag!r}")
        if not callable(fun):
            raise TypeError("fun must be callable")
        args = args if isinstance(args, tuple) else (args,)
        variables = Variables.for_function(
            x0, ranks, lambda x: fun(x, *args), lambda v: start_within(bounds, v)
        )
        space, tolerances = (
            variables.space,
            _tolerances(tol if gtol is None else gtol, curvature_tol),
        )
        chosen = Options(*tolerances, _iterations(maxiter, space.size), bool(inexact), certify)
        region = TrustRegion(*_radii(initial_trust_radius, max_trust_radius), _acceptance(eta))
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
            parts = (hessians, models, region, chosen)
            newton = Newton(*parts) if box is None else BoundedNewton(*parts, box)
            result = _run(newton, notify, return_all, display)
        if disp and not result.success:
            warnings.warn(result.message, RuntimeWarning, 2)
        if disp and ranks.rank == 0:
            print(f"{result.message} f = {result.fun:.12g} after {result.nit} iterations.")
        return result


def _tolerances(gtol: Any, curvature_tol: Any) -> tuple[float | None, CurvatureTolerance]:
    def checked(name: str, value: Any) -> float:
        return 0.0 if value == 0 else arrays.positive_number(name, value)

    gtol = None if gtol is None else checked("gtol", gtol)
    if curvature_tol is None:
        return gtol, CurvatureTolerance(DEFAULT_GTOL if gtol is None else gtol, _RELATIVE_CURVATURE)
    return gtol, CurvatureTolerance(checked("curvature_tol", curvature_tol), 1.0)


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


def _run(
    newton: Newton, notify: Notify | None, keeps_all: bool, display: Display
) -> OptimizeResult:
    from scipy.optimize import OptimizeResult

    objective, region = newton.objective, newton.region
    for_user = objective.variables.for_user
    points = [for_user(newton.point.x)] if keeps_all else None

    def show() -> None:
        point = newton.point
        display.iteration(region.iterations, point.value, point.gradient_norm, region.radius)

    def observe() -> bool:
        point = newton.point
        show()
        if points is not None:
            points.append(for_user(point.x))
        stop = notify is not None and notify(x=for_user(point.x), fun=point.value)
        return bool(newton.space.ranks.total(stop)[0])

    show()
    end = region.run(newton, observe) or End.STOPPED
    success = end in (End.CONVERGED, End.STATIONARY)
    point = newton.point if success or end is End.STOPPED else newton.best
    certificate = newton.certificate
    status, *sentences = end.value
    if certificate is not None and certificate.by_differences:
        sentences.append(
            "It comes from differences of the gradient, which show no eigenvalue below "
            f"{-certificate.tolerance:.1e}."
        )
    extras = {"hess": newton.hessians.reported(point.x), "allvecs": points}
    return OptimizeResult(
        x=for_user(point.x),
        fun=point.value,
        jac=for_user(point.gradient, as_derivative=True),
        success=success,
        status=status,
        message=" ".join([*sentences, *objective.notes.values()]),
        curvature_tol=math.nan if certificate is None else certificate.tolerance,
        nit=region.iterations,
        nfev=objective.nfev,
        njev=objective.njev,
        nhev=objective.nhev,
        **{name: value for name, value in extras.items() if value is not None},
    )
