"""Choosing the backend by configuration."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from lstrs_gpu import BackendError, Stencil, solve, use_backend
from tests.support.judge import assert_promise

A, G = Stencil.laplacian(8, diagonal=-np.arange(8.0)), np.ones(8)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ran_on(**options):
    return solve(A, G, 1.0, **options).backend


def test_the_order_of_precedence(cupy, tmp_path, monkeypatch):
    assert ran_on() == "numpy"
    (tmp_path / "lstrs-gpu.toml").write_text('backend = "cupy"')
    assert ran_on() == "cupy"
    (tmp_path / "other.toml").write_text('version = 1\nbackend = "numpy"', encoding="utf-16")
    monkeypatch.setenv("LSTRS_GPU_CONFIG", "other.toml")
    assert ran_on() == "numpy"
    monkeypatch.setenv("LSTRS_GPU_BACKEND", "auto")
    assert ran_on() == "cupy"
    with use_backend("numpy"):
        assert ran_on() == "numpy"
        assert ran_on(backend="cupy") == "cupy"
    assert ran_on() == "cupy"


def test_use_backend_belongs_to_its_thread(cupy):
    both_inside = threading.Barrier(2)

    def run(name):
        with use_backend(name):
            both_inside.wait(10)
            return ran_on()

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(run, ["numpy", "cupy"])) == ["numpy", "cupy"]


@pytest.mark.parametrize("backend", ["numpy", "cupy"])
def test_data_moves_and_x_comes_back(cupy, library, backend):
    g = library.put(G)
    for form in (A, A.tocsr(), library.put(A.tocsr().toarray())):
        result = solve(form, g, 1.0, backend=backend)
        assert (result.backend, type(result.x)) == (backend, type(g))
        assert_promise(A, G, 1.0, result)


def test_host_data_follows_a_matrix_on_the_device(cupy):
    result = solve(cupy.asarray(A.tocsr().toarray()), G, 1.0)
    assert (result.backend, type(result.x)) == ("cupy", np.ndarray)


def test_a_function_cannot_be_moved(cupy):
    with pytest.raises(TypeError, match=r"'cupy'.*cannot move"):
        solve(A.matvec, G, 1.0, backend="cupy")
    assert solve(A.matvec, G, 1.0, backend="auto").backend == "numpy"
    with pytest.raises(TypeError, match="is a numpy array, but the solve runs on cupy"):
        solve(lambda v: G, cupy.asarray(G), 1.0)


@pytest.mark.parametrize("installed", [False, True])
def test_a_named_backend_never_falls_back(installed, standin, monkeypatch):
    if installed:
        monkeypatch.setattr(standin, "is_available", lambda: False)
    else:
        monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(BackendError, match=r"'cupy'.*install.*cuda13"):
        ran_on(backend="cupy")
    assert ran_on(backend="auto") == "numpy"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('backend = "cuda"', "unknown backend 'cuda' in lstrs-gpu.toml"),
        ("backend = 1", "unknown backend 1"),
        ('bakend = "cupy"', "unknown setting 'bakend'"),
        ("backend = cupy", "cannot read the configuration"),
        ("version = 2", "upgrade"),
    ],
)
def test_a_mistyped_file(text, cause, tmp_path):
    (tmp_path / "lstrs-gpu.toml").write_text(text)
    with pytest.raises(ValueError, match=cause):
        ran_on()


def test_other_mistyped_settings(monkeypatch):
    with (
        pytest.raises(ValueError, match="unknown backend 'gpu' in use_backend"),
        use_backend("gpu"),
    ):
        pass
    monkeypatch.setenv("LSTRS_GPU_CONFIG", "missing.toml")
    with pytest.raises(ValueError, match=r"missing\.toml \(named by LSTRS_GPU_CONFIG\)"):
        ran_on()
    monkeypatch.setenv("LSTRS_GPU_BACKEND", "cuppy")
    with pytest.raises(ValueError, match="'cuppy' in LSTRS_GPU_BACKEND"):
        ran_on()
