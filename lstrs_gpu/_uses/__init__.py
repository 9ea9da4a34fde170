"""Uses of the solver: least squares."""
