"""Making the backend on which a problem's vectors live."""

from __future__ import annotations

from typing import Any

import array_api_compat as compat
import numpy as np

from . import libraries
from .backend import Backend
from .host import HostBackend
from .system import compiling
from .system.ranks import ALONE, Ranks
from .vectors.space import Array

#: Up to this many unknowns, a solve on NumPy is over before a kernel could be loaded.
LARGEST_UNFUSED = 4096
# Around a product that we cannot see, the kernels pay only once vectors have left the cache.
_LARGEST_UNTHREADED = 100_000


def backend_of(model: Array, precision: type[np.floating], n: int) -> Backend:
    """A backend on the device of ``model``, with nothing to compile for the CPU."""
    library = libraries.host_of(model)
    if library == "numpy":
        return HostBackend(precision, n)
    return make_backend(library, libraries.native(model), precision, n)


def make_backend(
    library: str,
    model: Any,
    precision: type[np.floating],
    n: int,
    ranks: Ranks = ALONE,
    structured: bool = False,
) -> Backend:
    """``model`` gives the device, if it is an array of ``library``."""
    if library != libraries.library_of(model) or (host := libraries.host_of(model)) == library:
        return MAKERS.get(library, _plain)(model, precision, n, ranks, structured)
    backend = MAKERS[host](libraries.native(model), precision, n, ranks, structured)
    backend.name, backend.user_array = library, model
    return backend


def _plain(model: Any, precision: Any, n: int, ranks: Ranks, structured: bool) -> Backend:
    return Backend(libraries.namespace_of(model), compat.device(model), precision, n, ranks)


def _numpy(model: Any, precision: Any, n: int, ranks: Ranks, structured: bool) -> Backend:
    largest = LARGEST_UNFUSED if structured else _LARGEST_UNTHREADED
    if ranks.largest(n) <= largest or not compiling.is_allowed():
        return HostBackend(precision, n, ranks)
    from .cpu.backend import CpuBackend

    return CpuBackend(precision, n, ranks)


def _cupy(model: Any, precision: Any, n: int, ranks: Ranks, structured: bool) -> Backend:
    from .cuda.backend import CudaBackend

    device = model.device if libraries.library_of(model) == "cupy" else None
    return CudaBackend(device, precision, n, ranks)


MAKERS = {"numpy": _numpy, "cupy": _cupy}


def make_ranks(comm: Any) -> Ranks:
    if comm is None:
        return ALONE
    from .mpi.ranks import MpiRanks

    ranks = MpiRanks(comm)
    return ranks if ranks.count > 1 else ALONE
