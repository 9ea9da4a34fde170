"""The problems of the speed benchmarks, and independent checks of their answers."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from lstrs_gpu import Stencil, load


class Case(NamedTuple):
    A: Any
    g: np.ndarray
    radius: float
    #: In a hard case, the exact multiplier.
    multiplier: float | None = None

    @property
    def lowest(self):
        """The lowest eigenvalue of a shifted Laplacian, which is too large to factor in 3-D."""
        if not isinstance(self.A, Stencil) or np.ndim(self.A.diagonal):
            return None
        return self.A.diagonal + sum(2 - 2 * np.cos(np.pi / (m + 1)) for m in self.A.grid)

    @property
    def matrix(self):
        return self.A.tocsr()


def reference(grid, dtype=np.float64):
    """A = L − 5I, g uniform on (−0.5, 0.5), and a radius of 0.6·√n."""
    A = Stencil.laplacian(grid, diagonal=-5.0)
    g = np.random.default_rng(0).random(A.shape[0], dtype)
    g -= 0.5
    return Case(A, g, 0.6 * g.size**0.5)


def as_csr(case):
    return case._replace(A=case.matrix)


def with_potential(case):
    diagonal = np.random.default_rng(1).uniform(-5, -4.99, case.g.size)
    return case._replace(A=Stencil.laplacian(case.A.grid, diagonal=diagonal))


def with_coefficients(case):
    """−∇·(c∇u) − 5u with a random c on each edge."""
    upper = scipy.sparse.triu(case.matrix, 1).tocsr()
    upper.data *= np.random.default_rng(1).uniform(0.5, 1.5, upper.nnz)
    edges = upper + upper.T
    return case._replace(A=(edges - scipy.sparse.diags_array(edges.sum(axis=1) + 5)).tocsr())


def shuffled(case):
    """Unknowns shuffled within blocks of 256, and a random diagonal of up to 1e-3 added."""
    rng, n = np.random.default_rng(2), case.g.size
    order = rng.permuted(np.arange(n).reshape(-1, 256), axis=1).ravel()
    matrix = case.matrix[order][:, order] + scipy.sparse.diags_array(rng.uniform(0, 1e-3, n))
    return case._replace(A=matrix.tocsr().sorted_indices())


def hard(side):
    """g is odd along each row of the grid, so it misses the lowest eigenvector."""
    A, g, _, _ = reference((side, side))
    g = g.reshape(side, side)
    exact = 1 + 4 * np.cos(np.pi / (side + 1))
    return Case(A, (g - g[:, ::-1]).ravel(), float(side * side), exact)


def norm_of(matrix):
    start = np.random.default_rng(0).standard_normal(matrix.shape[0])
    values = scipy.sparse.linalg.eigsh(matrix, 1, v0=start, tol=1e-4, return_eigenvectors=False)
    return abs(float(values[0]))


def public_problems(folder):
    """The name, matrix and g of each matrix file in a folder. g is random unless it has one."""
    for path in sorted(Path(folder).rglob("*")):
        if path.name.endswith((".mtx.gz", ".npz")):
            matrix = load(path).tocsr()
            try:
                g = load(path, variable="g")
            except ValueError:
                g = np.random.default_rng(0).standard_normal(matrix.shape[0])
            yield path.name.partition(".")[0], matrix, g


def is_definite(matrix, shift):
    """Whether A + shift·I is positive definite: by Gershgorin, or by the pivots of LDLᵀ."""
    shifted = (matrix + shift * scipy.sparse.eye_array(matrix.shape[0])).tocsc()
    if (2 * shifted.diagonal() > abs(shifted).sum(axis=1)).all():
        return True
    factors = scipy.sparse.linalg.splu(
        shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )
    return bool((factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all())


def objective(matrix, g, x):
    x = x.astype(np.float64)
    return x @ (matrix @ x) / 2 + g @ x


def dual_bound(matrix, g, radius, multiplier, lowest=None):
    """A lower bound on the minimum, by weak duality, from SciPy's CG and a check of the pivots."""
    shift = multiplier * (1 + 1e-9) + 1e-300
    assert is_definite(matrix, shift) if lowest is None else lowest + shift > 0
    shifted = (matrix + multiplier * scipy.sparse.eye_array(g.size)).tocsr()
    y = scipy.sparse.linalg.cg(shifted, -g, rtol=1e-9, maxiter=50_000)[0]
    return objective(shifted, g, y) - multiplier * radius**2 / 2
