"""Bounds on the variables: the box, a Hessian on its free variables, and fits within it."""
