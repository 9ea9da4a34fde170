"""Algorithm 4.1 of the paper, on Python floats."""
