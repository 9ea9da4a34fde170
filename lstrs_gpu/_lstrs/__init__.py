"""The paper's α iteration, on Python floats."""
