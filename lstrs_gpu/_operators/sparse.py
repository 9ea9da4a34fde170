"""Sparse matrices: checking their structure, and the statistics of their entries."""

from __future__ import annotations

import importlib
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import libraries
from .._backends.backend import Backend
from .._backends.vectors.space import Space
from . import arrays


def is_sparse(matrix: Any) -> bool:
    return bool(scipy.sparse.issparse(matrix)) or libraries.is_cupy_sparse(matrix)


def on_host(matrix: Any) -> Any:
    """A sparse matrix as SciPy's."""
    if not libraries.is_cupy_sparse(matrix):
        return matrix
    with libraries.device_of(matrix.data):
        return matrix.get()


def placed_like(matrix: Any, model: Any) -> Any:
    """SciPy's matrix on the device of another sparse matrix."""
    if not libraries.is_cupy_sparse(model):
        return matrix
    with libraries.device_of(model.data):
        floats = matrix if matrix.dtype.kind == "f" else matrix.astype(np.float64)
        return importlib.import_module("cupyx.scipy.sparse").csr_matrix(floats)


def require_well_formed(name: str, matrix: Any) -> None:
    """Refuse index arrays that would send SciPy's kernels, or ours, out of bounds."""
    if matrix.format == "coo":
        cause = _coordinate_fault(matrix)
    elif matrix.format in ("csr", "csc", "bsr"):
        cause = _compressed_fault(matrix)
    else:
        return
    if cause:
        raise ValueError(f"{name} is a malformed {matrix.format.upper()} matrix: {cause}")


def _out_of_range(indices: Any, extent: int) -> bool:
    return indices.size > 0 and (int(indices.min()) < 0 or int(indices.max()) >= extent)


def _coordinate_fault(matrix: Any) -> str | None:
    for indices, extent in zip((matrix.row, matrix.col), matrix.shape, strict=True):
        if indices.shape != matrix.data.shape:
            return "row, col and data differ in length"
        if _out_of_range(indices, extent):
            return f"an index is out of the range 0 to {extent - 1}"
    return None


def _compressed_fault(matrix: Any) -> str | None:
    block = matrix.blocksize if matrix.format == "bsr" else (1, 1)
    major, minor = matrix.shape[0] // block[0], matrix.shape[1] // block[1]
    if matrix.format == "csc":
        major, minor = minor, major
    starts, indices = matrix.indptr, matrix.indices
    if starts.dtype.kind not in "iu" or indices.dtype.kind not in "iu":
        return "indptr and indices must be integers"
    if starts.shape != (major + 1,):
        return f"indptr has shape {starts.shape}, not ({major + 1},)"
    if indices.shape != matrix.data.shape[: 1 if matrix.format == "bsr" else None]:
        return "indices and data differ in length"
    if int(starts[0]) != 0 or bool((starts[1:] < starts[:-1]).any()):
        return "indptr must start at 0 and never decrease"
    if (stored := int(starts[-1])) > indices.size:
        return f"indptr ends at {stored}, but there are only {indices.size} indices"
    if _out_of_range(indices[:stored], minor):
        return f"an index is out of the range 0 to {minor - 1}"
    return None


def host_csr(name: str, matrix: Any, space: Space, symmetric: bool = False) -> Any:
    """A checked SciPy CSR matrix in the working type, sharing the user's arrays if it can."""
    matrix = on_host(matrix)
    arrays.require_real(name, matrix)
    require_well_formed(name, matrix)
    if matrix.format == "csc" and symmetric:
        matrix = matrix.T
    elif matrix.format != "csr":
        # Repeated entries are summed on the way, and small integer types would overflow.
        matrix = (matrix if matrix.dtype.kind == "f" else matrix.astype(np.float64)).tocsr()
    flags = matrix.data.flags
    if matrix.data.dtype == space.precision and flags.c_contiguous and flags.aligned:
        return matrix
    with np.errstate(over="ignore"):
        values = np.require(matrix.data, space.precision, ("C", "A"))
    if matrix.dtype.kind == "f" and values.itemsize < matrix.dtype.itemsize:
        require_in_range(name, arrays.largest_entry(matrix.data), space)
    return scipy.sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def checked_csr(name: str, given: Any, space: Backend) -> Any:
    """A finite CSR matrix of any shape, which stays on the device if it is there."""
    if space.holds(given):
        arrays.require_real(name, given)
        require_well_formed(name, given)
        matrix = given.tocsr()
    else:
        matrix = host_csr(name, given, space)
    arrays.require_finite(name, arrays.largest_entry(matrix.data), space)
    return matrix


def is_viewable_tensor(given: Any) -> bool:
    """Whether it is a sparse matrix of PyTorch's, on a device that NumPy or CuPy can reach."""
    if not libraries.is_sparse_tensor(given) or given.ndim != 2:
        return False
    return libraries.host_of(given) != libraries.library_of(given)


def from_torch(given: Any) -> Any:
    """PyTorch's sparse tensors as SciPy's or CuPy's CSR, on the same memory. Others pass."""
    if libraries.is_sparse_tensor(given) and (given.ndim != 2 or given.dense_dim()):
        return given.detach().to_dense()
    if not is_viewable_tensor(given):
        return given
    rows = given.detach()
    if str(rows.layout).endswith(("bsr", "bsc")):
        rows = rows.to_sparse_coo()
    rows = rows.to_sparse_csr()
    values = rows.values()
    # Neither SciPy's nor CuPy's sparse matrices hold a type narrower than float32.
    values = values.float() if values.is_floating_point() and values.itemsize < 4 else values
    parts = [libraries.native(p) for p in (values, rows.col_indices(), rows.crow_indices())]
    home = "scipy.sparse" if isinstance(parts[0], np.ndarray) else "cupyx.scipy.sparse"
    # Set afterwards, because the constructor would copy the indices to narrow them.
    matrix = importlib.import_module(home).csr_matrix(tuple(given.shape), dtype=parts[0].dtype)
    matrix.data, matrix.indices, matrix.indptr = parts
    return matrix


def require_in_range(name: str, largest: float, space: Space) -> None:
    if 0 < largest < space.tiny / space.eps:
        raise ValueError(
            f"{name} is too small (about {largest:.0e}) for {space.precision.__name__}; "
            "rescale the problem or use float64"
        )
