"""Regularised least squares."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, Unpack

from .._backends.system.ranks import Ranks
from .._driver.l_curve import extended_curve, traced_curve
from .._driver.solver import Solver
from .._krylov.eigensolvers import choose_eigensolver
from .._operators import arrays, distributed
from .._trs import diagnosis
from .._trs.box.bounds import LowerAndUpper, sides_of
from .._trs.fit.cross_validation import CrossValidation, is_too_close
from .._trs.fit.prepare import prepare_fit
from .._trs.fit.problem import FitProblem
from .._trs.fit.result import LCurve, LeastSquaresResult
from .._trs.problem import Problem
from .._trs.settings import Options, Settings
from .._trs.targets import Discrepancy, Multiplier, Radius, Target
from .._types import ArrayLike, MatrixLike, Real
from .solve import radius_target

__all__ = ["LCurve", "LeastSquaresResult", "least_squares"]


def least_squares(
    K: MatrixLike,
    b: ArrayLike,
    radius: Real | None = None,
    *,
    noise: Real | Literal["auto"] | None = None,
    multiplier: Real | None = None,
    sigma: Real | ArrayLike | None = None,
    start: ArrayLike | None = None,
    x0: ArrayLike | None = None,
    bounds: LowerAndUpper | None = None,
    **options: Unpack[Options],
) -> LeastSquaresResult:
    """Fit Kx to b with regularisation, from products with K and its adjoint.

    x minimises ‖Kx − b‖² + μ‖x‖², and success means the global minimum. One of ``radius``,
    ``noise`` and ``multiplier`` settles μ. With ``scaling=L`` read ‖Lx‖ for ‖x‖, and with a prior
    read x − x0 for x.

    Parameters
    ----------
    K : array, sparse matrix, Stencil or operator
        Real or complex. An operator has ``shape``, ``matvec`` and ``rmatvec``.
    b : array_like
        The data: flat, or shaped like an image. x gets its float type, library and device. If b
        is an image, x takes the shape of ``x0`` or ``start``, or of b if K is square.
    radius : float, optional
        Minimise ‖Kx − b‖ subject to ‖x‖ ≤ radius. ``inf`` gives plain least squares.
    noise : float or "auto", optional
        The norm of the error in b: find the smallest x with ‖Kx − b‖ ≤ noise. With ``"auto"``, μ is
        chosen from the data by robust generalised cross-validation.
    multiplier : float, optional
        μ itself, which must be at least 0.
    sigma : float or array_like, optional
        The standard deviation of b's entries: a number, or shaped like b. Each row is divided by
        it, so the misfit and ``noise`` are in units of it.
    start : array_like, optional
        A guess at x. It may save products where there are bounds, a metric or a named
        preconditioner, and it never changes the problem.
    x0 : array_like, optional
        The prior, towards which x is drawn. The default is 0.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Each side is None, a number, or shaped like x. Alone, they give plain bounded least squares.
    scaling : array, matrix, operator or factorisation, optional
        L, for the norm ‖Lx‖. It may be rectangular or singular. A vector stands for a diagonal L.
    metric : array, sparse matrix, Stencil, operator or callable, optional
        A semidefinite M, for the norm √(xᴴMx). It excludes ``scaling``.
    rtol : float, optional
        The gradient allowed, relative to ‖Kᴴb‖. The default is 1e-8, or 1e-4 in float32.
    preconditioner : str, Preconditioner or None, default "auto"
        For KᴴK + μM: ``"auto"``, None, ``"jacobi"``, ``"multigrid"``, ``"cholesky"``, or your own.
    backend : {"numpy", "cupy", "auto"}, optional
        Where the fit runs. By default the configuration decides, or else the place of the data.
    max_matvecs : int, optional
        A limit on all products with K and its adjoint. The default is 200,000 + 100n.
    memory : float, optional
        A limit on the work space, in bytes. The default is half of what is free on the device.
    seed : int, default 0
        For the random vectors, those of ``noise="auto"`` too. The same seed gives the same bits.
    callback : callable, optional
        Receives each `Progress` record. It may raise ``StopIteration`` to end the fit.
    progress : bool, default False
        Show how the fit is going, on standard error or in a notebook.
    comm : mpi4py communicator, optional
        Splits the vectors over its ranks. A matrix K then holds this rank's rows, and b, x and the
        arrays that are shaped like them are this rank's slices.
    equality : bool, default False
        Require ‖x‖ = radius. It needs a finite radius, and no bounds.
    eigensolver : str, IRLM, Eigsh or callable, default "auto"
        As in `solve`. Any but ``"auto"`` and ``"lanczos"`` needs a finite radius, and no bounds.
    certify : bool, default True
        As in `solve`. It matters only with ``equality``, since any other fit is convex.
    lower_bound : float, optional
        A known lower bound on the eigenvalues of KᴴK. It too matters only with ``equality``.

    Returns
    -------
    LeastSquaresResult
        x, the misfit, the multiplier, the noise, and the evidence for them.

    Raises
    ------
    ValueError, TypeError
        If an argument is malformed or not finite, an operator's adjoint is wrong, or two options
        exclude each other.
    BackendError
        If a backend was asked for by name, and cannot run.

    Warns
    -----
    RuntimeWarning
        If x is very sensitive to ``noise``, if ``noise="auto"`` finds no clear minimum, or if
        rounding may have spoiled a success.

    See Also
    --------
    plot_l_curve : The misfit against the norm, for other multipliers.

    References
    ----------
    M. A. Lukas, "Robust generalized cross-validation for choosing the regularization parameter",
    Inverse Problems 22, 2006.

    Examples
    --------
    >>> import numpy as np
    >>> from lstrs_gpu import least_squares
    >>> t = np.linspace(0, 1, 200)
    >>> K, truth = np.exp(-200 * (t[:, None] - t) ** 2), np.sin(np.pi * t)
    >>> errors = 0.1 * np.random.default_rng(0).standard_normal(200)
    >>> result = least_squares(K, K @ truth + errors, noise="auto")
    >>> result.success, round(result.noise / float(np.linalg.norm(errors)), 1)
    (True, 1.0)
    >>> least_squares(np.eye(2), [1.0, -1.0], bounds=(0, None)).x.round(6).tolist()
    [1.0, 0.0]
    """
    ranks = distributed.ranks_of(options.get("comm"), b)
    with ranks.together():
        settings = Settings.from_options(options)
        missing = tuple(
            one is None for one in (radius, noise, multiplier, sigma, start, x0, bounds)
        )
        distributed.require_agreement(ranks, "which arguments are given", missing)
        target = _target(radius, noise, multiplier, bounds is not None, settings, ranks)
        sides = None if bounds is None else sides_of(bounds)
        pose = partial(prepare_fit, K, b, x0, sides, sigma=sigma, start=start)
        solver = Solver(pose, settings, ranks, reused=False)
        if target.multiplier == 0:
            target = _plain_target(solver.problem)
        result, problem = solver.solve(target), solver.problem
    assert isinstance(result, LeastSquaresResult) and isinstance(problem, FitProblem)
    result = _with_noise(result, problem, target)
    has_curve = problem.bounds is None and problem.first_entry
    trace = partial(traced_curve, problem, solver.driver.first_builder, result.multiplier)
    names = _axis_names(settings, sigma is not None, x0 is not None)
    again = _pose_again(K, b, x0, sigma, settings, ranks)
    extend = partial(extended_curve, again, result.matvecs)
    return replace(result, _trace=trace if has_curve else None, _extend=extend, _axis_names=names)


def _pose_again(
    K: Any, b: Any, x0: Any, sigma: Any, settings: Settings, ranks: Ranks
) -> Callable[[], FitProblem | None]:
    """For the plot. A list of results must not keep every K alive, nor one rank wait for others."""
    try:
        held = weakref.ref(K)
    except TypeError:
        return lambda: None
    quiet = replace(
        settings, callback=None, max_matvecs=None, preconditioner=None, eigensolver="auto"
    )

    def pose() -> FitProblem | None:
        if ranks.count > 1 or (matrix := held()) is None:
            return None
        return prepare_fit(matrix, b, x0, None, quiet, ranks, sigma=sigma)

    return pose


def _axis_names(settings: Settings, has_sigma: bool, has_prior: bool) -> tuple[str, str]:
    misfit, x = "‖(Kx − b)/σ‖" if has_sigma else "‖Kx − b‖", "(x − x0)" if has_prior else "x"
    if settings.metric is not None:
        return misfit, f"√({x}ᵀM{x})"
    return misfit, f"‖{x.strip('()')}‖" if settings.scaling is None else f"‖L{x}‖"


def _with_noise(
    result: LeastSquaresResult, problem: FitProblem, target: Target
) -> LeastSquaresResult:
    """With the noise that was given or estimated, and a warning if x hangs on it."""
    noise, doubt = target.noise, ""
    if isinstance(target, CrossValidation):
        noise = target.estimated_noise
        if target.doubt:
            doubt = (
                f"noise='auto' found no clear minimum. {target.doubt} Give noise or multiplier, "
                "or look at the L-curve."
            )
    elif noise is not None and is_too_close(result, problem):
        doubt = (
            "x is very sensitive to noise: if that is slightly too small, x is mostly amplified "
            "errors. For m errors of deviation σ, give noise = σ·√(m + 3√(2m)), or use "
            "noise='auto'."
        )
    if not (doubt and result.success):
        return replace(result, noise=noise)
    diagnosis.warn(doubt)
    return replace(result, noise=noise, message=f"{result.message} {doubt}")


def _target(
    radius: Any, noise: Any, multiplier: Any, has_bounds: bool, settings: Settings, ranks: Ranks
) -> Target:
    """What the arguments ask for. Plain least squares is a multiplier of 0."""
    count = sum(one is not None for one in (radius, noise, multiplier))
    if count > 1 or not (count or has_bounds):
        raise ValueError(
            "give either radius or noise or multiplier. noise='auto' regularises by itself, and "
            "radius=inf not at all"
        )
    if radius is not None and arrays.real_number("radius", radius) != math.inf:
        return radius_target(radius, settings, ranks)
    if isinstance(noise, str):
        if noise != "auto":
            raise ValueError(f"noise must be a positive number or 'auto', not {noise!r}")
        name, size = "noise", -1.0
        target: Target = CrossValidation()
    elif noise is not None:
        name, size = "noise", arrays.positive_number("noise", noise)
        target = Discrepancy(size)
    elif multiplier is not None:
        name, size = "multiplier", arrays.real_number("multiplier", multiplier)
        if not 0 <= size < math.inf:
            raise ValueError(f"multiplier must be finite and at least 0, not {size}")
        target = Multiplier(size)
    else:
        name, size, target = "radius", math.inf, Multiplier(0.0)
    distributed.require_agreement(ranks, name, size)
    if settings.equality or choose_eigensolver(settings.eigensolver) is not None:
        what = "a fit with no radius" if name == "radius" else name
        raise ValueError(f"{what} goes with neither equality nor another eigensolver")
    return target


def _plain_target(problem: Problem) -> Target:
    """The least misfit of all. A multiplier of 0 would be verified only in x's own ball."""
    assert isinstance(problem, FitProblem)
    if problem.bounds is not None:
        return Multiplier(0.0)
    return Radius(problem.unreachable_radius * math.sqrt(problem.metric_unit))
