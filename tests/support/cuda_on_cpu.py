"""Compiles CUDA C for the CPU, and calls it with every argument checked against its signature."""

import ctypes
import functools
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

_SHIM, _TRAFFIC = (Path(__file__).with_name(f"cuda_{name}.cpp") for name in ("shim", "traffic"))
_TYPES = {"int": np.int32, "long long": np.int64, "float": np.float32, "double": np.float64}
# The C library's own fma is exact too, but many times slower than the instruction.
_FMA = ["-mfma"] * (" fma " in Path("/proc/cpuinfo").read_text()) if Path("/proc").exists() else []


def signatures(code, options):
    """For each kernel, the C type of each parameter and whether it is a pointer."""
    command = ["g++", "-E", "-P", "-x", "c++", "-D__launch_bounds__(a,b)=", *options, "-"]
    text = subprocess.run(command, input=code, text=True, capture_output=True, check=True).stdout
    aliases = {name: kind for kind, name in re.findall(r"typedef ([\w ]+) (\w+);", text)}
    found = {}
    for name, parameters in re.findall(r'extern "C" __global__ void\s+(\w+)\(([^)]*)\)', text):
        found[name] = []
        for parameter in parameters.split(","):
            kind = " ".join(re.sub(r"const|__restrict__|\*", " ", parameter).split()[:-1])
            while kind in aliases:
                kind = aliases[kind]
            found[name].append((kind, "*" in parameter))
    return found


@functools.cache
def compiled(code, options, counted):
    kernels, launchers = signatures(code, options), ""
    for name, parameters in kernels.items():
        casts = ", ".join(
            f"*({kind}{'*' * pointer}*)args[{i}]" for i, (kind, pointer) in enumerate(parameters)
        )
        sizes = ", ".join(f"sizeof({kind}{'*' * pointer})" for kind, pointer in parameters)
        launchers += (
            f'extern "C" const long sizes_{name}[] = {{{sizes}}};\n'
            f'extern "C" int launch_{name}(int blocks, int threads, int backwards, void** given) '
            f"{{ return fibers::launch(blocks, threads, backwards, [](void** args) "
            f"{{ {name}({casts}); }}, given); }}\n"
        )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "kernels.cu").write_text(code)
        (folder / "launchers.h").write_text(launchers)
        files = [f'-DKERNELS="{folder}/kernels.cu"', f'-DLAUNCHERS="{folder}/launchers.h"']
        flags = ["-O1", "-ffp-contract=off", "-fPIC", *_FMA, *options, *files]
        flags += ["-fsanitize=thread"] * counted
        subprocess.run(["g++", "-c", *flags, _SHIM, "-o", folder / "kernels.o"], check=True)
        # Bound within the library, since kernels such as step share their names with libc's.
        parts = [folder / "kernels.o", *[_TRAFFIC] * counted, "-Wl,-Bsymbolic"]
        subprocess.run(
            ["g++", "-O1", "-shared", "-fPIC", *parts, "-o", folder / "k.so"], check=True
        )
        return ctypes.CDLL(str(folder / "k.so")), kernels


def launch(code, options, name, blocks, threads, args, backwards, counted=False):
    """Plain arrays among ``args`` are the device's, and one with fields is a struct by value.

    None is a null pointer. Anything else must be a NumPy scalar. If ``counted``, it gives the bytes
    loaded and stored.
    """
    library, kernels = compiled(code, options, counted)
    assert len(args) == len(kernels[name]), f"{name} takes {len(kernels[name])} arguments"
    sizes = (ctypes.c_long * len(args)).in_dll(library, f"sizes_{name}")
    assert sum(sizes) <= 4096, f"the arguments of {name} are too large"
    cells = []
    for place, (value, (kind, pointer)) in enumerate(zip(args, kernels[name], strict=True)):
        where = f"argument {place} of {name}"
        if kind not in _TYPES:
            assert value.dtype.names and (value.size, value.nbytes) == (1, sizes[place]), where
        elif not (pointer and value is None):
            assert isinstance(value, np.ndarray if pointer else np.generic), where
            assert value.dtype == _TYPES[kind], f"{where} is {value.dtype}, not {kind}"
            assert value.flags.c_contiguous, f"{where} is strided"
        if pointer:
            value = np.int64(0 if value is None else value.ctypes.data)
        cells.append(ctypes.create_string_buffer(value.tobytes()))
    table = (ctypes.c_void_p * len(args))(*map(ctypes.addressof, cells))
    diverged = getattr(library, f"launch_{name}")(blocks, threads, backwards, table)
    assert not diverged, f"the threads of {name} do not all reach the same barriers"
    return library.take_bytes() if counted else 0
