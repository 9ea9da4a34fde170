"""Large problems on which "auto" was never tuned. Each takes a size, and returns a ``Case``.

To tune on one of them, move it to large_problems.py, and write another in its place.
"""

import math

import numpy as np
import scipy.sparse

from lstrs_gpu import Stencil

from .cases import Case


def _near_the_pole(A, rng):
    """With a random g of unit variance, this radius puts μ about 1e-7·‖A‖ above the pole."""
    A = scipy.sparse.csr_array((A + A.T) / 2)
    return Case(A, rng.standard_normal(A.shape[0]), 1 / (1e-7 * abs(A).sum(axis=1).max()))


def _laplacian(first, second, weights, n):
    W = scipy.sparse.csr_array((weights, (first, second)), (n, n))
    return scipy.sparse.diags_array((W + W.T).sum(axis=1)) - W - W.T


def pipes(n=60_000):
    """A network that is a tree with a few loops, with conductances over four decades."""
    rng, nodes = np.random.default_rng(3), np.arange(1, n)
    parents = np.maximum(nodes - rng.integers(1, 40, n - 1), 0)
    loops = rng.integers(n - 200, size=n // 50)
    first, second = np.r_[nodes, loops], np.r_[parents, loops + rng.integers(1, 200, loops.size)]
    return _near_the_pole(_laplacian(first, second, 10 ** rng.uniform(-2, 2, first.size), n), rng)


def social(n=60_000):
    """The Laplacian of a graph with hubs, shifted to be indefinite."""
    rng = np.random.default_rng(3)
    first, second = np.tile(np.arange(n), 4), (n * rng.random(4 * n) ** 3).astype(int)
    A = _laplacian(first, second, np.ones(4 * n), n) - 0.5 * scipy.sparse.eye_array(n)
    return Case(A.tocsr(), rng.standard_normal(n), 3 * math.sqrt(n))


def inpainting(m=250):
    """A thin-plate prior on an image of which one pixel in fifty is known."""
    rng, L = np.random.default_rng(3), Stencil.laplacian((m, m), boundary="neumann").tocsr()
    known = 1.0 * (rng.random(m * m) < 0.02)
    A = (L @ L + scipy.sparse.diags_array(known)).tocsr()
    return Case(A, known * rng.standard_normal(m * m), 0.5 * m)


def helmholtz(m=40):
    """A wave in a cube of two materials, with a few dozen negative eigenvalues."""
    rng = np.random.default_rng(3)
    speed = np.where(np.indices((m,) * 3).sum(axis=0) > 1.5 * m, 1.0, 4.0)
    A = Stencil.diffusion((m,) * 3, speed, spacing=1 / m, diagonal=-400.0)
    return Case(A, rng.standard_normal(m**3), 0.1 * m**1.5)


def control(steps=10_000, states=6):
    """The Gauss-Newton matrix of a trajectory, which is block tridiagonal."""
    rng, eye = np.random.default_rng(3), scipy.sparse.eye_array
    skew = rng.standard_normal((states, states))
    dynamics = np.eye(states) + 0.01 * (skew - skew.T)
    J = eye(steps * states) - scipy.sparse.kron(eye(steps, k=-1), dynamics)
    return _near_the_pole(J.T @ J, rng)


def channels(m=400):
    """Flow in a plane through channels that conduct 10,000 times better than the rock."""
    y, x = np.indices((m, m)) / m
    conductivity = np.where(np.sin(25 * y + 3 * np.sin(7 * x)) > 0.8, 1e4, 1.0)
    return Case(Stencil.diffusion((m, m), conductivity), np.ones(m * m), 0.1 * m**2)


def mixed_units(m=36):
    """A well-conditioned 3-D problem whose unknowns have units over three decades."""
    rng = np.random.default_rng(3)
    units = scipy.sparse.diags_array(10 ** rng.uniform(-1.5, 1.5, m**3))
    return _near_the_pole(units @ Stencil.laplacian((m,) * 3, diagonal=0.5).tocsr() @ units, rng)


def springs(m=150):
    """A plane lattice of springs with diagonal braces, held along one edge."""
    rng, index = np.random.default_rng(3), np.arange(m * m).reshape(m, m)
    bars = []
    for down, right in ((0, 1), (1, 0), (1, 1)):
        ends = index[: m - down, : m - right].ravel(), index[down:, right:].ravel()
        pick = [scipy.sparse.eye_array(m * m, format="csr")[end] for end in ends]
        bars.append(scipy.sparse.kron(pick[1] - pick[0], [[down, right]], format="csr"))
    B = scipy.sparse.vstack(bars, format="csr")[:, 2 * m :]
    A = B.T @ scipy.sparse.diags_array(rng.uniform(1, 10, B.shape[0])) @ B
    return _near_the_pole(A, rng)


#: With a size that takes a moment, to compile the kernels.
TINY = {pipes: 5000, social: 5000, inpainting: 70, helmholtz: 17, control: 800, channels: 70}
TINY |= {mixed_units: 17, springs: 50}
