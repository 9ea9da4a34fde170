"""``info``: versions, devices, and the backend that would run."""

from __future__ import annotations

import importlib
import importlib.metadata
import platform
from argparse import Namespace

from .. import __version__
from .._backends import selection
from .._backends.system.machine import free_host_memory
from .codes import SUCCESS

_PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "pyamg",
    "array-api-compat",
    "matplotlib",
    "h5py",
    "mpi4py",
    "torch",
)


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _gpus() -> list[tuple[str, str]]:
    if obstacle := selection.gpu_obstacle():
        return [("gpu", f"none usable: {obstacle}")]
    cupy = importlib.import_module("cupy")
    rows = [("cupy", cupy.__version__)]
    for index in range(cupy.cuda.runtime.getDeviceCount()):
        facts = cupy.cuda.runtime.getDeviceProperties(index)
        size = facts["totalGlobalMem"] / 2**30
        rows.append((f"gpu {index}", f"{facts['name'].decode()}, {size:.1f} GiB"))
    return rows


def run(arguments: Namespace) -> int:
    from .._backends.cpu.team import allowed_threads

    rows = [("lstrs-gpu", __version__), ("python", platform.python_version())]
    rows += [(package, _version(package)) for package in _PACKAGES]
    free = free_host_memory() / 2**30
    rows.append(("cpu", f"{platform.machine()}, {allowed_threads()} threads, {free:.1f} GiB free"))
    for name, value in rows + _gpus():
        print(f"{name:>16}: {value}")
    choice = selection.choose(arguments.backend)
    origin = f"{choice.name!r} in {choice.origin}" if choice.name else "the data, as nothing is set"
    print(f"{'backend':>16}: {selection.library_for(choice, 'numpy', True)} (from {origin})")
    return SUCCESS
