"""Nonlinear least squares: the Gauss-Newton model, its Jacobians and its losses."""
