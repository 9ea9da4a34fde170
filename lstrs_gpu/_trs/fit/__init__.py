"""Least squares, as the trust-region problem with A = KᵀK and g = −Kᵀb."""
