"""The first solve after an install: bench/run cold_start [--against CHECKOUT] [SIDE ...].

Each solve of the reference problem runs in a fresh process with an empty cache of kernels, and then
in another that finds them cached. Importing the package is not counted.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from .common import print_table, save

TARGET = 0.6
PROGRAM = """
import time, numpy as np
from lstrs_gpu import Stencil, solve
A = Stencil.laplacian(({side}, {side}), diagonal=-5.0)
g = np.random.default_rng(0).uniform(-0.5, 0.5, A.shape[0])
wall, cpu = time.perf_counter(), time.process_time()
assert solve(A, g, 0.6 * {side}).success
print(time.perf_counter() - wall, time.process_time() - cpu)
"""


def first_solves(checkout, side):
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(checkout)}
        command = [sys.executable, "-c", PROGRAM.format(side=side)]
        cold, cached = (
            subprocess.check_output(command, cwd=cache, env=environment).split() for _ in range(2)
        )
    return {"Cold, s": float(cold[0]), "Cold, CPU s": float(cold[1]), "Cached, s": float(cached[0])}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sides", nargs="*", type=int, default=[128, 1024])
    parser.add_argument("--against", type=Path, help="a checkout of an earlier release")
    arguments, rows = parser.parse_args(), []
    for side in arguments.sides:
        rows.append(row := {"Grid": f"{side}²", **first_solves(Path(__file__).parents[1], side)})
        if arguments.against:
            row["Earlier, s"] = first_solves(arguments.against.resolve(), side)["Cold, s"]
            row["Ratio"] = row["Cold, s"] / row["Earlier, s"]
    print_table(rows)
    save("cold_start", rows=rows)
    return int(any(row.get("Ratio", 0) > TARGET for row in rows))


if __name__ == "__main__":
    sys.exit(main())
