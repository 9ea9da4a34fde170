"""Compiles CUDA C for the CPU, and calls it with every argument checked against its signature."""

import ctypes
import functools
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

_SHIM = Path(__file__).with_name("cuda_shim.cpp")
_TYPES = {"int": np.int32, "long long": np.int64, "float": np.float32, "double": np.float64}


def signatures(code, options):
    """For each kernel, the C type of each parameter and whether it is a pointer."""
    command = ["g++", "-E", "-P", "-x", "c++", *options, "-"]
    text = subprocess.run(command, input=code, text=True, capture_output=True, check=True).stdout
    aliases = {name: kind for kind, name in re.findall(r"typedef ([\w ]+) (\w+);", text)}
    found = {}
    for name, parameters in re.findall(r'extern "C" __global__ void (\w+)\(([^)]*)\)', text):
        found[name] = []
        for parameter in parameters.split(","):
            kind = " ".join(re.sub(r"const|__restrict__|\*", " ", parameter).split()[:-1])
            while kind in aliases:
                kind = aliases[kind]
            found[name].append((kind, "*" in parameter))
    return found


@functools.cache
def compiled(code, options):
    kernels, launchers = signatures(code, options), ""
    for name, parameters in kernels.items():
        casts = ", ".join(
            f"*({kind}{'*' * pointer}*)args[{i}]" for i, (kind, pointer) in enumerate(parameters)
        )
        launchers += (
            f'extern "C" int launch_{name}(int blocks, int threads, int backwards, void** args) '
            f"{{ return fibers::launch(blocks, threads, backwards, [=] {{ {name}({casts}); }});"
            " }\n"
        )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "kernels.cu").write_text(code)
        (folder / "launchers.h").write_text(launchers)
        files = [f'-DKERNELS="{folder}/kernels.cu"', f'-DLAUNCHERS="{folder}/launchers.h"']
        flags = ["-O1", "-ffp-contract=off", "-shared", "-fPIC", *options, *files]
        subprocess.run(["g++", *flags, _SHIM, "-o", folder / "kernels.so"], check=True)
        return ctypes.CDLL(str(folder / "kernels.so")), kernels


def launch(code, options, name, blocks, threads, args, backwards):
    """Arrays among ``args`` are the device's; anything else must be a NumPy scalar."""
    library, kernels = compiled(code, options)
    assert len(args) == len(kernels[name]), f"{name} takes {len(kernels[name])} arguments"
    cells = []
    for place, (value, (kind, pointer)) in enumerate(zip(args, kernels[name], strict=True)):
        where = f"argument {place} of {name}"
        assert isinstance(value, np.ndarray if pointer else np.generic), where
        assert value.dtype == _TYPES[kind], f"{where} is {value.dtype}, not {kind}"
        assert value.flags.c_contiguous, f"{where} is strided"
        cells.append(np.array(value.ctypes.data if pointer else value))
    table = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
    diverged = getattr(library, f"launch_{name}")(blocks, threads, backwards, table)
    assert not diverged, f"the threads of {name} do not all reach the same barriers"
