"""Independent judgement of points 5 to 7 of the promise, in extended precision."""

import numpy as np
import scipy.sparse

WIDE = np.longdouble
SINGLE, DOUBLE = (float(np.finfo(kind).eps) for kind in (np.float32, np.float64))
LARGEST_DENSE = 600


def norm(v):
    v = np.abs(np.asarray(v)).astype(WIDE).ravel()
    return np.sqrt(v @ v)


def blocks_of(A):
    """A as a stack of dense blocks: itself if it is small, and otherwise its 2 × 2 blocks."""
    n = A.shape[0]
    if n <= 150:
        return A.toarray().astype(float)[None]
    if A.diagonal(1)[1::2].any() or scipy.sparse.triu(A, 2).nnz:
        assert n <= LARGEST_DENSE
        return A.toarray().astype(float)[None]
    first, second, between = A.diagonal()[::2], A.diagonal()[1::2], A.diagonal(1)[::2]
    return np.array([[first, between], [between, second]], float).transpose(2, 0, 1)


def broken_row(A, g, x, mu, rtol, eps, certified=True):
    """Point 5, for a sparse A."""
    t, sizes = max(rtol**0.5, 1000 * eps), abs(mu) + abs(A.astype(float)).sum(axis=1)
    residual = A.astype(WIDE) @ x + mu * x + g
    if (np.abs(residual) > t * sizes * np.abs(x).max()).any():
        return "a row's residual is too large"
    blocks = blocks_of(A)
    roots = np.sqrt(np.where(sizes > 0, sizes, 1.0)).reshape(len(blocks), -1)
    scaled = (blocks + mu * np.eye(blocks.shape[1])) / roots[:, None] / roots[..., None]
    if certified and np.linalg.eigvalsh(scaled).min() < -t:
        return "the row-scaled curvature is negative"
    return None


def broken_float32(A, g, radius, x, mu, rtol):
    """Point 6: x keeps the promise with the limited floor, or rounds a point that keeps it."""
    values, vectors = np.linalg.eigh(blocks_of(A))
    size, length, residual = np.abs(values).max(), norm(x), A.astype(WIDE) @ x + mu * x + g
    allowed = (rtol + 10 * SINGLE) * (norm(g) or abs(mu) * WIDE(radius))
    lowest = values.min() + mu + rtol * max(abs(mu), norm(g) / radius)
    limited = min(1000 * SINGLE * size, rtol**0.5 * max(abs(mu), norm(g) / (length or 1)))
    if norm(residual) <= allowed + limited * length and lowest >= -limited:
        return None
    # Rounding x moves each spectral part of the residual by at most its eigenvalue times ε‖x‖.
    parts = np.einsum("bij,bi->bj", vectors, residual.reshape(values.shape))
    rest = np.maximum(np.abs(parts) - np.abs(values + mu) * SINGLE * length, 0)
    floor = 1000 * DOUBLE * size
    if norm(rest) <= allowed + floor * length and lowest >= -floor:
        return None
    return "float32's floor excuses it"


def silent_rounding(result, warned, residual, g, x, rtol):
    """Point 7, given the true residual. The factor allows for that of a rounded product."""
    if warned != ("Rounding" in result.message):
        return "the message and the warning disagree"
    large = norm(residual) > 2 * rtol**0.5 * max(norm(g), abs(result.multiplier) * norm(x))
    return "rounding is silent" if large and not warned else None
