"""The operators for a metric M, and for LᴴL, against dense products."""

import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

from lstrs_gpu import Stencil
from lstrs_gpu._backends.host import HostBackend
from lstrs_gpu._backends.libraries import to_host
from lstrs_gpu._backends.placement import make_backend
from lstrs_gpu._operators import complex_data
from lstrs_gpu._operators.metric import bind_metric, bind_metric_factor, is_metric_factor
from lstrs_gpu._operators.scaling import SingularScalingError, make_scaling

RNG = np.random.default_rng(0)
N, GRID = 12, (3, 4)
L = RNG.standard_normal((17, N))
Z = L + 1j * RNG.standard_normal((17, N))
STENCIL = Stencil.laplacian(GRID, boundary="neumann")
FORMS = [np.array, np.ndarray.tolist, scipy.sparse.coo_matrix, aslinearoperator]


def bound(bind, given, n=N, shape=None):
    return bind(given, HostBackend(np.float64, n), shape or (n,), np.inf, 0)


def assert_acts_as(operator, matrix):
    space = operator.space
    v = RNG.standard_normal(space.n)
    product = to_host(operator.apply(space.adopt(v)))
    kind = complex if space.n == 2 * len(matrix) else float
    assert np.allclose(product.view(kind), matrix @ v.view(kind))
    assert 0 < operator.norm_proved <= np.linalg.norm(matrix, 2) * (1 + 1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_real_and_complex(form):
    assert_acts_as(bound(bind_metric, form(L.T @ L)), L.T @ L)
    assert_acts_as(bound(bind_metric_factor, form(L)), L.T @ L)
    for factor in (L, Z):
        M = factor.conj().T @ factor
        assert_acts_as(bound(bind_metric, complex_data.realified_metric(form(M), (N,)), 2 * N), M)
        paired = complex_data.realified_scaling(form(factor), (N,))
        assert is_metric_factor(paired, HostBackend(np.float64, 2 * N), (2 * N,))
        assert_acts_as(bound(bind_metric_factor, paired, 2 * N), M)


def test_stencils_gradients_and_singular_scalings():
    S, gradient = STENCIL.tocsr().toarray(), pylops.Gradient(GRID, kind="forward")
    G, diagonal = gradient.todense(), np.arange(float(N))
    assert_acts_as(bound(bind_metric, STENCIL, shape=GRID), S)
    for given, matrix in [(STENCIL, S), (gradient, G), (S, S), (diagonal, np.diag(diagonal))]:
        assert_acts_as(bound(bind_metric_factor, given, shape=GRID), matrix.T @ matrix)
        paired = complex_data.realified_scaling(given, GRID)
        assert_acts_as(bound(bind_metric_factor, paired, 2 * N), matrix.T @ matrix)
    for singular in (S, diagonal, scipy.sparse.csr_matrix(S)):
        with pytest.raises(SingularScalingError):
            make_scaling(singular, HostBackend(np.float64, N), (N,))


def test_on_every_library(library):
    space = make_backend(library.name, library.put(np.zeros(N)), np.float64, N)
    for given in (library.put(L.T @ L), library.function((L.T @ L).dot)):
        assert_acts_as(bind_metric(given, space, (N,), np.inf, 0), L.T @ L)
    for given in (library.put(L), scipy.sparse.csr_array(L)):
        assert_acts_as(bind_metric_factor(given, space, (N,), np.inf, 0), L.T @ L)


def test_the_entries_of_a_factored_metric():
    entries = bound(bind_metric_factor, scipy.sparse.csr_array(L)).entries
    assert np.allclose(entries.block().toarray(), L.T @ L)
    assert np.allclose(entries.diagonal(), (L * L).sum(axis=0))
    assert bound(bind_metric_factor, aslinearoperator(L)).entries is None


def test_the_two_kinds_of_scaling():
    space, square = HostBackend(np.float64, N), scipy.sparse.csc_array(L[:N])
    for given in (None, np.ones(N), np.ones(GRID), [1.0] * N, L[:N], square, splu(square)):
        assert not is_metric_factor(given, space, GRID)
    for given in (L, L[:3].tolist(), scipy.sparse.csr_array(L), STENCIL, aslinearoperator(square)):
        assert is_metric_factor(given, space, GRID)


@pytest.mark.parametrize(
    ("bind", "given", "cause"),
    [
        (bind_metric, L[:N], "metric is not symmetric"),
        (bind_metric, scipy.sparse.csr_array(np.tri(N)), "metric is not symmetric"),
        (bind_metric, np.cumsum, "metric is not symmetric"),
        (bind_metric, L, r"metric must have shape \(12, 12\)"),
        (bind_metric, Stencil.laplacian((4, 3)), "metric has the grid"),
        (bind_metric, lambda v: v[1:], "product with metric has shape"),
        (bind_metric, np.eye(N) * np.nan, "metric contains NaN"),
        (bind_metric, lambda v: v * np.nan, "metric contains NaN"),
        (bind_metric, np.diag(np.arange(N) - 0.5), "metric .* negative diagonal"),
        (bind_metric, np.negative, "metric is not positive definite"),
        (bind_metric_factor, L.T, "scaling must have shape"),
        (bind_metric_factor, L * np.nan, "scaling contains NaN"),
        (bind_metric_factor, L * 1e-170, "scaling is of size"),
        (bind_metric_factor, LinearOperator(L.shape, L.dot), "scaling has no adjoint"),
        (bind_metric_factor, LinearOperator(L.shape, L.dot, L[::-1].T.dot), "scaling's adjoint"),
    ],
)
def test_errors_name_the_argument(bind, given, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        bound(bind, given, shape=GRID)
