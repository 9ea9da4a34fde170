"""Krylov factorisations, and the sources of eigenpairs of the bordered matrix."""
