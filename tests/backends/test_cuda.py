"""The shipped CuPy backend and kernel source: on a GPU with --gpu, and otherwise on the CPU."""

import ctypes
import importlib
import importlib.metadata
import re
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

import lstrs_gpu
from lstrs_gpu import Stencil, least_squares, solve
from lstrs_gpu._backends.libraries import to_host
from lstrs_gpu._backends.placement import make_backend
from lstrs_gpu._operators.adapters import bind
from tests.operators.test_inputs import repeated_and_unsorted
from tests.support import cuda_on_cpu, cupy_eigsh, problems
from tests.support.cupy_standin import counts, settings
from tests.support.judge import assert_promise
from tests.support.reference import assert_matches_reference

SOURCE = Path(lstrs_gpu.__file__).parent / "_backends" / "cuda" / "kernels.cu"
precisions = pytest.mark.parametrize("precision", [np.float64, np.float32])
variants = pytest.mark.parametrize(
    "flags",
    [(f"-DREAL={r}", f"-DINDEX={i}") for r in ("float", "double") for i in ("int", "long_t")],
    ids=" ".join,
)


def on_device(matrix):
    return importlib.import_module("cupyx.scipy.sparse").csr_matrix(matrix)


def check_operator(A, matrix, precision):
    # A missing barrier shows in only one of the two orders in which threads can run.
    for settings.backwards in (False, True):
        space = make_backend("cupy", None, precision, A.shape[0])
        assert_matches_reference(bind(A, space, np.inf), matrix)


@precisions
@pytest.mark.parametrize("boundary", problems.BOUNDARIES)
@pytest.mark.parametrize("grid", [(1,), (2,), (301,), (19, 23), (2, 11, 13)], ids=str)
def test_stencil_kernels(cupy, grid, boundary, precision):
    A = problems.random_stencil(grid, boundary)
    check_operator(A, A.tocsr(), precision)


@precisions
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("n", [1, 37, 257, 1301, "full"])
def test_csr_kernels(cupy, n, index, precision):
    if n == "full":
        full = np.random.default_rng(0).standard_normal((150, 150))
        A = scipy.sparse.csr_array(full + full.T)
    else:
        A = problems.ragged_matrix(n)
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    check_operator(on_device(A), A, precision)


def test_kernels_stride_over_more_work_than_their_grid(cupy, monkeypatch):
    monkeypatch.setattr(
        importlib.import_module("lstrs_gpu._backends.cuda.launch"), "_MOST_BLOCKS", 2
    )
    stencil, matrix = problems.random_stencil((41, 43), "periodic"), problems.ragged_matrix(1500)
    check_operator(stencil, stencil.tocsr(), np.float64)
    check_operator(matrix, matrix, np.float64)


@precisions
@pytest.mark.parametrize("form", ["stencil", "scipy", "cupy", "unsorted"])
@pytest.mark.parametrize("case", ["easy", "hard", "zero", "ten vectors"])
def test_whole_solves_agree_with_the_cpu(cupy, form, case, precision):
    A, g, radius, extremes = problems.laplacian_problem((23, 25), case != "easy", dtype=precision)
    g = g * (case != "zero")
    given = {
        "stencil": A,
        "scipy": A.tocsr().tocoo(),
        "cupy": on_device(A.tocsr()),
        "unsorted": on_device(repeated_and_unsorted(A.tocsr())),
    }[form]
    memory = 10 * g.nbytes if case == "ten vectors" else None
    result = solve(given, cupy.asarray(g), radius, memory=memory)
    assert isinstance(result.x, cupy.ndarray)
    assert_promise(A, g, radius, result, extremes=extremes)
    expected = solve(A, g, radius).objective
    assert result.objective == pytest.approx(expected, rel=1e-9 if g.itemsize == 8 else 1e-4)


@pytest.mark.parametrize("boundary", problems.BOUNDARIES)
def test_whole_solves_on_every_boundary_and_on_ragged_rows(cupy, boundary):
    g = np.random.default_rng(0).standard_normal(693)
    for A in (problems.random_stencil((7, 9, 11), boundary), problems.ragged_matrix(693)):
        assert_promise(A, g, 5.0, solve(A, g, 5.0, backend="cupy"))


@pytest.mark.parametrize("values", [np.ones(600), np.zeros(600), np.repeat([-1.0, 2.0], 300)])
def test_a_breakdown_within_a_batch(cupy, values):
    A = scipy.sparse.diags_array(values)
    for g in (np.ones(600), np.eye(600)[-1]):
        for memory in (None, 10 * g.nbytes):
            assert_promise(A, g, 50.0, solve(A, g, 50.0, backend="cupy", memory=memory))


def test_device_matrices_are_checked(cupy):
    A, g = Stencil.laplacian(300).tocsr(), cupy.asarray(np.ones(300))
    for value, cause in ((-1.5, "not symmetric"), (np.nan, "NaN")):
        A.data[4] = value
        with pytest.raises(ValueError, match=cause):
            solve(on_device(A), g, 1.0)
    broken = on_device(A)
    broken.indices[7] = 10**6
    with pytest.raises(ValueError, match="malformed"):
        solve(broken, g, 1.0)


def test_sparse_least_squares(cupy):
    K = scipy.sparse.random_array((300, 170), density=0.05, rng=0)
    result = least_squares(K, cupy.asarray(np.ones(300)), 1.0)
    assert result.backend == "cupy"
    assert np.allclose(to_host(result.x), least_squares(K, np.ones(300), 1.0).x, atol=1e-7)


@pytest.mark.parametrize("form", ["stencil", "csr"])
@pytest.mark.parametrize("hard", [False, True])
def test_launches_waits_and_traffic(standin, form, hard):
    A, g, radius, _ = problems.laplacian_problem((60, 61), hard)
    A, radius = A if form == "stencil" else on_device(A.tocsr()), radius if hard else 150.0
    given = standin.asarray(g)
    counts.clear()
    result = solve(A, given, radius)
    print(result.matvecs, dict(counts))
    assert result.success
    assert result.matvecs >= 200
    assert counts["launches"] <= 4 * result.matvecs
    assert counts["waits"] <= result.matvecs / 8
    assert max(counts["largest_upload"], counts["largest_download"]) < g.size / 4


@pytest.mark.parametrize("shortage", ["free", "largest_allocation"])
def test_running_short_of_memory_leads_to_the_second_pass(standin, shortage):
    A, g, radius, extremes = problems.laplacian_problem((30, 30))
    stored = solve(A, g, radius, backend="cupy")
    setattr(settings, shortage, 20 * g.nbytes)
    result = solve(A, g, radius, backend="cupy")
    assert_promise(A, g, radius, result, extremes=extremes)
    assert result.matvecs > 1.5 * stored.matvecs


def test_work_runs_on_the_device_of_the_data(standin):
    A, g, radius, _ = problems.laplacian_problem((9, 9), hard=True)
    with standin.cuda.Device(1):
        given = standin.asarray(g)
    result = solve(A, given, radius)
    assert (result.x.device.id, standin.cuda.Device().id) == (1, 0)
    assert_promise(A, g, radius, result)


def test_the_stand_in_checks_arguments(standin):
    launch = importlib.import_module("lstrs_gpu._backends.cuda.launch")
    kernel, cells = launch.Kernel("finish_step", np.float64), standin.zeros(4)
    for wrong in (1, np.int64(1)):
        with pytest.raises(AssertionError, match="argument 1 of finish_step"):
            kernel(1, cells, wrong, cells, cells)


@pytest.fixture
def eigsh_calls(standin, monkeypatch):
    if cupy_eigsh.source_folder() is None:
        pytest.skip("CuPy is not installed")
    return cupy_eigsh.install(partial(monkeypatch.setitem, sys.modules))


@precisions
@pytest.mark.parametrize("hard", [False, True])
def test_cupys_own_eigsh_through_the_adapter(eigsh_calls, hard, precision):
    A, g, radius, _ = problems.laplacian_problem((11, 12), hard, dtype=precision)
    result = solve(A, g, radius, eigensolver="eigsh", backend="cupy")
    assert_promise(A, g, radius, result)
    assert eigsh_calls == ["returned"] * result.eigensolves


BREAKDOWNS = {
    "identity": np.ones(80),
    "zero": np.zeros(80),
    "rank two": np.append([3.0, 1.0], np.zeros(78)),
    "two values": np.repeat([-1.0, 2.0], 40),
    "tiny": np.array([-1.0, 2.0]),
}


@pytest.mark.parametrize("name", BREAKDOWNS)
def test_cupys_own_eigsh_breaking_down(eigsh_calls, name):
    A = np.diag(BREAKDOWNS[name])
    for g in (np.ones(len(A)), np.eye(len(A))[-1]):
        assert_promise(A, g, 3.0, solve(A, g, 3.0, eigensolver="eigsh", backend="cupy"))
    assert bool(eigsh_calls) == (name != "tiny")


def test_eigsh_on_the_gpu(cupy, request):
    if not request.config.getoption("--gpu"):
        pytest.skip("needs --gpu")
    A, g, radius, _ = problems.laplacian_problem((31, 32), hard=True)
    assert_promise(A, g, radius, solve(A, g, radius, eigensolver="eigsh", backend="cupy"))


@variants
def test_nvrtc_compiles_every_kernel(flags):
    try:
        files = importlib.metadata.files("nvidia-cuda-nvrtc")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("nvidia-cuda-nvrtc is not installed")
    paths = {file.name: str(file.locate()) for file in files}
    ctypes.CDLL(next(p for name, p in paths.items() if name.startswith("libnvrtc-builtins.so")))
    nvrtc = ctypes.CDLL(next(p for name, p in paths.items() if name.startswith("libnvrtc.so")))
    program, size = ctypes.c_void_p(), ctypes.c_size_t()
    assert (
        nvrtc.nvrtcCreateProgram(ctypes.byref(program), SOURCE.read_bytes(), b"k.cu", 0, 0, 0) == 0
    )
    options = [flag.encode() for flag in (*flags, "-ftz=true", "--gpu-architecture=sm_80")]
    status = nvrtc.nvrtcCompileProgram(program, 4, (ctypes.c_char_p * 4)(*options))
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetProgramLog(program, log := ctypes.create_string_buffer(size.value))
    assert (status, log.value) == (0, b"")
    nvrtc.nvrtcGetCUBINSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetCUBIN(program, binary := ctypes.create_string_buffer(size.value))
    for name in cuda_on_cpu.signatures(SOURCE.read_text(), flags):
        assert f".text.{name}\0".encode() in binary.raw


@variants
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_no_kernel_spills_registers(flags, architecture, tmp_path):
    if not shutil.which("nvcc"):
        pytest.skip("nvcc is not installed")
    command = ["nvcc", "-cubin", f"-arch={architecture}", "-Xptxas", "-v", *flags, SOURCE]
    done = subprocess.run(command, cwd=tmp_path, text=True, capture_output=True, check=True)
    spills = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", done.stderr)
    assert spills == [("0", "0")] * SOURCE.read_text().count("__global__")
