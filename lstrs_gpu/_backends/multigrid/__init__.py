"""The levels of a V-cycle: smooth, restrict and prolong."""
