"""Large problems on which "auto" was never tuned. Each takes a size, and returns a ``Case``.

To tune on one of them, move it to applied_problems.py, and write another in its place.
"""

#: With a size that takes a moment, to compile the kernels.
TINY = {}
