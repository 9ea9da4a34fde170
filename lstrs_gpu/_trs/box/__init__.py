"""Bounds on the variables: the box, and a Hessian on its free variables."""
