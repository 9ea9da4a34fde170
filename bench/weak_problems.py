"""Problems whose preconditioner leaves CG hundreds of steps. Each is posed at a chosen μ."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg, eigsh, spsolve

from lstrs_gpu import Preconditioner, Stencil, solve


class Weak(NamedTuple):
    A: Any
    g: np.ndarray
    multiplier: float
    #: The solution, the diagonal that preconditions before μ is added to it, and the metric.
    x: np.ndarray
    diagonal: np.ndarray | None = None
    metric: Any = None

    @property
    def radius(self):
        length = np.sqrt(self.x @ self.in_metric(self.x))
        return length if self.multiplier else 2 * length

    def in_metric(self, v):
        return v if self.metric is None else self.metric @ v

    def inverse(self, multiplier):
        return scipy.sparse.diags_array(1 / np.abs(self.diagonal + multiplier))

    def solve(self, **options):
        own = Preconditioner(for_shift=self.inverse, definite=True)
        chosen = "jacobi" if scipy.sparse.issparse(self.A) else own
        options = {"preconditioner": None if self.diagonal is None else chosen, **options}
        return solve(self.A, self.g, self.radius, metric=self.metric, **options)

    def cg_products(self, rtol=1e-8):
        """Those of SciPy's CG, which is told μ and has the same preconditioner."""
        steps, mu = [], self.multiplier
        B = LinearOperator(self.A.shape, lambda v: self.A @ v + mu * self.in_metric(v), dtype=float)
        P = None if self.diagonal is None else self.inverse(mu)
        assert not cg(B, -self.g, rtol=rtol, M=P, callback=lambda _: steps.append(1))[1]
        return len(steps)

    def allowed_products(self, rtol=1e-8):
        """Without the certificate."""
        products = self.cg_products(rtol)
        return 2 * products + 60 if self.multiplier else 1.25 * products + 30


def _posed(A, g, multiplier):
    shifted = scipy.sparse.csc_array(A + multiplier * scipy.sparse.eye_array(g.size))
    return Weak(A, g, multiplier, spsolve(shifted, -g), A.diagonal())


def inclusions(seed, on_boundary, side=32):
    """Diffusion past 16 square blocks that conduct 100 to 100,000 times better, with Jacobi."""
    blocks = 10 ** np.random.default_rng(seed).uniform(2, 5, (4, 4))
    inside = np.pad(np.ones((side // 8,) * 2), side // 16)
    conductivity = np.maximum(np.kron(blocks, inside), 1.0)
    A = Stencil.diffusion((side, side), conductivity).tocsr()
    return _posed(A, np.ones(side * side), 20 / side**2 * on_boundary)


def low_rank_update(seed, on_boundary, n=2000, rank=30):
    """A diagonal plus a stiff term of low rank, as an operator.

    On the boundary the diagonal spans five decades and preconditions. Inside it is the identity,
    and the metric is a mass matrix.
    """
    rng, diagonal = np.random.default_rng(seed), np.geomspace(1, 1e5 if on_boundary else 1, n)
    columns = np.linalg.qr(rng.standard_normal((n, rank)))[0]
    F = np.sqrt(diagonal)[:, None] * columns * np.geomspace(1, 100, rank)
    A = LinearOperator((n, n), lambda v: diagonal * v + F @ (v @ F), dtype=float)
    g, shifted = rng.standard_normal(n), diagonal + 2.0 * on_boundary
    # By Woodbury's formula.
    inner = np.linalg.solve(np.eye(rank) + F.T / shifted @ F, g / shifted @ F)
    x = (F @ inner - g) / shifted
    if on_boundary:
        return Weak(A, g, 2.0, x, diagonal)
    return Weak(A, g, 0.0, x, None, Stencil((n,), np.array([1, 4, 1]) / 6).tocsr())


def near_the_pole(seed, gap, side=32):
    """A Laplacian in a random potential, made indefinite, with μ at ``gap`` above the pole.

    The lowest eigenvector makes up most of x, and g holds only ``gap`` times as much of it. So 0
    gives the hard case.
    """
    rng, n = np.random.default_rng(seed), side * side
    A = Stencil.laplacian((side, side), diagonal=rng.uniform(-0.2, 0, (side, side))).tocsr()
    (lowest,), vectors = eigsh(scipy.sparse.csc_array(A), 1, sigma=-1, v0=np.ones(n))
    q, rest = vectors[:, 0], rng.standard_normal(n)
    x = rest - q * (q @ rest) + 2 * np.sqrt(n) * q
    multiplier = gap - lowest
    return Weak(A, -(A @ x + multiplier * x), multiplier, x, A.diagonal())
