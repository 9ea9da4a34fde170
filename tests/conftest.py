import importlib
import shutil
import sys
from functools import partial

import numpy as np
import pytest

from lstrs_gpu._backends.libraries import move_like, to_host
from tests.support import cupy_standin


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="use a real GPU instead of the stand-in")


@pytest.fixture(autouse=True)
def no_configuration(monkeypatch):
    monkeypatch.delenv("LSTRS_GPU_BACKEND", raising=False)
    monkeypatch.delenv("LSTRS_GPU_CONFIG", raising=False)


@pytest.fixture
def standin(monkeypatch):
    if not shutil.which("g++"):
        pytest.skip("running CUDA C on the CPU needs g++")
    yield cupy_standin.install(partial(monkeypatch.setitem, sys.modules))
    cupy_standin.forget_backend()


@pytest.fixture
def cupy(request):
    """The real CuPy with --gpu, and otherwise the stand-in."""
    if request.config.getoption("--gpu"):
        return importlib.import_module("cupy")
    return request.getfixturevalue("standin")


class Library:
    def __init__(self, name, put):
        self.name, self.put = name, put

    def function(self, on_host):
        """A NumPy function as one on this library's arrays, and only on those."""
        model = self.put(np.zeros(1))

        def call(v):
            assert type(v) is type(model)
            host = to_host(v)
            return move_like(np.asarray(on_host(host), host.dtype), v)

        return call


@pytest.fixture(params=["numpy", "array_api_strict", "torch", "cupy"])
def library(request):
    """Runs a test on each array library. ``put`` moves a NumPy array there."""
    name = request.param
    if name == "cupy":
        return Library(name, request.getfixturevalue("cupy").asarray)
    xp = pytest.importorskip(name)
    if name == "numpy":
        return Library(name, np.array)
    if name == "array_api_strict":
        return Library(name, partial(xp.asarray, device=xp.Device("device1")))
    return tensor_library(request, name)


def tensor_library(request, name):
    """PyTorch or JAX: on the GPU with --gpu, and otherwise on the CPU."""
    module, on_gpu = pytest.importorskip(name), request.config.getoption("--gpu")
    if name == "torch":
        if on_gpu and module.cuda.get_device_capability() < (7, 0):
            pytest.skip("PyTorch's wheels have no kernels for this GPU")
        place = "cuda" if on_gpu else "cpu"
        return Library(name, lambda array: module.asarray(np.array(array), device=place))
    request.addfinalizer(partial(module.config.update, "jax_enable_x64", module.config.x64_enabled))
    module.config.update("jax_enable_x64", True)
    device = module.devices("gpu" if on_gpu else "cpu")[0]
    return Library(name, lambda array: module.device_put(np.array(array), device))


@pytest.fixture(params=["torch", "jax"])
def tensors(request):
    return tensor_library(request, request.param)
