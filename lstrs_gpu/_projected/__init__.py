"""The small dense problems that the methods solve on the host."""
