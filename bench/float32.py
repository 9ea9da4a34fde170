"""What float32 costs where it must go on in float64: bench/run float32."""

from functools import partial

import numpy as np
from scipy.sparse.linalg import spsolve

from lstrs_gpu import Stencil, solve

from .common import print_table, race, save

SIDE, CONTRAST, RTOL = 512, 1000.0, 1e-4


def succeeds(run):
    return run().success


def main():
    places = np.linspace(-0.5, 0.5, SIDE)
    in_disc = places[:, None] ** 2 + (places + 0.05) ** 2 < 1 / 16
    A, g = Stencil.diffusion((SIDE, SIDE), 1 + (CONTRAST - 1) * in_disc), np.ones(SIDE * SIDE)
    best = spsolve(A.tocsr().tocsc(), -g)
    size = np.linalg.norm(best)
    solves = {
        kind: partial(solve, A, g.astype(kind), 2 * size, rtol=RTOL)
        for kind in ("float32", "float64")
    }
    # No result is held while the other type runs, which would spare that one its page faults.
    times = race({kind: partial(succeeds, run) for kind, run in solves.items()}, 31)
    results = {kind: run() for kind, run in solves.items()}
    rows = [
        {
            "Type": kind,
            "Success": result.success,
            "Products": result.matvecs,
            "Seconds": times[kind][0],
            "Error": f"{np.linalg.norm(result.x - best) / size:.0e}",
        }
        for kind, result in results.items()
    ]
    print_table(rows)
    save("float32", rows=rows)


if __name__ == "__main__":
    main()
