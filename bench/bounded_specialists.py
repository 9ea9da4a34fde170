"""Fits with bounds beside their specialists: bench/run bounded_specialists [--no-timing]."""

import argparse
import time

import numpy as np
import scipy.sparse
from scipy.optimize import brentq, nnls

from lstrs_gpu import least_squares

POSITIVE = (0, np.inf)


def banded_blur(n):
    weights = np.hanning(13)[1:-1]
    return scipy.sparse.diags_array(
        weights / weights.sum(), offsets=range(-5, 6), shape=(n, n), format="csr"
    )


def differences(n, order):
    weights = np.diff(np.eye(order + 1), order, axis=0)[0]
    return scipy.sparse.diags_array(
        weights, offsets=range(order + 1), shape=(n - order, n), format="csr"
    )


def with_noise(K, x, level):
    """K, b, and the norm of the noise in b."""
    clean = K @ x
    errors = level * clean.std() * np.random.default_rng(1).standard_normal(clean.size)
    return K, clean + errors, float(np.linalg.norm(errors))


def curve(n, level=0.0):
    """Two blurred hills on a plain of this ``level``."""
    t = np.linspace(0, 1, n)
    hills = sum(np.maximum(1 - ((t - top) / 0.15) ** 2, 0) ** 3 for top in (0.3, 0.75))
    return with_noise(banded_blur(n), level + hills, 0.03)


def peaks(m, n):
    """A dictionary of n Lorentzian peaks, and a spectrum that is made of 25 of them."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, m)
    K = 1 / (1 + ((t[:, None] - rng.random(n)) / rng.uniform(0.01, 0.2, n)) ** 2)
    return with_noise(K, rng.random(n) * (np.arange(n) < 25), 0.01)


def uneven_columns(n):
    """A well-conditioned band, whose columns are in units that span four decades."""
    rng = np.random.default_rng(0)
    band = scipy.sparse.diags_array([1.0, 3, -1], offsets=(-2, 0, 1), shape=(n, n))
    units = 10 ** rng.uniform(-3, 1, n)
    return with_noise(band @ scipy.sparse.diags_array(units), rng.standard_normal(n) / units, 0.1)


def nnls_to_noise(K, b, noise):
    """Brent's method on log μ, with one ``nnls`` for each value."""
    n = K.shape[1]

    def excess(log_multiplier):
        stacked = np.vstack([K, np.exp(log_multiplier / 2) * np.eye(n)])
        return np.linalg.norm(K @ nnls(stacked, np.append(b, np.zeros(n)))[0] - b) - noise

    return brentq(excess, -20, 10, xtol=1e-6)


def row(name, unit, result, ours, specialist, theirs):
    return {
        "fit": name,
        "success": result.success,
        "unit": unit,
        "ours": ours,
        "specialist": specialist,
        "its": theirs,
        "ratio": ours / theirs,
    }


def beside_no_bound(name, K, b, noise, bounds, **options):
    free = least_squares(K, b, noise=noise, **options)
    ours = least_squares(K, b, noise=noise, bounds=bounds, **options)
    return row(name, "products", ours, ours.matvecs, "no bound", free.matvecs)


def beside_nnls(name, K, b, noise=None):
    start = time.process_time()
    ours = least_squares(K, b, noise=noise, bounds=POSITIVE)
    middle = time.process_time()
    if noise is None:
        nnls(K, b)
    else:
        nnls_to_noise(K, b, noise)
    peer = "nnls" if noise is None else "nnls in brentq"
    return row(name, "CPU seconds", ours, middle - start, peer, time.process_time() - middle)


def main():
    from .common import print_table, save

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-timing", action="store_true", help="only count products")
    options, uneven, second = parser.parse_args(), uneven_columns(2000), differences(2000, 2)
    rows = [
        beside_no_bound("A bound that never binds, uneven columns", *uneven, (-1e6, None)),
        beside_no_bound("x ≥ 0, uneven columns", uneven[0], uneven[1], 8 * uneven[2], POSITIVE),
        beside_no_bound("x ≥ 0, second differences", *curve(2000), POSITIVE, scaling=second),
    ]
    if not options.no_timing:
        K, b, noise = peaks(200, 1300)
        rows.append(beside_nnls("x ≥ 0, 200 × 1300 dense", K, b))
        rows.append(beside_nnls("The same, to a noise level", K, b, 1.1 * noise))
    print_table(rows)
    save("bounded_specialists", rows=rows)


if __name__ == "__main__":
    main()
