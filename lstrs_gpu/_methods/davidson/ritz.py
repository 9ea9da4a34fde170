"""The Ritz pairs of A on a search space, in the Euclidean norm or in a metric."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._projected.tridiagonal import EPS
from ..._result import Halt, Status
from .gram_basis import GramBasis, Projection

# The shift grows by this factor, until it has passed 1/ε times the first one.
_GROWTH, _MOST_SHIFTS = 4.0, 28


class RitzPairs(NamedTuple):
    """Ascending values, and as columns the weights of vectors of length 1 in the region's norm."""

    values: np.ndarray
    columns: np.ndarray


def ritz_pairs(basis: GramBasis, unit: float, multiplier: float) -> RitzPairs:
    """Of A/unit, against M if there is one. ``multiplier`` is about the μ/unit to be expected."""
    if basis.M is None:
        return euclidean_pairs(basis, unit)
    return _against_metric(basis, basis.M, unit, abs(multiplier))


def euclidean_pairs(basis: GramBasis, unit: float) -> RitzPairs:
    values, columns, failed = lapack.dsygv(basis.A.matrix / unit, basis.gram)
    if failed:
        raise Halt(Status.STALLED)
    return RitzPairs(values, columns)


def _against_metric(
    basis: GramBasis, metric: Projection, unit: float, multiplier: float
) -> RitzPairs:
    """N = VᵀM V may be singular, so it is diagonalised against a definite B = H + σN.

    For any σ above μ, that perturbs H + μN only by the rounding of B.
    """
    H, N, gram, eps = (
        basis.A.matrix / unit,
        metric.matrix,
        basis.gram,
        basis.space.eps,
    )
    metric_size = metric.operator.norm_seen
    _require_semidefinite(N, gram, 1000 * eps * metric_size)
    h_size, n_size = float(np.abs(H).max()), max(float(np.abs(N).max()), eps * metric_size)
    shift = (h_size or 1.0) / (n_size or 1.0) + 2 * multiplier
    ridge = 4 * eps * (h_size + shift * n_size)
    for _ in range(_MOST_SHIFTS):
        # Definite at half the shift, so that B is well clear of singular.
        if not lapack.dpotrf(H + shift / 2 * N + ridge * gram)[1]:
            break
        shift *= _GROWTH
    else:
        raise Halt(Status.STALLED, "The metric seems singular along a direction that leads down.")
    squares, columns, failed = lapack.dsygv(N, H + shift * N + ridge * gram)
    if failed:
        raise Halt(Status.STALLED)
    # Not Rayleigh quotients: each would move by its own rounding, which skew vectors magnify.
    squares = np.maximum(squares, EPS * EPS * max(float(squares.max()), 1 / shift))
    energies = 1 - shift * squares if h_size else np.zeros_like(squares)
    # A direction that only the ridge holds up is null for both A and M, and x has no use for it.
    useful = np.flatnonzero(ridge * np.einsum("ij,ij->j", columns, gram @ columns) < 0.9)
    if not useful.size:
        raise Halt(Status.STALLED, "g lies in a null space that A and the metric share.")
    values = energies[useful] / squares[useful]
    order = useful[np.argsort(values)]
    return RitzPairs(np.sort(values), columns[:, order] / np.sqrt(squares[order]))


def _require_semidefinite(N: np.ndarray, gram: np.ndarray, rounding: float) -> None:
    if rounding and lapack.dpotrf(N + rounding * gram)[1]:
        raise ValueError("metric is not positive definite: vᵀM v is negative for some v")
