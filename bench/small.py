"""Small problems beside GLTR, where Python's own time matters most: bench/run small."""

import sys
from functools import partial

import numpy as np

from lstrs_gpu import solve

from . import cases, peers
from .common import print_table, race, save

SIDES = (16, 32, 64)
#: Each kind of problem, with the geometric mean of our speed over GLTR's that is wanted.
KINDS = {
    "Reference": (lambda side: cases.reference((side, side)), 1.0),
    "General CSR": (lambda side: cases.shuffled(cases.reference((side, side))), 0.6),
}


def speed(case, rounds):
    """Over GLTR's at the faster of its two settings."""
    gltr = partial(peers.gltr, case.matrix, case.g, case.radius)
    solvers = {
        "ours": partial(solve, case.A, case.g, case.radius),
        "second pass": gltr,
        "stored": partial(gltr, stored=gltr()[1] // 2 + 10),
    }
    found = race(solvers, rounds)
    seconds, result = found.pop("ours")
    assert result.success
    return min(theirs for theirs, _ in found.values()) / seconds


def main(rounds=101):
    # In a fresh process GLTR's allocations fault, which this freed block prevents.
    np.ones(3 << 20)
    rows = []
    for kind, (make, wanted) in KINDS.items():
        speeds = {f"n = {side * side}": speed(make(side), rounds) for side in SIDES}
        mean = float(np.exp(np.log(list(speeds.values())).mean()))
        rows.append({"Speed / GLTR's": kind, **speeds, "Geometric mean": mean, "Wanted": wanted})
    print_table(rows)
    save("small", rows=rows)
    return int(any(row["Geometric mean"] < row["Wanted"] for row in rows))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
