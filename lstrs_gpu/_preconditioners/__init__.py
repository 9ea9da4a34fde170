"""Rough inverses of A + μI: Jacobi, multigrid, Cholesky, and the user's."""
