"""``nonlinear_least_squares``: its arguments, its reports and its result."""

from __future__ import annotations

import math
import multiprocessing
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, Literal

import numpy as np

from .._backends import libraries
from .._backends.system.ranks import ALONE
from .._backends.vectors.space import Array
from .._nonlinear.bounds import BoundsLike, box_of, start_within
from .._nonlinear.fit.gauss_newton import DEFAULT_TOLERANCE, End, GaussNewton, Options
from .._nonlinear.fit.jacobians import Jacobians
from .._nonlinear.fit.losses import loss_of
from .._nonlinear.fit.residuals import Bound, Residuals
from .._nonlinear.fit.subproblems import Fits
from .._nonlinear.norms import Norm
from .._nonlinear.objective import SCHEMES, is_scheme
from .._nonlinear.variables import Variables
from .._operators import arrays, distributed
from .._preconditioners.own import Preconditioner
from .._progress import Display, progress_display
from .._trs.box.box import Box
from .._types import Communicator, OperatorLike, PreconditionerLike, Real
from .callbacks import Notify, checked_callback
from .fit_result import FitResult
from .minimize import Parameters, Scheme

_EPS = float(np.finfo(float).eps)


def nonlinear_least_squares(
    fun: Callable[..., object],
    x0: Parameters,
    jac: Callable[..., object] | Scheme | None = None,
    bounds: BoundsLike | None = (-math.inf, math.inf),
    method: Literal["trf", "dogbox", "lm"] = "trf",
    ftol: float | None = DEFAULT_TOLERANCE,
    xtol: float | None = DEFAULT_TOLERANCE,
    gtol: float | None = DEFAULT_TOLERANCE,
    x_scale: Parameters | Literal["jac"] | None = None,
    loss: str | Callable[..., object] = "linear",
    f_scale: Real = 1.0,
    diff_step: Parameters | None = None,
    tr_solver: Literal["exact", "lsmr"] | None = None,
    tr_options: Mapping[str, object] | None = None,
    jac_sparsity: object = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Iterable[object] = (),
    kwargs: Mapping[str, object] | None = None,
    callback: Callable[..., object] | None = None,
    workers: Callable[..., Iterable[object]] | int | None = None,
    *,
    metric: OperatorLike | Parameters | None = None,
    preconditioner: PreconditionerLike | None = "auto",
    backend: str | None = None,
    memory: Real | None = None,
    progress: bool = False,
    comm: Communicator | None = None,
) -> FitResult:
    """Minimise ½ Σ ρ(rᵢ(x)²) for a vector of residuals r, within bounds.

    This is Levenberg and Marquardt's method, as a trust-region method. It takes the arguments of
    ``scipy.optimize.least_squares`` and returns its fields. Success claims a stationary point,
    which is nearly always a local minimum.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` returns the residuals. x has the structure and library of `x0`.
    x0 : array_like, or a nest of arrays
        The start, in any form that `minimize` takes. It must lie within the bounds.
    jac : callable or {"2-point", "3-point", "cs"}, optional
        A function that returns the Jacobian in any form that `least_squares` takes for K: dense,
        sparse, a `Stencil`, or an operator with ``shape``, ``matvec`` and ``rmatvec``. By default
        autograd serves for PyTorch and JAX arrays, and ``"2-point"`` differences otherwise.
    bounds : tuple or Bounds, optional
        ``(lower, upper)`` or a ``scipy.optimize.Bounds``. Each side is a number or is shaped like
        `x0`. `fun` is never called outside them.
    method : {"trf", "dogbox", "lm"}, optional
        Accepted for SciPy's sake. It changes nothing.
    ftol : float or None, default 1e-8
        Stop when a step lowers the cost by less than this share of it.
    xtol : float or None, default 1e-8
        Stop when a step is shorter than ``xtol * (xtol + norm(x))``. Unless it is looser than the
        default, each variable must also have settled, so that a large one excuses no other.
    gtol : float or None, default 1e-8
        Stop when no entry of the projected gradient is this large. Unless it is looser than the
        default, the cost must also have vanished, so that small units end no fit early.
    x_scale : array_like or "jac", optional
        The typical size of each variable, which shapes the trust region. With ``"jac"`` it comes
        from the lengths of the Jacobian's columns, which is the default for a matrix.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"} or callable, default "linear"
        ρ. A function takes the m squared residuals, and returns ρ, ρ′ and ρ″ with shape (3, m).
    f_scale : float, default 1.0
        The size of a residual from which a robust loss takes it for an outlier.
    diff_step : array_like, optional
        The step of a difference, as a share of each variable.
    tr_solver : {"exact", "lsmr"}, optional
        Accepted for SciPy's sake. It changes nothing.
    tr_options : dict, optional
        Accepted for SciPy's sake. It changes nothing.
    jac_sparsity : array_like or sparse matrix, optional
        Where the Jacobian may be nonzero. Differences then take few evaluations, and J is sparse.
    max_nfev : int, optional
        The most evaluations, without those for differences. The default is 100 for each variable,
        and at least 1000.
    verbose : {0, 1, 2}, default 0
        With 1 it prints the outcome, and with 2 each iteration too.
    args : tuple, optional
        Further arguments for `fun` and `jac`.
    kwargs : dict, optional
        Further keyword arguments for `fun` and `jac`.
    callback : callable, optional
        Called after each iteration with x, or with an ``OptimizeResult`` if its one parameter is
        named ``intermediate_result``. It may raise ``StopIteration`` to end the fit.
    workers : callable or int, optional
        A function like ``map``, or a number of processes, for the evaluations of differences.
    metric : array_like or operator, optional
        M in the region sᵀMs ≤ radius², in place of `x_scale`. A vector is M's diagonal.
    preconditioner : str, Preconditioner or None, default "auto"
        For JᵀJ + μM, as in `least_squares`.
    backend : str, optional
        Where the linear fits run, as in `solve`.
    memory : float, optional
        The bytes of work space for each linear fit.
    progress : bool, default False
        Whether to show the iterations on standard error.
    comm : None
        MPI is not supported, and a communicator is refused.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With ``x``, ``cost``, ``fun``, ``jac``, ``grad``, ``optimality``, ``active_mask``,
        ``nfev``, ``njev``, ``status``, ``message`` and ``success``, as in SciPy. Status −3 is new:
        no step lowers the cost, yet x is not stationary. The method ``covariance()`` gives the
        parameters' covariance s²(JᵀJ)⁻¹, as ``curve_fit`` does.

    Raises
    ------
    ValueError
        If an argument is out of range, `x0` is outside the bounds, the residuals or the Jacobian
        are not finite at `x0`, or the Jacobian has the wrong shape or a wrong adjoint.
    TypeError
        If `x0` or the residuals are not real arrays of one library.

    See Also
    --------
    least_squares : Linear least squares.
    minimize : A general function, with a certificate of its curvature.

    References
    ----------
    .. [1] J. J. Moré, "The Levenberg-Marquardt algorithm: implementation and theory", Lecture
       Notes in Mathematics 630, Springer, 1978.

    Examples
    --------
    >>> import numpy as np
    >>> from lstrs_gpu import nonlinear_least_squares
    >>> t = np.linspace(0, 1, 20)
    >>> data = 2 * np.exp(-3 * t) + 0.01 * np.cos(40 * t)
    >>> fit = nonlinear_least_squares(lambda p: p[0] * np.exp(-p[1] * t) - data, [1.0, 1.0])
    >>> fit.success, fit.x.round(1).tolist()
    (True, [2.0, 3.0])
    >>> np.sqrt(np.diag(fit.covariance())).round(2).tolist()
    [0.01, 0.01]
    """
    if comm is not None or distributed.is_pylops_array(x0):
        raise ValueError("nonlinear_least_squares does not run under MPI: use minimize with comm")
    _check_choices(fun, jac, method, tr_solver, verbose, progress)
    rho, notify = loss_of(loss, f_scale), checked_callback(callback)
    tolerances = _tolerances(ftol, xtol, gtol)
    fun = Bound(fun, tuple(args), kwargs or {})
    source = Bound(jac, fun.args, fun.kwargs) if callable(jac) else jac
    options = {"preconditioner": preconditioner, "backend": backend, "memory": memory}
    with ExitStack() as stack:
        variables, box, residuals = _start(x0, fun, bounds, stack.enter_context(_mapper(workers)))
        stack.enter_context(variables.space.activated())
        sizes, scales = _sizes(x_scale, metric, preconditioner, variables)
        norm = Norm(variables, None if sizes is None else 1 / sizes, metric)
        shares = None if diff_step is None else _positive("diff_step", diff_step, variables)
        jacobians = Jacobians(
            residuals, source, box, sizes=sizes, shares=shares, sparsity=jac_sparsity
        )
        chosen = Options(*tolerances, _evaluations(max_nfev, variables.space.n), scales)
        fits = Fits(variables.space, norm, options)
        model = GaussNewton(residuals, jacobians, rho, fits, box, chosen)
        end = _run(model, notify, stack.enter_context(progress_display(progress)), verbose)
        result = _result(model, jacobians, box, end)
    if verbose:
        print(
            f"{result.message} The cost went from {model.first_cost:.4e} to {result.cost:.4e} in "
            f"{result.nfev} evaluations, and the optimality is {result.optimality:.2e}."
        )
    return result


def _check_choices(
    fun: Any, jac: Any, method: Any, tr_solver: Any, verbose: Any, progress: Any
) -> None:
    if not callable(fun):
        raise TypeError("fun must be callable")
    if not (jac is None or callable(jac) or is_scheme(jac)):
        raise ValueError(f"jac must be a function, None or one of {', '.join(SCHEMES)}")
    for name, value, choices in (
        ("method", method, ("trf", "dogbox", "lm")),
        ("tr_solver", tr_solver, (None, "exact", "lsmr")),
        ("verbose", verbose, (0, 1, 2)),
        ("progress", progress, (False, True)),
    ):
        if value not in choices:
            raise ValueError(f"{name} must be one of {choices}, not {value!r}")


def _tolerances(ftol: Any, xtol: Any, gtol: Any) -> tuple[float, float, float]:
    found = []
    for name, value in (("ftol", ftol), ("xtol", xtol), ("gtol", gtol)):
        found.append(number := 0.0 if value is None else arrays.real_number(name, value))
        if not number >= 0:
            raise ValueError(f"{name} must not be negative, but it is {value}")
        if value is not None and number < _EPS:
            warnings.warn(
                f"{name} is below the machine's precision, so it ends no fit", stacklevel=3
            )
    if max(found) < _EPS:
        raise ValueError(f"one of ftol, xtol and gtol must be at least {_EPS:.2e}")
    return found[0], found[1], found[2]


def _evaluations(max_nfev: Any, n: int) -> float:
    if max_nfev is None:
        return max(100 * n, 1000)
    return math.inf if max_nfev == math.inf else arrays.positive_number("max_nfev", max_nfev)


def _variables(x0: Any, fun: Bound, bounds: Any) -> Variables:
    try:
        return Variables.for_function(x0, ALONE, fun, lambda v: start_within(bounds, v, False))
    except TypeError as error:
        if "is complex" not in str(error):
            raise
        # SciPy raises this kind of error.
        raise ValueError(f"{error}: split it into its real and imaginary parts") from None


def _start(
    x0: Any, fun: Bound, bounds: Any, mapper: Any
) -> tuple[Variables, Box | None, Residuals]:
    variables = _variables(x0, fun, bounds)
    with variables.space.activated():
        if (box := box_of(bounds, variables, as_pairs=False)) is not None:
            _enter(box, variables)
        residuals = Residuals(fun, variables, variables.start, mapper)
    # SciPy always works in float64, and a function that answers in float64 deserves that.
    if variables.is_plain and variables.space.itemsize == 4 and residuals.kind == "float64":
        return _start(x0.astype(np.float64), fun, bounds, mapper)
    return variables, box, residuals


def _enter(box: Box, variables: Variables) -> None:
    """In float32 the bounds are rounded inward, which may leave a start just outside them."""
    space, start = variables.space, variables.start
    variables.start = inside = box.project(start)
    slack = 2 * space.eps * space.xp.abs(start) if space.itemsize == 4 else 0.0
    if count := box.count(box.mask(space.xp.abs(inside - start) > slack)):
        raise ValueError(f"x0 is outside the bounds, in {count} of its {space.n} variables")


def _sizes(
    x_scale: Any, metric: Any, preconditioner: Any, variables: Variables
) -> tuple[Array | None, bool | None]:
    """The typical sizes that the user gives, and whether the Jacobian's columns set them."""
    if x_scale is None:
        # The user's preconditioner is made for JᵀJ + μI, and not for a norm of our choosing.
        is_own = isinstance(preconditioner, Preconditioner)
        return None, False if metric is not None or is_own else None
    if metric is not None:
        raise ValueError("metric excludes x_scale: give one of them")
    if isinstance(x_scale, str) and x_scale == "jac":
        return None, True
    return _positive("x_scale", x_scale, variables), False


def _positive(name: str, given: Any, variables: Variables) -> Array:
    """A positive number for each variable, from one number, an array or a nest like x0."""
    space, fault = (
        variables.space,
        f"{name} must hold positive numbers, one or one for each variable",
    )
    try:
        if variables.is_like_x0(given):
            vector = variables.spread(name, given)
        else:
            vector = arrays.flat(space, arrays.real_array(name, given))
    except TypeError:
        raise ValueError(fault) from None
    is_sized = vector.shape[0] in (1, space.n)
    if not (
        is_sized and 0 < arrays.smallest_entry(vector) <= arrays.largest_entry(vector) < math.inf
    ):
        raise ValueError(fault)
    return space.zeros() + vector


@contextmanager
def _mapper(workers: Any) -> Iterator[Any]:
    if workers is None or workers == 1 or callable(workers):
        yield workers if callable(workers) else map
    elif isinstance(workers, numbers.Integral) and (workers == -1 or int(workers) > 1):
        with multiprocessing.Pool(None if workers == -1 else int(workers)) as pool:
            yield pool.map
    else:
        raise ValueError("workers must be a function like map, a number of processes, or -1")


def _run(model: GaussNewton, notify: Notify | None, display: Display, verbose: int) -> End:
    region, variables, range_ = model.region, model.residuals.variables, model.range
    # As in SciPy, an iteration lasts until a step has been accepted.
    last, count = model.point, 0

    def show() -> None:
        point, nfev = model.point, model.residuals.nfev
        display.iteration(count, point.value, point.gradient_norm, region.radius)
        if verbose == 2:
            print(f"{count:9} {nfev:12} {point.value:14.6e} {model.optimality:12.2e}")

    def observe() -> bool:
        nonlocal last, count
        if model.point is last:
            return False
        last, count = model.point, count + 1
        show()
        return notify is not None and notify(
            x=variables.for_user(last.x),
            fun=range_.for_user(range_.copy(model.residual)),
            cost=last.value,
            nit=count,
            nfev=model.residuals.nfev,
        )

    if verbose == 2:
        print(f"{'Iteration':9} {'Evaluations':>12} {'Cost':>14} {'Optimality':>12}")
    show()
    end = region.run(model, observe)
    return end if isinstance(end, End) else End.STOPPED


def _result(model: GaussNewton, jacobians: Jacobians, box: Box | None, end: End) -> FitResult:
    variables, point, (status, message) = model.residuals.variables, model.point, end.value
    space, jacobian = variables.space, model.reported_jacobian().given
    sides, fixed = space.zeros(), None
    if box is not None:
        sides = box.mask(point.x >= box.upper) - box.mask(point.x <= box.lower)
        if box.count(box.mask(box.lower == box.upper)):
            fixed = libraries.to_host(box.lower == box.upper)
    sides = space.for_user(sides)
    xp, residual = libraries.namespace_of(sides), model.range.for_user(model.residual)
    # CuPy has only the method, and JAX may have no 64-bit integers.
    is_numpy_like = variables.library in ("numpy", "cupy")
    sides = sides.astype(int) if is_numpy_like else xp.astype(sides, xp.int32)
    return FitResult(
        message=f"{message} {jacobians.note}".strip(),
        success=status > 0,
        status=status,
        x=variables.for_user(point.x),
        cost=point.value,
        fun=residual,
        jac=libraries.move_like(jacobian, residual) if libraries.is_array(jacobian) else jacobian,
        grad=variables.for_user(point.gradient, as_derivative=True),
        optimality=model.optimality,
        active_mask=variables.shaped(sides, as_derivative=True),
        nfev=model.residuals.nfev,
        njev=jacobians.njev,
        precision=jacobians.precision,
        fixed=fixed,
    )
