"""Drive the α iteration with an eigensolver of your own: here, SciPy's LOBPCG."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lobpcg

from lstrs_gpu import Stencil, solve


class Lobpcg:
    def eigenpairs(self, operator, start, tolerance):
        """The two lowest eigenvalues of the operator, and their eigenvectors as columns."""
        other = np.random.default_rng(0).standard_normal(start.size)
        wrapped = LinearOperator(operator.shape, operator.matvec, dtype=operator.dtype)
        block = np.stack([start, other], axis=1)
        return lobpcg(wrapped, block, largest=False, tol=tolerance, maxiter=2000)


def main(side=24):
    A = Stencil.laplacian((side, side), diagonal=-5.0)
    g = np.random.default_rng(1).uniform(-0.5, 0.5, side * side)
    return A, g, solve(A, g, 10.0, rtol=1e-5, eigensolver=Lobpcg())


if __name__ == "__main__":
    print(main()[-1])
