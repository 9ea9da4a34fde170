"""NVIDIA's compiler on the shipped source, and the machine code that it makes. No GPU is needed."""

import re

import numpy as np
import pytest

from bench.stiff_problems import diffusion
from lstrs_gpu import Stencil
from lstrs_gpu._backends.cuda import sources
from lstrs_gpu._backends.host import HostBackend
from lstrs_gpu._operators.stencil import form_of
from tests.support import cuda_on_cpu, sass


def stencil_source(A):
    header = sources.stencil_header(form_of(A, HostBackend(np.float64, A.shape[0])))
    return sources.source(sources.STENCIL, header)


MODULES = {
    "vectors": lambda: sources.source(sources.VECTORS),
    "grid": lambda: sources.source(sources.GRID),
    "csr": lambda: sources.source(sources.CSR),
    "csr level": lambda: sources.source(sources.CSR_LEVEL),
    "five-point": lambda: stencil_source(Stencil.laplacian((4096, 4096))),
    "line": lambda: stencil_source(Stencil.laplacian(1, boundary="neumann")),
    "varying": lambda: stencil_source(diffusion((19, 20, 21)).A),
    "27-point": lambda: stencil_source(Stencil((255, 256, 257), np.ones((3, 3, 3)))),
    "5 by 5": lambda: stencil_source(Stencil((999, 1000), np.ones((5, 5)), boundary="periodic")),
}
SWEEPS = ("product", "quadratic_form", "step", "begin_step", "end_step", "replay")
architectures = pytest.mark.parametrize("architecture", ["sm_80", "sm_90"])
precisions = pytest.mark.parametrize("real", [np.float64, np.float32])


def compiled(name, real, architecture, index=np.int32):
    return sass.compiled(MODULES[name](), sources.options(real, index), architecture)


@pytest.mark.parametrize(
    ("name", "architecture"),
    # sm_90 takes more registers, so it is the one that spills first.
    [(name, "sm_90") for name in MODULES]
    + [(name, "sm_80") for name in ("vectors", "five-point", "27-point")],
)
def test_every_kernel_compiles_and_none_spills_registers(name, architecture):
    log = compiled(name, np.float64, architecture)[1]
    assert "warning" not in log, log
    kernels = cuda_on_cpu.signatures(MODULES[name](), sources.options(np.float64, np.int32))
    found = sass.local_bytes(log)
    assert {kernel: found[kernel] for kernel in kernels} == dict.fromkeys(kernels, 0)


@pytest.mark.parametrize("name", ["grid", "csr", "varying"])
def test_wide_indices_compile(name):
    assert "warning" not in compiled(name, np.float32, "sm_80", np.int64)[1]


@precisions
@architectures
def test_the_five_point_sweeps_load_a_whole_tile_before_they_use_it(real, architecture):
    """The tiles' loops are those that load five words for each point of a 16-byte tile."""
    loops = sass.loops(compiled("five-point", real, architecture)[0])
    for name in SWEEPS:
        least = 2 * 16 if name == "end_step" else 5 * 16
        tiled = [loop for loop in loops[name] if loop.loaded >= least]
        assert tiled, name
        for loop in tiled:
            assert loop.in_flight >= least, (name, loop)
            assert loop.instructions <= 45 * 16 / np.dtype(real).itemsize, (name, loop)


@precisions
@architectures
def test_the_vector_kernels_keep_16_bytes_in_flight(real, architecture):
    loops = sass.loops(compiled("vectors", real, architecture)[0])
    combinations = "combine_dots", "combine_quotients", "combine_many"
    for name in (*combinations, "axpy_dots", "divide", "scale", "relax"):
        assert loops[name][0].in_flight >= 16, (name, loops[name])


def test_scaling_and_widening_keep_subnormal_numbers():
    single, double = (
        sass.listings(compiled("vectors", real, "sm_90")[0]) for real in (np.float32, np.float64)
    )
    flushes = re.compile(r"(F2F|FMUL|FADD)\S*\.FTZ").search
    assert flushes(single["relax"])
    assert not any(map(flushes, (single["divide"], single["scale"], double["widen"])))
