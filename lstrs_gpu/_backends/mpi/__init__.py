"""Vectors and operators split across MPI ranks."""
