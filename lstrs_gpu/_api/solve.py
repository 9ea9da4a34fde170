"""``solve`` and ``Subproblem``."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Unpack

from .._backends.system.ranks import Ranks
from .._driver.solver import Solver
from .._operators import arrays, distributed
from .._result import Progress, Result
from .._trs.prepare import prepare, snapshot
from .._trs.settings import Options, Settings
from .._trs.targets import Radius, Sphere
from .._types import (
    ArrayLike,
    Communicator,
    EigensolverLike,
    OperatorLike,
    PreconditionerLike,
    Real,
    ScalingLike,
)


class Subproblem:
    """One A and g, solved for many radii in any order.

    It keeps the work of each solve. A smaller radius then costs one product, and a larger one only
    the steps that it adds. A must not change meanwhile. It serves one thread at a time.

    Parameters
    ----------
    A : array, sparse matrix, Stencil, operator or callable
        Symmetric or Hermitian, as in `solve`.
    g : array_like
        The linear term.
    bounds : None
        Anything else is refused, as in `solve`.
    **options
        Any other keyword of `solve`.

    Raises
    ------
    ValueError, TypeError, BackendError
        As `solve` does.

    Examples
    --------
    >>> import numpy as np
    >>> from lstrs_gpu import Stencil, Subproblem
    >>> problem = Subproblem(Stencil.laplacian(500, diagonal=-1.0), np.ones(500))
    >>> problem.solve(20.0).success, problem.solve(10.0).matvecs
    (True, 1)
    """

    def __init__(
        self, A: OperatorLike, g: ArrayLike, *, bounds: None = None, **options: Unpack[Options]
    ) -> None:
        self._ranks = distributed.ranks_of(options.get("comm"), g)
        with self._ranks.together():
            self._settings = Settings.from_options({**options, "bounds": bounds})
            self._solver = Solver(partial(prepare, A, g), self._settings, self._ranks, reused=True)
            if self._solver.pose is not None:
                self._solver.pose = partial(prepare, A, snapshot(g))

    def solve(self, radius: Real) -> Result:
        """Solve for one radius, with the same guarantee as `solve`.

        Parameters
        ----------
        radius : float
            The radius Δ of the trust region, which must be positive.

        Returns
        -------
        Result
            Its ``matvecs`` counts only the products of this call.
        """
        with self._ranks.together():
            return self._solver.solve(radius_target(radius, self._settings, self._ranks))


def radius_target(radius: Real, settings: Settings, ranks: Ranks) -> Radius:
    checked = arrays.positive_number("radius", radius)
    distributed.require_agreement(ranks, "radius", checked)
    return Sphere(checked) if settings.equality else Radius(checked)


def solve(
    A: OperatorLike,
    g: ArrayLike,
    radius: Real,
    *,
    rtol: Real | None = None,
    eigensolver: EigensolverLike = "auto",
    backend: str | None = None,
    lower_bound: Real | None = None,
    certify: bool = True,
    scaling: ScalingLike | None = None,
    equality: bool = False,
    max_matvecs: int | None = None,
    memory: Real | None = None,
    seed: int = 0,
    callback: Callable[[Progress], object] | None = None,
    comm: Communicator | None = None,
    preconditioner: PreconditionerLike | None = "auto",
    metric: OperatorLike | None = None,
    progress: bool = False,
    bounds: None = None,
) -> Result:
    """Minimise ½xᴴAx + Re(gᴴx) subject to ‖x‖ ≤ radius. Success means the global minimum.

    A may be indefinite, and only its products with vectors are needed.

    Parameters
    ----------
    A : array, sparse matrix, Stencil, operator or callable
        Symmetric, or Hermitian. An operator has ``shape``, and ``matvec`` or ``@``. A callable
        takes a flat vector v and returns A v.
    g : array_like
        Flat, or shaped like a stencil's grid. x gets its shape, float type, library and device.
    radius : float
        The radius Δ of the trust region, which must be positive.
    rtol : float, optional
        The residual allowed, relative to ‖g‖. The default is 1e-8, or 1e-4 in float32.
    eigensolver : str, IRLM, Eigsh or callable, default "auto"
        ``"auto"`` is ``"lanczos"``, or LAPACK for a small dense matrix. ``"irlm"``, ``"eigsh"``
        and ``"dense"`` run the method as it was published.
    backend : {"numpy", "cupy", "auto"}, optional
        Where the solve runs. By default the configuration decides, or else the place of the data.
    lower_bound : float, optional
        A known lower bound on A's eigenvalues. It can spare the products that would prove one.
    certify : bool, default True
        With False, x is not proved to be global, and may be only a stationary point.
    scaling : array, matrix, operator or factorisation, optional
        C, for the region ‖Cx‖ ≤ radius. A vector stands for a diagonal C.
    equality : bool, default False
        Require ‖x‖ = radius. The multiplier may then be negative.
    max_matvecs : int, optional
        A limit on all products with A. The default is 200,000 + 100n.
    memory : float, optional
        A limit on the work space, in bytes. The default is half of what is free on the device.
    seed : int, default 0
        For the random vector from which the proof starts. The same seed gives the same bits.
    callback : callable, optional
        Receives each `Progress` record. It may raise ``StopIteration`` to end the solve.
    comm : mpi4py communicator, optional
        Splits the vectors over its ranks. g and x are then this rank's slices.
    preconditioner : str, Preconditioner or None, default "auto"
        ``"auto"``, None, ``"jacobi"``, ``"multigrid"``, ``"cholesky"``, or your own. It changes the
        cost, and never the norm or the answer.
    metric : array, sparse matrix, Stencil, operator or callable, optional
        A positive definite M, for the region xᴴMx ≤ radius². A vector stands for a diagonal M.
    progress : bool, default False
        Show how the solve is going, on standard error or in a notebook.
    bounds : None
        Anything else is refused, since nothing could certify a minimum of an indefinite A in a box.

    Returns
    -------
    Result
        x, the multiplier, and the evidence for them. If ``success`` is false, ``message`` says what
        to do, and x is the best feasible point that was found.

    Raises
    ------
    ValueError, TypeError
        If an argument is malformed, not finite or not symmetric, or two options exclude each other.
    BackendError
        If a backend was asked for by name, and cannot run.

    Warns
    -----
    RuntimeWarning
        If rounding may have spoiled a success.

    See Also
    --------
    Subproblem : The same A and g, for many radii.
    least_squares : Regularised fits.

    References
    ----------
    M. Rojas, S. A. Santos and D. C. Sorensen, "A New Matrix-Free Algorithm for the Large-Scale
    Trust-Region Subproblem", report CRPC-TR99795, Rice University, 1999.

    Examples
    --------
    >>> import numpy as np
    >>> from lstrs_gpu import solve
    >>> result = solve(np.diag([-2.0, 1.0]), [0.0, 1.0], radius=1.0)
    >>> result.status.value, round(result.objective, 6)
    ('hard_case', -1.166667)
    """
    options = Options(
        rtol=rtol,
        eigensolver=eigensolver,
        backend=backend,
        lower_bound=lower_bound,
        certify=certify,
        scaling=scaling,
        equality=equality,
        max_matvecs=max_matvecs,
        memory=memory,
        seed=seed,
        callback=callback,
        comm=comm,
        preconditioner=preconditioner,
        metric=metric,
        progress=progress,
    )
    ranks = distributed.ranks_of(comm, g)
    with ranks.together():
        settings = Settings.from_options({**options, "bounds": bounds})
        solver = Solver(partial(prepare, A, g), settings, ranks, reused=False)
        return solver.solve(radius_target(radius, settings, ranks))
