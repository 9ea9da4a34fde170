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

    The options are those of ``solve``. The basis, the preconditioner and the probe are
    kept, so a smaller radius costs one product, and a larger one only the steps that it adds.
    Each ``Result`` counts the products of its own call. A must not change meanwhile, and
    one ``Subproblem`` serves one thread at a time.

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
        """Solve for one radius, with the same guarantee as ``solve``."""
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
    """Minimise ½xᵀAx + gᵀx subject to ‖x‖ ≤ radius. Success means the global minimum.

    Parameters
    ----------
    A
        Real and symmetric: an array, a sparse matrix, a ``Stencil``, an object with ``shape``
        and ``matvec`` or ``@``, or a function ``v -> A v``.
    g
        Flat, or shaped like the stencil's grid. x gets its shape, float type and library.
    rtol
        The residual allowed, relative to ‖g‖: 1e-8 by default, or 1e-4 in float32.
    eigensolver
        ``"auto"`` or ``"lanczos"``; ``"irlm"``, ``"eigsh"``, ``"dense"``; or an object.
    backend
        ``"numpy"``, ``"cupy"`` or ``"auto"``. By default the configuration, or else the data.
    lower_bound
        A known lower bound on A's eigenvalues, which can spare the probe.
    certify
        ``False`` skips the proof that x is global, and may miss the hard case.
    scaling
        C in ‖Cx‖ ≤ radius: a vector, a matrix or operator with full column rank, or an object
        that solves with C and Cᵀ.
    equality
        Require ‖x‖ = radius. The multiplier may then be negative.
    max_matvecs, memory
        Limits on the products, and on the bytes of work space.
    seed
        For the probe's random vector.
    callback
        Receives each ``Progress`` record. Raising ``StopIteration`` ends the solve.
    comm
        An mpi4py communicator; g and x are then this rank's slices.
    preconditioner
        ``"auto"``, ``None``, ``"jacobi"``, ``"multigrid"``, ``"cholesky"``, or a
        ``Preconditioner``. It changes the cost, never the norm or the answer.
    metric
        M in xᴴMx ≤ radius²: positive definite, and anything that A may be.
    progress
        Show how the solve is going, on standard error or in a notebook.
    bounds
        Refused: no certificate exists for an indefinite A in a box.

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
