"""Run under mpiexec: metrics and row sums on slices, against the whole dense matrix."""

import numpy as np
import pylops
import pylops_mpi
import scipy.sparse
from mpi4py import MPI

from lstrs_gpu import Stencil
from lstrs_gpu._backends.host import HostBackend
from lstrs_gpu._operators import complex_data, distributed
from lstrs_gpu._operators.metric import bind_metric, bind_metric_factor, is_metric_factor
from lstrs_gpu._operators.scaling import make_scaling, scaled_operator

GRID, N = (6, 4), 24


def main():
    ranks, rng = distributed.ranks_of(MPI.COMM_WORLD), np.random.default_rng(0)
    own = slice(ranks.rank * N // ranks.count, (ranks.rank + 1) * N // ranks.count)
    n = own.stop - own.start
    L, v = rng.standard_normal((31, N)), rng.standard_normal((N, 2)) @ [1, 1j]
    rows, M = np.array_split(L, ranks.count)[ranks.rank], L.T @ L
    stencil = Stencil.diffusion(GRID, 2.0, diagonal=0.5, boundary="neumann")
    S, G = stencil.tocsr().toarray(), pylops.Gradient(GRID).todense()
    blocks = pylops_mpi.MPIBlockDiag([pylops.Diagonal(np.arange(1.0, N + 1)[own])])
    cases = [
        (bind_metric, M[own], M),
        (bind_metric, stencil, S),
        (bind_metric, blocks, np.diag(np.arange(1.0, N + 1))),
        (bind_metric_factor, rows, M),
        (bind_metric_factor, scipy.sparse.csr_array(rows), M),
        (bind_metric_factor, stencil, S @ S),
        (bind_metric_factor, pylops_mpi.MPIGradient(GRID), G.T @ G),
    ]
    space, pairs = HostBackend(np.float64, n, ranks), HostBackend(np.float64, 2 * n, ranks)
    for bind, given, matrix in cases:
        assert is_metric_factor(given, space, (n,))
        product = bind(given, space, (n,), np.inf, 0).apply(v.real[own].copy())
        assert np.allclose(product, (matrix @ v.real)[own])
        paired = bind(complex_data.realified_metric(given, (n,)), pairs, (2 * n,), np.inf, 0)
        assert np.allclose(paired.apply(v[own].view(float)).view(complex), (matrix @ v)[own])
    c, varying = rng.uniform(1, 9, N), Stencil.diffusion(GRID, rng.uniform(1, 9, GRID))
    for given, matrix in ((M[own], M), (stencil, S), (varying, varying.tocsr().toarray())):
        operator = distributed.bind(given, (n,), space, np.inf)
        assert np.allclose(operator.row_sums(), np.abs(matrix).sum(axis=1)[own])
        assert 0 < operator.least_row_sum <= np.abs(matrix).sum(axis=1).min() * (1 + 1e-12)
        scaled = scaled_operator(operator, make_scaling(c[own], space, (n,)))
        assert np.allclose(scaled.row_sums(), (np.abs(matrix) @ (1 / c) / c)[own])
    print("finished")


if __name__ == "__main__":
    main()
