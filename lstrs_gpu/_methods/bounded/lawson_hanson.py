"""min ‖Ay − b‖ in a box, for a dense A on the host.

One variable at a time leaves its bound or meets one, and the QR factors of the free columns follow
by updates (Lawson and Hanson, Solving Least Squares Problems, 1974, chapter 23; with two bounds,
Stark and Parker, Comput. Stat. 10, 1995). The answer is only a start: rounding may end it early.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..._trs.box.box import Box

# The most changes of the face for each variable, and the changes between two reports.
_MOST_CHANGES, _BETWEEN_REPORTS = 30, 64


def from_corner(A: np.ndarray, b: np.ndarray, box: Box) -> np.ndarray | None:
    """By SciPy's compiled ``nnls``, which starts cold. None unless each variable has one bound."""
    from scipy.optimize import nnls

    has_lower = np.isfinite(box.lower)
    if (has_lower == np.isfinite(box.upper)).any():
        return None
    corner = np.where(has_lower, box.lower, box.upper)
    units = np.where(has_lower, 1.0, -1.0) / _lengths(A)
    try:
        return (
            corner + units * nnls(A * units, b - A @ corner, maxiter=_MOST_CHANGES * units.size)[0]
        )
    except RuntimeError:
        return None


def from_point(
    A: np.ndarray, b: np.ndarray, box: Box, y: np.ndarray, lost: float, report: Callable[[], None]
) -> tuple[np.ndarray, np.ndarray]:
    """The solution from a y in the box, and which variables are free.

    A unit column counts as dependent on others if it is within ``lost`` of their span.
    """
    lengths = _lengths(A)
    columns = _FreeColumns(A, lengths, np.flatnonzero(box.inside(y)), lost)
    # Between two gains a variable is released only once, so nothing cycles.
    released, least, residual = np.zeros(y.size, bool), np.inf, b - A @ y
    for change in range(1, _MOST_CHANGES * y.size):
        if not change % _BETWEEN_REPORTS:
            report()
        path, image = columns.fit(residual)
        length = min(box.reach(y, path), 1.0)
        y, residual = box.advance(y, path, length), residual - length * image
        if length < 1:
            columns.remove((path != 0) & (box.room(y, path) == 0))
            continue
        if (size := float(np.linalg.norm(residual))) < least * (1 - lost):
            least, released[:] = size, False
        pull = np.abs(box.projected_gradient(y, -(residual @ A))) / lengths
        pull[released] = pull[columns.free] = 0
        if not pull[strongest := int(pull.argmax())] > lost * size:
            break
        released[strongest] = True
        columns.append(strongest)
    return y, np.isin(np.arange(y.size), columns.free)


def _lengths(A: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.einsum("ij,ij->j", A, A))
    return np.where(lengths > 0, lengths, 1.0)


class _FreeColumns:
    """QR factors of the free columns of A, each of which is brought to length 1."""

    def __init__(self, A: np.ndarray, lengths: np.ndarray, free: np.ndarray, lost: float) -> None:
        self._A, self._lengths, self._lost, most = A, lengths, lost, min(A.shape)
        self._Q, self._R = np.zeros((len(A), most), order="F"), np.zeros((most, most), order="F")
        Q, R, order = scipy.linalg.qr(A[:, free] / lengths[free], mode="economic", pivoting=True)
        rank = int(np.count_nonzero(np.abs(R.diagonal()) > lost))
        self._keep(free[order[:rank]], Q, R)

    def _keep(self, free: np.ndarray, Q: np.ndarray, R: np.ndarray) -> None:
        self.free, k = free, free.size
        self._Q[:, :k], self._R[:k, :k] = Q[:, :k], R[:k, :k]

    def fit(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The step that removes the most of a residual, and its image."""
        k, step = self.free.size, np.zeros(self._lengths.size)
        overlaps = residual @ self._Q[:, :k]
        if k:
            solution = scipy.linalg.lapack.dtrtrs(self._R[:, :k], overlaps)[0]
            step[self.free] = solution / self._lengths[self.free]
        return step, self._Q[:, :k] @ overlaps

    def append(self, variable: int) -> None:
        """By Gram-Schmidt, twice. A dependent column is left out."""
        k, rest = self.free.size, self._A[:, variable] / self._lengths[variable]
        Q, overlaps = self._Q[:, :k], np.zeros(k)
        for _ in range(2):
            found = rest @ Q
            rest, overlaps = rest - Q @ found, overlaps + found
        if (length := np.linalg.norm(rest)) > self._lost and k < len(self._R):
            self._Q[:, k], self._R[k, :k] = rest / length, 0.0
            self._R[:k, k], self._R[k, k] = overlaps, length
            self.free = np.append(self.free, variable)

    def remove(self, is_removed: np.ndarray) -> None:
        for place in np.flatnonzero(is_removed[self.free])[::-1].tolist():
            k, rest = self.free.size, np.delete(self.free, place)
            factors = self._Q[:, :k], self._R[:k, :k]
            if place < k - 1:
                options = {"which": "col", "overwrite_qr": True, "check_finite": False}
                factors = scipy.linalg.qr_delete(*factors, place, **options)
            self._keep(rest, *factors)
