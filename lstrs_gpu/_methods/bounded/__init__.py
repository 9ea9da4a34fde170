"""The methods for a fit within bounds. Both minimise ½‖Ky − b‖² + ½μ·yᵀMy, and find μ with y.

A face is a choice of the variables that are free to leave their bounds. On a face the problem is a
fit in a ball, which ``tradeoff`` solves. ``search`` takes a few directions on each face, and needs
only products. ``active_set`` solves each face exactly, from the entries of K. Before either,
``unbounded`` runs the methods for a fit without bounds, in case none of them binds.
"""
