"""Ill-conditioned problems: stiff public matrices, a phase field, and diffusion."""

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import cg, splu

from lstrs_gpu import Stencil, solve

from .cases import Case, norm_of

#: Those on which plain Lanczos takes over 2000 products.
HEAVY = [
    "1138_bus",
    "494_bus",
    "aug3dcqp",
    "bcsstk13",
    "bcsstk14",
    "bcsstk18",
    "bcsstm25",
    "nos2",
    "COSINE",
    "NCB20",
]


def stiff(matrix, g):
    """The radius at which μ = max(0, −λ_min) + 1e-7·‖A‖."""
    norm = norm_of(matrix)
    # With g = 0 the multiplier is max(0, −λ_min). The answers are judged apart from this.
    multiplier = solve(matrix, 0 * g, 1.0, rtol=1e-10).multiplier + 1e-7 * norm
    shifted = (matrix + multiplier * scipy.sparse.eye_array(g.size)).tocsc()
    x, unconverged = cg(shifted, g, rtol=1e-8, maxiter=3000)
    if unconverged:
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        x = splu(shifted, "MMD_AT_PLUS_A", **options).solve(g)
    return Case(matrix, g, float(np.linalg.norm(x)), multiplier)


def _field(grid):
    x, y, *z = np.ix_(*(np.arange(1, m + 1) / (m + 1) for m in grid))
    u = 0.8 * np.sin(3 * np.pi * x) * np.sin(2 * np.pi * y + x)
    return x, y, u * np.sin(np.pi * z[0]) if z else u


def phase_field(grid, conductivity=1.0, stretch=1.0):
    """The Hessian and gradient of a Ginzburg-Landau energy on the unit square or cube."""
    u, spacing = _field(grid)[2], [1 / (m + 1) / 0.05 for m in grid]
    spacing[0] *= stretch
    g = Stencil.diffusion(grid, 1.0, spacing=spacing) @ u + u**3 - u
    A = Stencil.diffusion(grid, conductivity, spacing=spacing, diagonal=3 * u * u - 1)
    return Case(A, g.ravel(), 0.3 * u.size**0.5)


def diffusion(grid, jump=100.0, stretch=1.0):
    """The same with a conductivity that varies smoothly, and jumps on islands."""
    x, y, _ = _field(grid)
    k = np.exp(np.sin(5 * x) * np.cos(7 * y)) * np.where(
        np.sin(9 * x) * np.sin(11 * y) > 0.5, jump, 1
    )
    return phase_field(grid, np.broadcast_to(k, grid), stretch)
