"""The public functions, with their checks and their docstrings."""
