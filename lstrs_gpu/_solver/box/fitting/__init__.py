"""Least squares within bounds, which is convex: the optimality conditions certify it."""
