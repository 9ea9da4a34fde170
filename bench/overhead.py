"""Python's time for an iteration, on a problem too small for arithmetic: bench/run overhead.

Each figure is the difference between a long solve and a short one, so that set-up does not count.
"""

import sys
from functools import partial

import numpy as np

from lstrs_gpu import Stencil, solve

from .common import print_table, race, save

TARGET = 10
#: The products of the short and the long solve, both of which run out of them.
PRODUCTS = {None: (200, 600), "jacobi": (30, 130)}


def problems(side=20):
    contrast = np.where(np.random.default_rng(0).random((side, side)) < 0.3, 1e4, 1.0)
    A = Stencil.diffusion((side, side), contrast, spacing=1 / side, diagonal=-200.0)
    return {"Stencil": A, "CSR": A.tocsr()}


def solves(A):
    g = np.ones(A.shape[0])
    return {
        (name, most): partial(solve, A, g, 1.0, preconditioner=name, max_matvecs=most, rtol=1e-12)
        for name, limits in PRODUCTS.items()
        for most in limits
    }


def main(rounds=101):
    rows = []
    for label, A in problems().items():
        found, each = race(solves(A), rounds), {}
        for name, limits in PRODUCTS.items():
            (short, few), (long, many) = (found[name, most] for most in limits)
            each[name] = 1e6 * (long - short) / (many.matvecs - few.matvecs)
        times = {"Lanczos step, µs": each[None], "Jacobi iteration, µs": each["jacobi"]}
        rows.append({"A": label, **times, "Ratio": each["jacobi"] / each[None]})
    print_table(rows)
    save("overhead", rows=rows)
    met = all(row["Ratio"] <= TARGET for row in rows)
    print(f"An iteration takes at most {TARGET} Lanczos steps: met = {met}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
