"""The outer trust-region loop for nonlinear problems, and the models that it steps on."""
