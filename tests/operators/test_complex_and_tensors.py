"""Complex data, and PyTorch's and JAX's arrays."""

import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator, splu

from bench.inverse_problems import svd_solution
from lstrs_gpu import Preconditioner, Stencil, Subproblem, least_squares, solve
from lstrs_gpu._backends.cpu.backend import CpuBackend
from lstrs_gpu._backends.libraries import to_host
from tests.support import problems
from tests.support.judge import assert_promise, dense, spectral_solution

RNG = np.random.default_rng(0)
K = RNG.standard_normal((30, 20, 2)) @ [1, 1j]
H, B = K[:20] + K[:20].conj().T, RNG.standard_normal((30, 2)) @ [1, 1j]
G = B[:20]


def stacked(matrix):
    return np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])


def parts(z):
    z = to_host(z).ravel()
    return np.r_[z.real, z.imag]


def assert_solves(matrix, g, radius, result):
    real = type(result)(**{**vars(result), "x": parts(result.x)})
    assert_promise(stacked(matrix), parts(g), radius, real)


@pytest.mark.parametrize(
    "form", [np.array, scipy.sparse.coo_array, aslinearoperator, lambda A: A.dot]
)
@pytest.mark.parametrize("A", [H, H.real], ids=["hermitian", "real"])
def test_complex_solves(form, A):
    for options in ({}, {"preconditioner": Preconditioner(splu(scipy.sparse.csc_array(A)))}):
        assert_solves(A, G, 2.0, solve(form(A), G, 2.0, **options))


@pytest.mark.parametrize("dtype", [np.complex128, np.complex64])
def test_complex_data_on_every_library(library, dtype):
    A, g, k, b = (library.put(array.astype(dtype)) for array in (H, G, K, B))
    result = solve(A, g, 2.0)
    assert (type(result.x), result.x.dtype) == (type(g), g.dtype)
    assert_solves(H, g, 2.0, result)
    expected = svd_solution(stacked(K), parts(B), 0.3)[0]
    assert np.allclose(parts(least_squares(k, b, 0.3).x), expected, atol=1e-4)


@pytest.mark.parametrize("boundary", problems.BOUNDARIES)
def test_a_stencil_with_a_complex_g(boundary):
    A, g = problems.random_stencil((2, 2, 5), boundary), G.reshape(2, 2, 5)
    result = solve(A, g, 2.0)
    assert result.x.shape == g.shape
    assert_solves(dense(A), g, 2.0, result)


@pytest.mark.parametrize("C", [np.diag(np.linspace(1, 2j, 20)), 9 * np.eye(20) + K[:20]])
def test_a_complex_scaling(C):
    inverse = np.linalg.inv(C)
    expected = spectral_solution(
        stacked(inverse.conj().T @ H @ inverse), parts(G @ inverse.conj()), 2
    )
    forms = [C, splu(scipy.sparse.csc_array(C))] + [np.diag(C)] * bool(C[0, 1] == 0)
    for given in forms:
        assert solve(H, G, 2.0, scaling=given).objective == pytest.approx(expected[0])


def test_a_complex_symmetric_matrix_is_refused():
    for form in (np.array, scipy.sparse.csr_array):
        with pytest.raises(ValueError, match="not Hermitian"):
            solve(form(K[:20] + K[:20].T), G, 1.0)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("matrix", [K, K.real], ids=["complex", "real"])
@pytest.mark.parametrize("size", [{"radius": 0.3}, {"noise": 0.8 * np.linalg.norm(B)}])
def test_complex_fits_about_a_prior(form, matrix, size):
    x0 = G / 100
    expected = svd_solution(stacked(matrix), parts(B - matrix @ x0), **size)[0]
    result = least_squares(form(matrix), B, x0=x0, **size)
    assert np.allclose(parts(result.x - x0), expected, atol=1e-6)
    assert result.misfit == pytest.approx(np.linalg.norm(matrix @ result.x - B))


def test_a_real_x_from_complex_data():
    transform, x = pylops.signalprocessing.FFT(32, real=True), RNG.standard_normal(32)
    result = least_squares(transform, transform @ x, np.linalg.norm(x) / 2)
    assert result.x.dtype == np.float64
    assert np.allclose(result.x, x / 2)


def test_x0_with_a_scaling_and_its_refusals():
    k, b, x0, c = K.real, B.real, G.real, np.linspace(1, 2, 20)
    expected = x0 + svd_solution(k / c, b - k @ x0, 0.5)[0] / c
    assert np.allclose(least_squares(k, b, 0.5, x0=x0, scaling=c).x, expected, atol=1e-6)
    assert np.array_equal(least_squares(k, k @ x0, noise=1e-6, x0=x0).x, x0)
    for wrong, cause in ((x0[1:], "x0 has shape"), (x0 * np.nan, "x0 contains NaN")):
        with pytest.raises(ValueError, match=cause):
            least_squares(k, b, 1.0, x0=wrong)


def test_an_operator_that_computes_in_float32():
    single = pylops.MatrixMult(K.real.astype(np.float32), dtype="float32")
    rounded = aslinearoperator(single.A)
    rounded._matvec = lambda v: single.A @ v.astype(np.float32)
    result = least_squares(rounded, B.real, 0.3)
    assert result.success
    assert np.allclose(result.x, svd_solution(K.real, B.real, 0.3)[0], atol=1e-3)
    failed = solve(lambda v: (H.real @ v).astype(np.float32), G.real, 2.0, rtol=1e-12)
    assert (failed.success, "float32" in failed.message) == (False, True)


@pytest.fixture(params=["torch", "jax"])
def put(request):
    library = pytest.importorskip(request.param)
    if request.param == "torch":
        return library.tensor
    library.config.update("jax_enable_x64", True)
    return library.numpy.asarray


def test_guests_take_the_kernels_and_keep_their_type(put):
    A, g, radius, ends = problems.laplacian_problem((70, 71))
    given, matrix = put(g), A.tocsr()
    stencil = Stencil.laplacian(A.grid, diagonal=put(np.full(A.grid, -5.0)))

    def function(v):
        assert type(v) is type(given)
        return put(matrix @ np.asarray(v))

    for form in (stencil, matrix, function):
        result = solve(form, given, radius)
        assert type(result.x) is type(given)
        assert_promise(A, g, radius, result, extremes=ends)
    assert isinstance(Subproblem(stencil, given)._solver.problem.space, CpuBackend)
    assert np.array_equal(given, g)
    assert np.allclose(
        least_squares(put(K.real), put(B.real), 0.3).x, least_squares(K.real, B.real, 0.3).x
    )


@pytest.mark.filterwarnings("ignore:Sparse")
def test_pytorchs_csr_is_viewed_in_place():
    torch = pytest.importorskip("torch")
    A, g, radius, ends = problems.laplacian_problem((70, 71))
    matrix = A.tocsr()
    tensor = torch.sparse_csr_tensor(matrix.indptr, matrix.indices, matrix.data, matrix.shape)
    problem = Subproblem(tensor, torch.tensor(g))
    assert (
        problem._solver.problem.operator.sweeper.form.values.ctypes.data
        == tensor.values().data_ptr()
    )
    assert_promise(A, g, radius, problem.solve(radius), extremes=ends)


def test_jax_cannot_trace_a_solve():
    jax = pytest.importorskip("jax")
    with pytest.raises(TypeError, match=r"jax\.jit"):
        jax.jit(lambda g: solve(np.eye(3), g, 1.0).x)(np.ones(3))
