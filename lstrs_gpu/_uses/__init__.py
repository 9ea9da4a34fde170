"""Uses of the solver: least squares and minimisation."""
