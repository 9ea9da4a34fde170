"""The state of a solve: its options, its problem, one run at one radius, and the result."""
