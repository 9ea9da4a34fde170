"""NVIDIA's compilers on the shipped source. They need no GPU."""

import ctypes
import importlib.metadata
import re
import shutil
import subprocess

import numpy as np
import pytest

from bench.stiff_problems import diffusion
from lstrs_gpu import Stencil
from lstrs_gpu._backends.cuda import sources
from lstrs_gpu._backends.host import HostBackend
from lstrs_gpu._operators.stencil import form_of
from tests.support import cuda_on_cpu


def stencil_source(A):
    header = sources.stencil_header(form_of(A, HostBackend(np.float64, A.shape[0])))
    return sources.source(sources.STENCIL, header)


MODULES = {
    "vectors": lambda: sources.source(sources.VECTORS),
    "grid": lambda: sources.source(sources.GRID),
    "csr": lambda: sources.source(sources.CSR),
    "five-point": lambda: stencil_source(Stencil.laplacian((4096, 4096))),
    "line": lambda: stencil_source(Stencil.laplacian(1, boundary="neumann")),
    "varying": lambda: stencil_source(diffusion((9, 10, 11)).A),
}
modules = pytest.mark.parametrize("name", MODULES)
types = pytest.mark.parametrize(
    "flags", [sources.options(np.float64, np.int32), sources.options(np.float32, np.int64)], ids=str
)


@modules
@types
def test_nvrtc_compiles_every_kernel(name, flags):
    try:
        files = importlib.metadata.files("nvidia-cuda-nvrtc")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("nvidia-cuda-nvrtc is not installed")
    paths = {file.name: str(file.locate()) for file in files}
    ctypes.CDLL(next(p for name, p in paths.items() if name.startswith("libnvrtc-builtins.so")))
    nvrtc = ctypes.CDLL(next(p for name, p in paths.items() if name.startswith("libnvrtc.so")))
    code, program, size = MODULES[name](), ctypes.c_void_p(), ctypes.c_size_t()
    assert nvrtc.nvrtcCreateProgram(ctypes.byref(program), code.encode(), b"k.cu", 0, 0, 0) == 0
    options = [flag.encode() for flag in (*flags, "-ftz=true", "--gpu-architecture=sm_80")]
    status = nvrtc.nvrtcCompileProgram(program, len(options), (ctypes.c_char_p * 5)(*options))
    nvrtc.nvrtcGetProgramLogSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetProgramLog(program, log := ctypes.create_string_buffer(size.value))
    assert (status, log.value.decode()) == (0, "")
    nvrtc.nvrtcGetCUBINSize(program, ctypes.byref(size))
    nvrtc.nvrtcGetCUBIN(program, binary := ctypes.create_string_buffer(size.value))
    for kernel in cuda_on_cpu.signatures(code, flags):
        assert f".text.{kernel}\0".encode() in binary.raw


def nvcc(name, flags, architecture, folder):
    if not shutil.which("nvcc"):
        pytest.skip("nvcc is not installed")
    (folder / "k.cu").write_text(MODULES[name]())
    command = ["nvcc", "-cubin", f"-arch={architecture}", "-Xptxas", "-v", *flags, "k.cu"]
    return subprocess.run(command, cwd=folder, text=True, capture_output=True, check=True).stderr


@pytest.mark.parametrize("name", ["vectors", "grid", "csr", "five-point", "varying"])
@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_no_kernel_spills_registers(name, architecture, tmp_path):
    report = nvcc(name, sources.options(np.float64, np.int32), architecture, tmp_path)
    spills = re.findall(r"(\d+) bytes spill stores, (\d+) bytes spill loads", report)
    assert spills and set(spills) == {("0", "0")}, report


@pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
def test_an_interior_point_takes_few_instructions(architecture, tmp_path):
    """The interior loop is the first with a point's five loads. Both sweeps of a step count."""
    nvcc("five-point", sources.options(np.float64, np.int32), architecture, tmp_path)
    if not shutil.which("nvdisasm"):
        pytest.skip("nvdisasm is not installed")
    text = subprocess.check_output(["nvdisasm", "-c", "k.cubin"], cwd=tmp_path, text=True)
    sizes = {}
    for name, body in re.findall(r"^\.text\.(\w+):(.*?)(?=^\.text\.|\Z)", text, re.M | re.S):
        for label in re.finditer(r"^(\.L_x_\d+):", body, re.M):
            end = body.find(f"BRA `({label[1]})", label.end())
            if end > 0 and body.count("LDG", label.end(), end) >= 5:
                sizes.setdefault(name, len(re.findall(r"/\*\w{4}\*/", body[label.end() : end])))
    print(sizes)
    assert max(sizes[name] for name in ("product", "energy", "step", "replay")) <= 60
