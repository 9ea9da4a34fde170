"""The text of the CUDA modules, with a stencil's shape written into its own."""

from __future__ import annotations

from importlib import resources
from typing import Any

import numpy as np

from ..matrices.stencil_form import StencilForm

#: As in common.cuh and vectors.cu.
BLOCK, BLOCKS_PER_PROCESSOR, TILE_BYTES = 256, 4, 16
MOST_TERMS, MOST_DOTS, MOST_ROTATED = 48, 16, 16
# A kernel's arguments may take 4 KiB. With four resident blocks, a thread can spare half of its
# registers for loads.
_MOST_BY_VALUE, _REGISTER_BYTES = 400, 128
VECTORS = (
    "vectors.cu",
    "box.cu",
)
GRID, CSR_LEVEL = ("grid.cu", "cycle.cu"), ("csr.cu", "csr_level.cu", "cycle.cu")
CSR, STENCIL = ("csr.cu", "sweeps.cu"), ("stencil.cu", "sweeps.cu")
_C_TYPES = {"float32": "float", "float64": "double", "int32": "int", "int64": "long_t"}
_BOUNDARIES = {"dirichlet": 0, "periodic": 1, "neumann": 2}


def source(files: tuple[str, ...], header: str = "") -> str:
    folder = resources.files(__package__)
    return header + "".join(
        folder.joinpath(name).read_text("utf-8") for name in ("common.cuh", *files)
    )


def options(real: Any, index: Any) -> tuple[str, ...]:
    real_type, index_type = (_C_TYPES[np.dtype(kind).name] for kind in (real, index))
    return ("--std=c++17", f"-DREAL={real_type}", f"-DINDEX={index_type}")


def fits_by_value(form: StencilForm) -> bool:
    """Whether a stencil's weights and addresses can be a kernel's arguments."""
    return len(form.taps) + len(form.couplings) <= _MOST_BY_VALUE


def _streams(form: StencilForm) -> int:
    """The arrays that a product reads."""
    return 1 + (form.diagonal is not None) + len(form.couplings)


def _loads(form: StencilForm) -> int:
    """The numbers that a row loads."""
    return _streams(form) + len(form.taps) + 3 * len(form.couplings)


def tile_points(form: StencilForm, itemsize: int) -> int:
    """The points that a thread takes at once: enough for ``TILE_BYTES`` that no cache holds."""
    wanted = -(-TILE_BYTES // (_streams(form) * itemsize))
    return max(min(wanted, 2 * _REGISTER_BYTES // (_loads(form) * itemsize)), 1)


def _tiling(form: StencilForm, itemsize: int) -> tuple[int, int]:
    """A tile's points, and the blocks that can be resident with registers for its loads."""
    points = tile_points(form, itemsize)
    return points, 4 if points * _loads(form) * itemsize <= _REGISTER_BYTES else 2


def stencil_header(form: StencilForm) -> str:
    """Weights stay arguments, so that stencils of one shape share their kernels."""
    missing = (0,) * (3 - len(form.grid))
    taps, couplings = ([missing + shift for shift, _ in own] for own in (form.taps, form.couplings))
    reach = np.abs([(0, 0, 0), *taps, *couplings]).max(axis=0)
    extents = (1,) * len(missing) + form.grid
    kinds = missing + tuple(_BOUNDARIES[boundary] for boundary in form.boundaries)
    macros: dict[str, Any] = {
        "HAS_DIAGONAL": int(form.diagonal is not None),
        "BY_VALUE": int(fits_by_value(form)),
    }
    names = ("POINTS", "RESIDENT_BLOCKS")
    for name, single, double in zip(names, _tiling(form, 4), _tiling(form, 8), strict=True):
        macros[name] = f"(sizeof(REAL) == 4 ? {single} : {double})"
    for axis, extent, widest, kind in zip("ZYX", extents, reach, kinds, strict=True):
        macros |= {f"N{axis}": extent, f"R{axis}": widest, f"B{axis}": kind}
    for name, shifts in (("TAP", taps), ("COUPLING", couplings)):
        macros[f"{name}_COUNT"] = len(shifts)
        macros[f"{name}S(X)"] = " ".join(f"X{(*shift, k)}" for k, shift in enumerate(shifts))
    return "".join(f"#define {name} {value}\n" for name, value in macros.items())
