"""Which methods run, in which order, and the loop that runs them."""
