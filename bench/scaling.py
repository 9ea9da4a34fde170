"""Growth with n, host time, start-up, and 134 million unknowns: bench/run scaling [--huge]."""

import resource
import subprocess
import sys
from functools import partial

import numpy as np

from lstrs_gpu import solve

from . import cases
from .common import host_share, peak_memory, print_table, race, save, timed


def growth():
    for side in (1000, 1778, 3163):
        A, g, radius, _ = cases.reference((side, side))
        call = partial(solve, A, g, radius)
        call()
        peak, result = peak_memory(call)
        seconds, steps = race({"solve": call}, 5)["solve"][0], result.history[-2].matvecs
        yield {
            "n": g.size,
            "Steps": steps,
            "Seconds": seconds,
            "ns per step per unknown": 1e9 * seconds / steps / g.size,
            "Work space, vectors": peak / g.nbytes,
        }


def long_solve():
    """A long grid and a huge radius make for over 5000 steps."""
    A, g, _, _ = cases.reference((4000, 250))
    call = partial(solve, A, g, 2e5, preconditioner=None)
    seconds, (share, result) = timed(partial(host_share, call))
    assert result.success
    return {"Steps": result.history[-2].matvecs, "Seconds": seconds, "Host share": share}


def start_up():
    def process(code):
        return partial(subprocess.run, [sys.executable, "-c", code], check=True)

    modules = ("scipy.sparse.linalg", "lstrs_gpu")
    times = race({name: process(f"import {name}") for name in modules}, 11)
    return {f"import {name}, s": seconds for name, (seconds, _) in times.items()}


def huge():
    A, g, radius, _ = cases.reference((512, 512, 512))
    seconds, result = timed(partial(solve, A, g, radius))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    # The plain NumPy product, which shares no kernel with the solve.
    residual = np.linalg.norm(A @ result.x + result.multiplier * result.x + g) / np.linalg.norm(g)
    assert result.success
    assert residual <= 1e-8
    return {
        "n": g.size,
        "Radius": radius,
        "Steps": result.history[-2].matvecs,
        "Seconds": seconds,
        "Certificate": result.certificate,
        "Residual": residual,
        "Whole process, GiB": peak,
    }


def main():
    if "--huge" in sys.argv:
        tables = {"huge": [huge()]}
    else:
        tables = {"growth": list(growth()), "host": [long_solve()], "start_up": [start_up()]}
    for rows in tables.values():
        print_table(rows)
    save("huge" if "huge" in tables else "scaling", **tables)


if __name__ == "__main__":
    main()
