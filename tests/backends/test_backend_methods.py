"""What every backend must compute alike, judged by NumPy and SciPy."""

import numpy as np
import pytest
import scipy.sparse

from lstrs_gpu._backends.host import HostBackend
from lstrs_gpu._backends.libraries import to_host
from lstrs_gpu._backends.placement import make_backend
from lstrs_gpu._backends.vectors import workspace
from tests.support import problems
from tests.support.cupy_standin import counts


@pytest.fixture(params=["numpy", "cupy"])
def backend(request):
    if request.param == "numpy":
        return HostBackend
    request.getfixturevalue("cupy")
    return lambda precision, n: make_backend("cupy", None, precision, n)


@pytest.mark.parametrize("n", [1, 37, 9000])
def test_the_diagonal_and_row_sums_of_a_sparse_matrix(backend, n):
    space = backend(np.float64, n)
    for A in (problems.ragged_matrix(n), scipy.sparse.csr_array((n, n))):
        matrix = space.surveyed(A)[0]
        counts.clear()
        diagonal, sums = space.csr_diagonal(matrix), space.csr_row_sums(matrix)
        assert counts["largest_download"] < 10
        assert np.array_equal(to_host(diagonal), A.diagonal())
        assert np.allclose(to_host(sums), abs(A).sum(axis=1), rtol=1e-13, atol=0)


def test_the_diagonal_and_row_sums_of_a_dense_matrix(backend):
    space, A = backend(np.float64, 300), np.random.default_rng(0).standard_normal((300, 300))
    assert np.array_equal(to_host(space.dense_diagonal(space.adopt(A))), A.diagonal())
    assert np.allclose(to_host(space.dense_row_sums(space.adopt(A))), abs(A).sum(axis=1))


def test_the_host_has_its_own_budget_beside_a_device(backend, monkeypatch):
    monkeypatch.setattr(workspace, "free_host_memory", lambda: 2e9)
    space = backend(np.float64, 1000)
    budget = workspace.Workspace(space, 20 * space.vector_bytes)
    assert budget.bytes_beside(12, 1e12) == 8 * space.vector_bytes
    assert budget.host_bytes_beside(12, 1e12) == (8 * space.vector_bytes if space.on_host else 1e9)
