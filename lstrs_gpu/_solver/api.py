"""``solve`` and ``Subproblem``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .._eigen.eigensolvers import choose_eigensolver
from .._operators import arrays, distributed
from .._result import Progress, Result
from .plan import Plan
from .problem import prepare
from .run import Run
from .settings import Settings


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

    _reused = True

    def __init__(self, A: Any, g: Any, **options: Any) -> None:
        self._ranks = distributed.ranks_of(options.get("comm"), g)
        with self._ranks.together():
            settings = Settings.from_options(options)
            eigensolver = choose_eigensolver(settings.eigensolver)
            self._problem = prepare(A, g, settings, self._ranks)
            with self._problem.space.activated():
                self._plan = Plan(self._problem, eigensolver, self._reused)

    def solve(self, radius: float) -> Result:
        """Solve for one radius, with the same promise as ``solve``."""
        problem = self._problem
        with self._ranks.together(), problem.space.activated():
            radius = arrays.positive_number("radius", radius)
            distributed.require_agreement(self._ranks, "radius", radius)
            return self._plan.solve(Run(problem, radius, problem.operator.products))


class _SingleUse(Subproblem):
    _reused = False


def solve(
    A: Any,
    g: Any,
    radius: float,
    *,
    rtol: float | None = None,
    eigensolver: Any = "auto",
    backend: str | None = None,
    lower_bound: float | None = None,
    certify: bool = True,
    scaling: Any = None,
    equality: bool = False,
    max_matvecs: int | None = None,
    memory: float | None = None,
    seed: int = 0,
    callback: Callable[[Progress], Any] | None = None,
    comm: Any = None,
    preconditioner: Any = "auto",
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
        C in ‖Cx‖ ≤ radius: a vector, a matrix, or an object that solves with C and Cᵀ.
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

    Examples
    --------
    >>> import numpy as np
    >>> from lstrs_gpu import solve
    >>> result = solve(np.diag([-2.0, 1.0]), [0.0, 1.0], radius=1.0)
    >>> result.status.value, round(result.objective, 6)
    ('hard_case', -1.166667)
    """
    return _SingleUse(
        A,
        g,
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
    ).solve(radius)
