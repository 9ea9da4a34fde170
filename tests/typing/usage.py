"""A typed program, which ``.ci/run`` checks with ``mypy --warn-unused-ignores``.

Each ``type: ignore`` marks a mistake that mypy must find: if it did not, the check would fail.
"""

import numpy as np
from numpy.typing import NDArray

from lstrs_gpu import IRLM, Preconditioner, Progress, Stencil, Subproblem, least_squares, solve

Vector = NDArray[np.float64]


class Doubling:
    shape = (4, 4)

    def matvec(self, v: Vector) -> Vector:
        return 2 * v

    rmatvec = matvec


def report(record: Progress) -> None:
    print(record.residual)


def right_calls(g: Vector) -> float:
    A = Stencil.laplacian(4)
    solve(A, g, 1, preconditioner="multigrid", metric=A, callback=report)
    solve([[1.0, 0.0], [0.0, 1.0]], [1, 2], np.float32(1), scaling=[1.0, 2.0])
    solve(lambda v: 2 * v, g, 1.0, preconditioner=Preconditioner(np.eye(4), definite=True))
    solve(Doubling(), g, 1.0, eigensolver=IRLM(basis_size=4), preconditioner=None)
    result = Subproblem(np.eye(4), g, rtol=1e-6, equality=True, progress=True).solve(2.0)
    fit = least_squares(Doubling(), g, noise=0.1, x0=g, scaling=A, max_matvecs=100)
    return result.objective + fit.misfit


def mistakes(g: Vector) -> None:
    solve(np.eye(4), g, 1.0, rtoll=1e-6)  # type: ignore[call-arg]
    Subproblem(np.eye(4), g, max_matvec=10)  # type: ignore[call-arg]
    least_squares(np.eye(4), g, 1.0, precondtioner=None)  # type: ignore[call-arg]
    Subproblem(np.eye(4), g, certify="yes")  # type: ignore[arg-type]
    solve(np.eye(4), g, "large")  # type: ignore[arg-type]
    solve(None, g, 1.0)  # type: ignore[arg-type]
