"""Matrices as a backend sees them: their storage, their products, and bounds from entries."""
