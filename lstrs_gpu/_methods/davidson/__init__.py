"""The generalised Davidson method, for preconditioners and metrics.

It keeps a small basis V, and repeats three steps:

    solve the problem on V for y and μ,    r = (A + μM)V y + g,    append P·r to V.

P is the preconditioner, and only proposes directions, so the region keeps its shape. A full basis
restarts from x, the last x and a few more directions. Nothing is computed twice, so products need
not repeat to the bit. ``loop`` holds those steps, and a ``Subspace`` holds V in one of two forms:

- ``quadratic``: the Gram matrices VᵀA V and VᵀM V (Lampe, Rojas, Sorensen and Voss, SIAM J. Sci.
  Comput. 33, 2011). ``scaled_rows`` is the same in variables that even out A's rows.
- ``fit``: QR factors of K V and L V, because squaring K would lose half the digits (Lampe, Reichel
  and Voss, Linear Algebra Appl. 436, 2012).
"""
