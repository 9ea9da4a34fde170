"""Problems whose spectra are known by construction."""

import json
from pathlib import Path

import numpy as np
import scipy.sparse

from lstrs_gpu import Stencil

SHARED = Path(__file__).parents[3] / "shared" / "data"
SMALL_CASES = json.loads((Path(__file__).parents[1] / "data" / "small-cases.json").read_text())
BOUNDARIES = {"dirichlet": "constant", "periodic": "wrap", "neumann": "reflect"}
SPECTRA = ("uniform", "clustered", "repeated", "singular", "graded", "definite", "outlier")
GRADIENTS = ("random", "hard", "near-hard", "zero", "eigenvector")


class Reflected:
    """U·diag(values)·U for a Householder reflection U, with its entries hidden."""

    def __init__(self, values, rng):
        self.values = np.asarray(values)
        self.u = rng.uniform(-0.5, 0.5, len(values))
        self.u /= np.linalg.norm(self.u)
        self.extremes = (self.values.min(), self.values.max())
        self.calls = 0

    def reflect(self, v):
        return v - 2 * (self.u @ v) * self.u

    def __call__(self, v):
        self.calls += 1
        return self.reflect(self.values * self.reflect(v))


def spectrum(kind, n, rng):
    values = {
        "uniform": lambda: rng.uniform(-1, 1, n),
        "clustered": lambda: (
            rng.choice(rng.uniform(-1, 1, 4), n)
            + 10.0 ** rng.uniform(-14, -3) * rng.standard_normal(n)
        ),
        "repeated": lambda: rng.choice(rng.uniform(-1, 1, 5), n),
        "singular": lambda: rng.uniform(0.01, 1, n) * (rng.random(n) < 0.6),
        "graded": lambda: np.logspace(-rng.uniform(1, 9), 0, n) * rng.choice([-1, 1, 1], n),
        "definite": lambda: np.logspace(-rng.uniform(0, 9), 0, n),
        "outlier": lambda: np.append(-(10.0 ** rng.uniform(-10, 1)), rng.uniform(0, 1, n - 1)),
    }[kind]()
    return np.sort(values)


def random_problem(seed, sizes=(1, 2, 3, 7, 40, 150, 600), decades=100):
    """A Reflected operator, g and a radius, in random units."""
    rng = np.random.default_rng(seed)
    n = int(rng.choice(sizes))
    values, kind = spectrum(rng.choice(SPECTRA), n, rng), rng.choice(GRADIENTS)
    weights, lowest = rng.standard_normal(n), values <= values[0] + 1e-12
    if kind == "eigenvector":
        weights = np.eye(1, n, rng.integers(n))[0]
    elif kind != "random":
        weights[lowest] *= 10.0 ** rng.uniform(-14, -3) if kind == "near-hard" else 0.0
        weights *= kind != "zero"
    critical = np.linalg.norm(weights[~lowest] / (values[~lowest] - values[0])) or 1.0
    near = 1 + rng.choice([-1, 1]) * 10.0 ** rng.uniform(-9, -1)
    radius = critical * rng.choice([near, 10.0 ** rng.uniform(-4, 4), 2.0])
    curvature, length = 10.0 ** rng.uniform(-decades, decades, 2)
    A = Reflected(values * curvature, rng)
    return A, A.reflect(weights) * curvature * length, radius * length


def matrix_of(A):
    matrix = np.array([A(column) for column in np.eye(A.values.size)])
    return (matrix + matrix.T) / 2


def laplacian_problem(grid, hard=False, seed=0, dtype=np.float64):
    """L − (2d + 1)·I with g, a radius, and the two ends of its spectrum."""
    A = Stencil.laplacian(grid, diagonal=-2.0 * len(grid) - 1)
    g = np.random.default_rng(seed).uniform(-0.5, 0.5, grid).ravel()
    radius = 0.6 * np.sqrt(g.size)
    if hard:
        q = np.ones(1)
        for extent in grid:
            q = np.kron(q, np.sin(np.pi * np.arange(1, extent + 1) / (extent + 1)))
        g -= q * (q @ g) / (q @ q)
        radius = 10.0 * max(grid) ** 2
    spread = sum(2 * np.cos(np.pi / (extent + 1)) for extent in grid)
    return A, g.astype(dtype), radius, (-1 - spread, -1 + spread)


def embedded(case, n=5000):
    """A small case as one block of a large rotated operator, which has the same solution."""
    block, dtype = np.array(case["A"]), case.get("dtype", "float64")
    m, rng = len(block), np.random.default_rng(1)
    ends = np.linalg.eigvalsh(block)[[0, -1]]
    rest = rng.uniform(0.5, 1, n - m) * (np.abs(ends).max() or 1.0)
    reflect = Reflected(np.ones(n), rng).reflect

    def multiply(v):
        w = reflect(v)
        return reflect(np.concatenate([block @ w[:m], rest * w[m:]]))

    g = reflect(np.concatenate([case["g"], np.zeros(n - m)])).astype(dtype)
    return multiply, g, (min(ends[0], rest.min()), max(ends[1], rest.max()))


def random_stencil(grid, boundary, seed=0):
    """Full weights, five wide along the last axis, with a diagonal that varies."""
    rng = np.random.default_rng(seed)
    weights = rng.standard_normal((3,) * (len(grid) - 1) + (5,))
    for axis in range(len(grid)) if boundary == "neumann" else [None]:
        weights = weights + np.flip(weights, axis)
    return Stencil(grid, weights, diagonal=rng.standard_normal(grid), boundary=boundary)


def ragged_matrix(n, seed=0):
    """Symmetric, with empty rows, short ones, and one that is nearly full."""
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(n, size=(2, 3 * n))
    rows[:n] = n // 2
    keep = (rows % 7 != 3) & (columns % 7 != 3) | (n < 7)
    values = rng.standard_normal(keep.sum()) / np.where(rows[keep] == n // 2, np.sqrt(n), 1)
    half = scipy.sparse.csr_array((values, (rows[keep], columns[keep])), (n, n))
    return (half + half.T).tocsr()
