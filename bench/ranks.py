"""Two single-threaded MPI ranks beside one process with two threads, plain and with multigrid."""

import json
import os
import statistics
import subprocess
import sys
from functools import partial
from pathlib import Path

from lstrs_gpu import solve

from . import cases
from .common import peak_memory, print_table, race, save
from .stiff_problems import diffusion


def worker():
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    A, g, radius, _ = cases.reference((2048, 2048))
    own = g.reshape(comm.size, -1)[comm.rank].copy()
    call = partial(solve, A, own, radius, comm=comm)
    assert call().success
    peak = max(comm.allgather(peak_memory(call)[0]))
    seconds = race({"solve": call}, 3)["solve"][0]
    A, g, radius, _ = diffusion((1024, 1024))
    own = g.reshape(comm.size, -1)[comm.rank].copy()
    call = partial(solve, A, own, radius, comm=comm, preconditioner="multigrid")
    assert call().success
    multigrid, result = race({"solve": call}, 1)["solve"]
    if comm.rank == 0:
        print(json.dumps([seconds, peak / 1e6, multigrid, result.matvecs]))


def measure(ranks):
    command = [Path(sys.executable).with_name("mpiexec"), "-n", str(ranks), sys.executable]
    environment = {**os.environ, "NUMBA_NUM_THREADS": str(2 // ranks)}
    arguments = ["-m", "bench.ranks", "--worker"]
    return json.loads(subprocess.check_output(command + arguments, env=environment))


def main():
    runs = [[measure(ranks) for ranks in (1, 2)] for _ in range(3)]
    columns = ("Seconds", "Work space of each, MB", "Multigrid, seconds", "Multigrid, products")
    rows = [
        {"Run": name}
        | {
            column: statistics.median(run[side][item] for run in runs)
            for item, column in enumerate(columns)
        }
        for side, name in enumerate(("1 process, 2 threads", "2 ranks, 1 thread each"))
    ]
    print_table(rows)
    save("ranks", rows=rows)


if __name__ == "__main__":
    worker() if "--worker" in sys.argv else main()
