"""Independent judgement of answers: nothing here believes the solver's own report."""

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.optimize import brentq

from lstrs_gpu._backends.libraries import to_host


def dense(A):
    A = A.tocsr() if hasattr(A, "tocsr") else A
    return np.asarray(A.toarray() if scipy.sparse.issparse(A) else A, dtype=float)


def norm(v):
    return float(scipy.linalg.norm(v))


def violations(A, g, radius, result, rtol=None, extremes=None, equality=False):
    """The points of the promise that a result breaks. ``extremes`` are A's end eigenvalues."""
    x = to_host(result.x)
    eps = float(np.finfo(x.dtype).eps)
    rtol = rtol or (1e-8 if x.dtype == np.float64 else 1e-4)
    x, g = x.astype(float).ravel(), to_host(g).astype(float).ravel()
    low, high = extremes or np.linalg.eigvalsh(dense(A))[[0, -1]]
    floor, mu = 1000 * eps * max(abs(low), abs(high)), result.multiplier
    product = A(x) if callable(A) else A @ x
    found = []
    residual = norm(product + mu * x + g)
    if not residual <= rtol * (norm(g) or abs(mu) * radius) + floor * norm(x):
        found.append(f"residual {residual:.2e} with ‖g‖ = {norm(g):.2e}")
    if not norm(x) <= radius * (1 + 20 * eps):
        found.append(f"outside by {norm(x) / radius - 1:.2e}")
    if (mu > 0 or equality) and not norm(x) >= (1 - rtol) * radius:
        found.append(f"inside by {1 - norm(x) / radius:.2e}")
    if mu < 0 and not equality:
        found.append("negative multiplier")
    if not low + mu >= -rtol * max(abs(mu), norm(g) / radius) - floor:
        found.append(f"A + μI has the eigenvalue {low + mu:.2e}")
    return found


def assert_promise(A, g, radius, result, **options):
    assert result.success, result
    assert not violations(A, g, radius, result, **options), result


def spectral_solution(A, g, radius, equality=False):
    """The optimal objective and multiplier, from a full eigendecomposition."""
    values, vectors = np.linalg.eigh(dense(A))
    weights, gaps = vectors.T @ np.ravel(g), values - values[0]
    least = 1e-15 * (np.abs(values).max() + norm(g) / radius)
    least = least if equality else max(least, values[0])

    def excess(log_shift):
        return norm(weights / (gaps + np.exp(log_shift))) - radius

    shift = least
    if excess(np.log(least)) > 0:
        shift = np.exp(brentq(excess, np.log(least), np.log(2 * norm(g) / radius), xtol=1e-14))
    multiplier = shift - values[0]
    return -(weights**2 / (gaps + shift)).sum() / 2 - multiplier * radius**2 / 2, multiplier
