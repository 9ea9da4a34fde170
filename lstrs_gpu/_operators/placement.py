"""Making the space in which a problem's vectors live."""

from __future__ import annotations

from typing import Any

import array_api_compat as compat
import numpy as np

from .._backends import libraries
from .._backends.host import HostSpace
from .._backends.ranks import ALONE, Ranks
from .._backends.space import Array, Space

#: Up to this many unknowns, a solve on NumPy is over before a kernel could be loaded.
LARGEST_UNFUSED = 4096


def plain_space(model: Array, precision: type[np.floating], n: int) -> Space:
    """A space in the library and on the device of ``model``."""
    return make_space(libraries.library_of(model), model, precision, n)


def make_space(
    library: str,
    model: Any,
    precision: type[np.floating],
    n: int,
    ranks: Ranks = ALONE,
    fused: bool = False,
) -> Space:
    """``model`` gives the device, if it is an array of ``library``."""
    if library == "cupy":
        from .._backends.cuda.space import CudaSpace

        device = model.device if libraries.library_of(model) == "cupy" else None
        return CudaSpace(device, precision, n, ranks)
    if library != "numpy":
        return Space(libraries.namespace_of(model), compat.device(model), precision, n, ranks)
    if fused and ranks.largest(n) > LARGEST_UNFUSED:
        from .._backends.cpu.space import FusedSpace

        return FusedSpace(precision, n, ranks)
    return HostSpace(precision, n, ranks)
