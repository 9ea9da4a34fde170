"""``solve_classic``: Algorithm 4.1 as published."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

from .._backends.system.ranks import ALONE
from .._krylov.eigensolvers import choose_eigensolver
from .._lstrs.stopping import Rules
from .._methods.bordered import BorderedIteration
from .._operators import arrays
from .._projected.hot_start import hot_start as newton_start
from .._result import SUCCESS_MESSAGES, Halt, Progress, Result, Status
from .._trs import results
from .._trs.certificate.certifier import Certifier
from .._trs.prepare import prepare
from .._trs.run import Run
from .._trs.settings import Settings
from .._trs.targets import Radius
from .._types import ArrayLike, EigensolverLike, OperatorLike

_HOT_START_STEPS = 10
# In units of ‖A‖.
_WIDE_GAP = 8


def solve_classic(
    A: OperatorLike,
    g: ArrayLike,
    radius: float,
    *,
    eigensolver: EigensolverLike = "irlm",
    eps_radius: float = 1e-4,
    eps_hard: float = 1e-4,
    eps_nu: float = 1e-2,
    eps_alpha: float = 1e-8,
    eps_interior: float = 1e-8,
    delta_upper: float | None = None,
    alpha0: float | None = None,
    hot_start: bool = False,
    eps_residual: float = 1e-3,
    max_iterations: int = 100,
    max_matvecs: int | None = None,
    memory: float | None = None,
    backend: str | None = None,
    seed: int = 0,
    callback: Callable[[Progress], object] | None = None,
) -> Result:
    """Run the paper's Algorithm 4.1, with its own tolerances and stopping rules.

    It is for study and comparison. ``success`` means only that one of the four rules of §4.5 held,
    and ``status`` says which. Use `solve` for a certified answer.

    Parameters
    ----------
    A : array, sparse matrix, Stencil, operator or callable
        Symmetric or Hermitian, as in `solve`.
    g : array_like
        The linear term, which must not be zero.
    radius : float
        The paper's Δ.
    eigensolver : str, IRLM, Eigsh or callable, default "irlm"
        ``"irlm"``, ``"eigsh"``, ``"dense"``, or an object.
    eps_radius, eps_hard : float, default 1e-4
        The paper's ε_Δ for a boundary solution, and ε_HC for a quasi-optimal one.
    eps_nu : float, default 1e-2
        ε_ν, which decides when an eigenvector's first component is small.
    eps_alpha, eps_interior : float, default 1e-8
        ε_α for the width of the safeguarding interval, and ε_Int for an interior solution.
    delta_upper : float, optional
        An upper bound on A's lowest eigenvalue. By default a diagonal entry or a Rayleigh quotient.
    alpha0 : float, optional
        The first α.
    hot_start : bool, default False
        Take the first α from a few Lanczos steps, as in §4.4. It excludes ``alpha0``.
    eps_residual : float, default 1e-3
        The relative residual that inexact eigenpairs may cause. It stands for the paper's ε_Lan.
    max_iterations : int, default 100
        A limit on the values of α.
    max_matvecs, memory, backend, seed, callback
        As in `solve`.

    Returns
    -------
    Result
        ``residual`` is measured with a real product, and ``certificate`` is ``"none"``. ``history``
        has α, λ, ‖x‖ and the safeguarding interval of each iteration.

    Raises
    ------
    ValueError, TypeError
        If an argument is malformed, or g is zero.

    References
    ----------
    M. Rojas, S. A. Santos and D. C. Sorensen, "A New Matrix-Free Algorithm for the Large-Scale
    Trust-Region Subproblem", report CRPC-TR99795, Rice University, 1999.

    Examples
    --------
    >>> import numpy as np
    >>> from lstrs_gpu import Stencil, solve_classic
    >>> A = Stencil.laplacian((16, 16), diagonal=-5.0)
    >>> result = solve_classic(A, np.ones(256), 10.0, eigensolver="dense", eps_hard=1e-16)
    >>> result.status.value, result.certificate
    ('boundary', 'none')
    """
    radius = arrays.positive_number("radius", radius)
    solver = choose_eigensolver(eigensolver)
    if solver is None:
        raise ValueError("solve_classic's eigensolver is 'irlm', 'eigsh', 'dense' or an object")
    if not 0 <= arrays.real_number("eps_interior", eps_interior) <= 1:
        raise ValueError(f"eps_interior must lie between 0 and 1, not {eps_interior}")
    for name, value in (("delta_upper", delta_upper), ("alpha0", alpha0)):
        if value is not None:
            arrays.require_finite(name, arrays.real_number(name, value))
    if hot_start and alpha0 is not None:
        raise ValueError("give alpha0 or hot_start, not both")
    rules = Rules(
        eps_radius=arrays.fraction("eps_radius", eps_radius),
        eps_hard=arrays.fraction("eps_hard", eps_hard),
        large_norm=1 / arrays.fraction("eps_nu", eps_nu),
        eps_alpha=arrays.fraction("eps_alpha", eps_alpha),
        eps_interior=eps_interior,
        max_iterations=arrays.whole_number("max_iterations", max_iterations, 1),
        accuracy=arrays.fraction("eps_residual", eps_residual),
    )
    # rtol reaches only the conjugate gradients of an interior solution.
    settings = Settings(
        rtol=min(eps_radius, eps_residual),
        backend=backend,
        max_matvecs=max_matvecs,
        memory=memory,
        seed=seed,
        callback=callback,
    )
    problem = prepare(A, g, settings, ALONE)
    if not problem.g_norm:
        raise ValueError("g is zero, which the published method leaves out; use solve")
    problem.workspace.keep_no_basis()
    with problem.space.activated():
        run = Run(problem, Radius(radius))
        return _iterate(run, solver, rules, delta_upper, alpha0, hot_start)


def _iterate(
    run: Run, solver: Any, rules: Rules, delta_upper: float | None, alpha0: float | None, hot: bool
) -> Result:
    iteration, g_norm = None, run.problem.g_norm
    try:
        if delta_upper is None or run.operator.statistics is None:
            seen = Certifier(run.problem).rayleigh_quotient(run)
            delta_upper = seen if delta_upper is None else delta_upper
        # A power of two changes no digit, so these are still the paper's iterates.
        unit = math.ldexp(1.0, math.frexp(max(run.operator.norm_seen, g_norm))[1])
        iteration = BorderedIteration(run, solver, run.radius, unit)
        alpha0 = _hot_alpha(run) if hot else alpha0
        iteration.alpha = None if alpha0 is None else alpha0 / unit
        rules = dataclasses.replace(
            rules,
            large_norm=rules.large_norm * g_norm,
            eps_interior=rules.eps_interior / unit,
            resolution=run.space.eps,
            accuracy=rules.accuracy * g_norm / unit,
            wide_gap=_WIDE_GAP * run.operator.norm_seen / unit,
        )
        outcome, point = iteration.solve(rules, delta_upper)
        # Rule 1 leaves ‖x‖ within ε_Δ of the radius, on either side.
        longest = 1 + rules.eps_radius if outcome.rule is Status.BOUNDARY else 1.0
        point = point or iteration.point(outcome, outcome.rule, False, longest)
        if not math.isfinite(run.measure(point).residual):
            raise Halt(Status.NOT_FINITE)
    except Halt as halt:
        return results.failure(run, iteration.salvage() if iteration else None, halt)
    message = f"{SUCCESS_MESSAGES[outcome.rule]} solve_classic claims no certificate."
    return results.result(run, point, outcome.rule, message, "none", success=True)


def _hot_alpha(run: Run) -> float:
    """§4.4: α of the solution within a few Lanczos steps from g."""
    problem = run.problem
    basis = problem.new_basis(lambda: problem.space.copy(problem.g_direction))
    basis.extend(min(_HOT_START_STEPS, problem.space.size), run.spare_products)
    unit = run.unit
    point = newton_start(basis.matrix(unit), run.gamma / unit, 0.0, 0.0, 1e-8)
    phi = -problem.g_norm * run.radius * min(point.length, 1.0) * float(point.direction[0])
    return phi - point.multiplier * unit
