"""Run under mpiexec: fits and minimisations within bounds, against the same on one process."""

import numpy as np
import pytest
import scipy.sparse
from mpi4py import MPI
from scipy.optimize import Bounds

from lstrs_gpu import Status, Stencil, least_squares, minimize

COMM, GRID, N = MPI.COMM_WORLD, (6, 4), 24
OWN = slice(*(4 * (6 * rank // COMM.size) for rank in (COMM.rank, COMM.rank + 1)))
A = Stencil.laplacian(GRID, diagonal=0.5)
DENSE, B = A.tocsr().toarray(), np.random.default_rng(0).standard_normal(N)
UPPER = np.linspace(0.1, 0.5, N)


def whole(x):
    return np.concatenate(COMM.allgather(x))


def fits():
    L = np.eye(N) - np.eye(N, k=1)
    # The search stalls on the last K, and hands over to the direct route.
    graded = DENSE * np.geomspace(1, 1e-6, N)
    for K, rows, shared, sliced in [
        (A, A, {"radius": 0.5}, {}),
        (DENSE, DENSE[OWN], {"noise": 0.9 * np.linalg.norm(B)}, {"scaling": L}),
        (DENSE, scipy.sparse.csr_array(DENSE[OWN]), {"radius": 5.0}, {"x0": B}),
        (graded, graded[OWN], {"radius": 1e9}, {}),
    ]:
        upper = UPPER * (np.inf if K is graded else 1)
        alone = least_squares(K, B, bounds=(0, upper), **shared, **sliced)
        local = {name: value[OWN] for name, value in sliced.items()}
        result = least_squares(rows, B[OWN], bounds=(0, upper[OWN]), comm=COMM, **shared, **local)
        assert result.success and alone.success
        assert result.misfit == pytest.approx(alone.misfit, 1e-4)
        assert K is graded or np.allclose(whole(result.x), alone.x, atol=1e-6)
    result = least_squares(A, B[OWN], noise=0.1, bounds=(0, None), comm=COMM)
    assert result.status is Status.INFEASIBLE
    with pytest.raises(ValueError, match="above the upper"):
        least_squares(A, B[OWN], 1.0, bounds=(0, 1 - 2.0 * COMM.rank), comm=COMM)


def minimisations():
    def value(x):
        return x @ (DENSE @ x / 2 - B)

    alone = minimize(value, B, jac=lambda x: DENSE @ x - B, bounds=Bounds(0, UPPER), gtol=1e-8)
    for H in (A, DENSE[OWN], scipy.sparse.csr_array(DENSE[OWN]), None):
        result = minimize(
            lambda x: value(whole(x)),
            B[OWN],
            jac=lambda x: (DENSE @ whole(x) - B)[OWN],
            hess=None if H is None else lambda x, H=H: H,
            bounds=Bounds(0, UPPER[OWN]),
            gtol=1e-7,
            comm=COMM,
        )
        assert result.success
        assert np.allclose(whole(result.x), alone.x, atol=1e-6)


if __name__ == "__main__":
    fits()
    minimisations()
    print("finished")
