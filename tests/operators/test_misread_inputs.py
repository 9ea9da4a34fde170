"""Inputs that are easily taken for something else, or that change or underflow on the way."""

import copy
import os
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

from lstrs_gpu import Stencil, least_squares, solve
from lstrs_gpu._backends.libraries import to_host
from tests.support.judge import assert_promise, dense, spectral_solution

RNG = np.random.default_rng(0)
B, G = RNG.standard_normal((12, 12)), RNG.standard_normal(12)
S, H = B + B.T, B + B.T + 1j * (B - B.T)


def assert_stationary(matrix, g, result, metric=None):
    x, metric = to_host(result.x), np.eye(len(g)) if metric is None else metric
    shifted = matrix + result.multiplier * metric
    assert result.success and np.linalg.eigvalsh(shifted)[0] > -1e-3
    assert np.allclose(shifted @ x, -g, atol=2e-3)


def test_other_attributes_do_not_change_what_an_operator_is():
    extras = {"solve": np.linalg.inv(H).dot, "L": np.eye(2)}
    A = SimpleNamespace(shape=H.shape, matvec=lambda v: H @ v, **extras)
    assert_stationary(H, G, solve(A, G + 0j, 1.0))
    C = 9 * np.eye(12) + 1j * B
    inverse = np.linalg.inv(C)
    scaling = SimpleNamespace(solve=inverse.dot, solve_transpose=inverse.T.dot, L=np.eye(2))
    assert_stationary(H, G, solve(H, G, 1.0, scaling=scaling), C.conj().T @ C)


def test_a_real_operator_that_reuses_its_buffer_on_complex_data():
    out, g = np.empty(12), G + 1j * G[::-1]
    A = SimpleNamespace(shape=S.shape, dtype=S.dtype, matvec=lambda v: np.dot(S, v, out=out))
    assert_stationary(S, g, solve(A, g, 1.0))


def test_a_stencil_whose_diagonal_changes(library):
    k, g = library.put(np.exp(0.2 * B)), np.zeros((12, 12))
    own = library.put(np.ones((12, 12)))
    varying, constant = (
        Stencil.diffusion(g.shape, k, diagonal=1.0),
        Stencil.laplacian(g.shape, diagonal=own),
    )
    for A in (varying, constant):
        assert solve(A, library.put(g), 10.0).objective == 0
        diagonal = copy.copy(A).diagonal
        assert solve(A, library.put(g), 10.0).objective == 0
        diagonal -= 1.5
        result = solve(A, library.put(g), 10.0)
        assert result.objective < 0
        assert_promise(dense(A), g, 10.0, result)


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_an_axis_of_one_point_adds_nothing(boundary):
    grid, boundaries = (4, 3, 1), ("dirichlet", "dirichlet", boundary)
    expected, g = dense(Stencil.laplacian(grid[:2])), G.astype(np.float32)
    weights = Stencil.laplacian(grid).weights.copy()
    weights[1, 1] = -(2.0**40), 4 + 2.0**41, -(2.0**40)
    stencils = [Stencil(grid, weights, boundary=boundaries)] + [
        Stencil.diffusion(grid, k, spacing=(1, 1, 1e-9), boundary=boundaries)
        for k in (1.0, np.ones(grid))
    ]
    for A in stencils:
        assert np.array_equal(dense(A), expected)
        assert_promise(expected, g, 5.0, solve(A, g, 5.0))


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, lambda A: A.dot])
@pytest.mark.parametrize(("size", "c"), [(1e25, 1e23), (1e-25, 1e-23)])
def test_a_scaling_whose_square_is_out_of_range(form, size, c):
    A, g, scaling = (np.float32(v) for v in (size * S, size * G, np.full(12, c)))
    result = solve(form(A), g, c, scaling=scaling)
    assert result.objective / size == pytest.approx(spectral_solution(S, G, 1.0)[0], rel=1e-3)


def test_what_a_scaling_takes_out_of_range_is_refused():
    A, g, scaling = (np.float32(v) for v in (1e-25 * S, 1e-25 * G, np.full(12, 1e23)))
    for given in (A, A.dot):
        with pytest.raises(ValueError, match="A, divided by scaling"):
            solve(given, 0 * g, 1e23, scaling=scaling)
    with pytest.raises(ValueError, match="g, divided by scaling"):
        solve(np.eye(12), g, 1e23, scaling=scaling)
    with pytest.raises(ValueError, match="K, divided by scaling"):
        least_squares(A, np.float32(G), 1e23, scaling=scaling)


@pytest.mark.filterwarnings("ignore:Sparse")
def test_pytorchs_storage():
    torch = pytest.importorskip("torch")
    whole, g = torch.tensor(np.round(4 * S)), torch.tensor(G)
    forms = [whole.bfloat16(), whole.bfloat16().to_sparse(), whole.half().to_sparse_csr()]
    forms += [whole.to_sparse_bsr((2, 2)), whole.to_sparse_bsc((3, 3)), whole.to_sparse(1)]
    negated = (-1j * g).conj().imag
    assert negated.is_neg()
    for A in [*forms, (-1j * whole).conj().imag]:
        assert_stationary(whole.numpy(), G, solve(A, negated, 1.0))
    conjugated = torch.tensor(H.conj()).conj()
    for A in (conjugated, conjugated.to_sparse(), conjugated.mv):
        assert_stationary(H, -1j * G, solve(A, (1j * g).conj(), 1.0))
    C = 9 * np.eye(12) + B
    for given in (scipy.sparse.csr_matrix(C), torch.tensor(C).to_sparse()):
        assert_stationary(S, G, solve(S, g.to_sparse(), 1.0, scaling=given), C.T @ C)


def test_code_on_the_cpu_runs_under_the_numpy_backend():
    torch = pytest.importorskip("torch")
    assert_stationary(S, G, solve(torch.tensor(S).mv, torch.tensor(G), 1.0, backend="numpy"))


def test_a_complex_sparse_matrix_keeps_its_device(cupy):
    with cupy.cuda.Device(cupy.cuda.runtime.getDeviceCount() - 1):
        A = sys.modules["cupyx.scipy.sparse"].csr_matrix(scipy.sparse.csr_array(H))
        on_device = cupy.asarray(G + 0j)
    for g in (G, on_device):
        result = solve(A, g, 1.0)
        assert result.backend == "cupy"
        assert_stationary(H, G, result)


def test_jax_on_a_second_device():
    pytest.importorskip("jax")
    program = """if True:
        import jax, numpy as np, lstrs_gpu
        second = jax.devices("cpu")[1]
        A, g = jax.device_put((np.diag([1.0, 2, 4]), np.ones(3)), second)
        for given in (A, A.astype("bfloat16"), lambda v: A @ v):
            x = lstrs_gpu.solve(given, g, 9.0, backend="numpy").x
            assert x.device == second and np.allclose(x, [-1, -0.5, -0.25], atol=1e-3)
    """
    environment = {**os.environ, "XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True, timeout=200)
