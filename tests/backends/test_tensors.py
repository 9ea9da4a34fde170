"""PyTorch's and JAX's arrays: on the GPU with --gpu, where they reach CuPy by DLPack."""

import contextlib

import numpy as np
import pytest
import scipy.optimize
from array_api_compat import array_namespace, device

from lstrs_gpu import Stencil, least_squares, minimize, solve
from lstrs_gpu._backends.libraries import memory_errors, to_host
from tests.support import problems
from tests.support.judge import assert_promise


def assert_beside(x, model):
    assert (type(x), device(x), x.dtype) == (type(model), device(model), model.dtype)


@pytest.mark.parametrize("form", ["dense", "stencil", "function", "jacobi", "metric"])
def test_a_solve_stays_with_its_data(tensors, form):
    rng, grid = np.random.default_rng(0), (15, 16)
    diagonal, g = rng.uniform(-2, 0, grid), rng.standard_normal(240)
    matrix = Stencil.laplacian(grid, diagonal=diagonal).tocsr().toarray()
    dense, given = tensors.put(matrix), tensors.put(g)
    stencil = Stencil.laplacian(grid, diagonal=tensors.put(diagonal))
    A, options = {
        "dense": (dense, {}),
        "stencil": (stencil, {}),
        "function": (lambda v: dense @ v, {}),
        "jacobi": (stencil, {"preconditioner": "jacobi"}),
        "metric": (stencil, {"metric": tensors.put(np.eye(240))}),
    }[form]
    result = solve(A, given, 9.0, **options)
    assert_beside(result.x, given)
    assert_promise(matrix, g, 9.0, result)
    assert np.array_equal(to_host(given), g)


def test_a_bounded_fit_stays_with_its_data(tensors):
    rng = np.random.default_rng(0)
    K, b = rng.standard_normal((60, 20)), rng.standard_normal(60)
    given = tensors.put(b)
    result = least_squares(tensors.put(K), given, 100.0, bounds=(0, np.inf))
    assert_beside(result.x, given)
    assert np.allclose(to_host(result.x), scipy.optimize.nnls(K, b)[0], atol=1e-6)


def test_autograd_and_bounds_stay_with_the_data(tensors):
    centre = np.linspace(-1, 2, 30)
    target, start = tensors.put(centre), tensors.put(np.full(30, 0.5))
    xp = array_namespace(start)
    bounds = scipy.optimize.Bounds(0, 1)
    result = minimize(lambda x: xp.sum(xp.cosh(x - target)), start, bounds=bounds)
    assert_beside(result.x, start)
    assert np.allclose(to_host(result.x), centre.clip(0, 1), atol=1e-5)


@pytest.mark.parametrize("tensors", ["torch"], indirect=True)
@pytest.mark.parametrize("form", ["csr", "function"])
def test_pytorchs_sparse_matrices_on_a_side_stream(tensors, form):
    torch = pytest.importorskip("torch")
    A, g, radius, _ = problems.laplacian_problem((20, 21))
    on_gpu = tensors.put(g).is_cuda
    with torch.cuda.stream(torch.cuda.Stream()) if on_gpu else contextlib.nullcontext():
        matrix, given = tensors.put(A.tocsr().toarray()).to_sparse_csr(), tensors.put(g)
        result = solve(matrix if form == "csr" else matrix.mv, given, radius)
        assert_beside(result.x, given)
        assert_promise(A.tocsr(), g, radius, result)


@pytest.mark.parametrize("tensors", ["jax"], indirect=True)
def test_a_solve_goes_on_when_jax_runs_out_of_memory(tensors):
    jax, calls = pytest.importorskip("jax"), []
    diagonal, g = np.geomspace(1, 1e3, 600), np.random.default_rng(0).standard_normal(600)
    entries = tensors.put(diagonal)

    def product(v):
        calls.append(None)
        if len(calls) == 30:
            jax.numpy.zeros(10**15, device=entries.device).block_until_ready()
        return entries * v

    result = solve(product, tensors.put(g), 1e3)
    assert result.success
    assert np.allclose(to_host(result.x), -g / diagonal, atol=1e-6)
    other = jax.errors.JaxRuntimeError("INTERNAL: something else")
    assert not isinstance(other, memory_errors(other))
