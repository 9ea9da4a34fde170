"""Small stencils and banded matrices, which NumPy's backend multiplies by diagonals."""

import numpy as np
import pytest
import scipy.sparse

from lstrs_gpu import Stencil
from lstrs_gpu._backends.backend import Backend
from lstrs_gpu._backends.host import HostBackend
from lstrs_gpu._backends.matrices import csr
from lstrs_gpu._operators.adapters import bind
from tests.support import problems
from tests.support.reference import assert_matches_reference


def on_host(A, precision=np.float64, room=np.inf):
    return bind(A, HostBackend(precision, A.shape[0]), room)


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("boundary", problems.BOUNDARIES)
@pytest.mark.parametrize("grid", [(2,), (33,), (2, 31), (13, 17), (4, 5, 7)], ids=str)
def test_stencils_and_their_matrices(grid, boundary, precision):
    field = np.random.default_rng(0).uniform(1, 2, grid)
    varying = Stencil.diffusion(grid, field, boundary=boundary, diagonal=-field)
    assert on_host(varying, precision).held_bytes
    for A in (problems.random_stencil(grid, boundary), varying):
        for given in (A, A.tocsr()):
            assert_matches_reference(on_host(given, precision), A.tocsr())
            v = field.astype(precision).ravel()
            copied, lean = (on_host(given, precision, room).apply(v) for room in (np.inf, 0))
            assert np.array_equal(copied, lean)


def test_only_full_diagonals_that_fit_are_copied():
    A = Stencil.laplacian((20, 20)).tocsr()
    assert on_host(A).held_bytes == 5 * 400 * 8
    assert not on_host(A, room=4 * 400 * 8).held_bytes
    places = np.random.default_rng(0).integers(100, size=(2, 20))
    strays = scipy.sparse.csr_array((np.ones(20), tuple(places)), A.shape)
    assert not on_host(A + strays + strays.T).held_bytes


def test_scipys_private_kernels_may_go(monkeypatch):
    A = Stencil.laplacian((9, 9), diagonal=-1.0)
    expected = csr.statistics(A.tocsr())
    monkeypatch.setattr(csr, "scipy_kernel", lambda name: None)
    assert csr.statistics(A.tocsr()) == expected
    for given in (A, A.tocsr()):
        assert_matches_reference(on_host(given), A.tocsr())


def test_a_kept_random_vector_is_the_callers_to_change():
    space = HostBackend(np.float64, 50)
    space.gaussian(3, 1)[:] = 0
    assert np.array_equal(space.gaussian(3, 1), Backend.gaussian(space, 3, 1))
