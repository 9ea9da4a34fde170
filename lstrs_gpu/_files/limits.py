"""What a file may ask of this machine. docs/files.md states these limits."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .._backends.system.machine import free_host_memory

# Below this, nothing is worth asking the system about.
_TRIVIAL_BYTES = 16 << 20
#: What a solve needs for each row: ten vectors.
_BYTES_PER_ROW = 80


def require_memory(needed: float, what: str, share: float = 0.5) -> None:
    if needed > _TRIVIAL_BYTES and needed > (allowed := share * free_host_memory()):
        raise ValueError(
            f"{what} needs {needed / 2**30:.3g} GiB, more than memory can hold "
            f"(the limit here is {allowed / 2**30:.3g} GiB)"
        )


def require_shape(rows: int, columns: int, entries: int = 0) -> None:
    if min(rows, columns) < 1 or entries < 0:
        raise ValueError(f"the declared size {rows} x {columns} with {entries} entries is empty")
    require_memory(_BYTES_PER_ROW * max(rows, columns), f"the declared size {rows} x {columns}", 1)
    require_memory(24 * entries, f"the declared count of {entries} entries")


def require_one_triangle(rows: np.ndarray, columns: np.ndarray, n: int) -> None:
    """Mirroring a "symmetric" file that holds both triangles would double its entries."""
    above, below = rows < columns, rows > columns
    if above.any() and below.any():
        rows, columns = rows.astype(np.int64), columns.astype(np.int64)
        both = np.intersect1d(rows[above] * n + columns[above], columns[below] * n + rows[below])
        if both.size:
            i, j = (index + 1 for index in divmod(int(both[0]), n))
            raise ValueError(
                f"it is marked symmetric but holds both ({i}, {j}) and ({j}, {i}); "
                "store one triangle, or mark it general"
            )


def assemble(
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    shape: Any,
    mirror: int = 0,
    conjugate: bool = False,
) -> Any:
    """``mirror`` is 1 for a symmetric matrix given as one triangle, −1 for a skew one, or 0."""
    if mirror:
        if shape[0] != shape[1]:
            raise ValueError(f"it is marked symmetric but is rectangular, {shape[0]} x {shape[1]}")
        require_one_triangle(rows, columns, shape[0])
        off = rows != columns
        rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
        values = np.append(values, mirror * (values[off].conj() if conjugate else values[off]))
    index = np.int32 if max(*shape, values.size) < 2**31 else np.int64
    return scipy.sparse.coo_array((values, (rows.astype(index), columns.astype(index))), shape)


def from_triplets(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: Any) -> Any:
    """Indices count from 0, and may still be floats."""
    for indices, extent in zip((rows, columns), shape, strict=True):
        if (wrong := np.flatnonzero((indices < 0) | (indices >= extent) | (indices % 1 != 0))).size:
            raise ValueError(
                f"entry {wrong[0] + 1} has an index that is out of range, or not whole"
            )
    return assemble(rows, columns, values, shape)
