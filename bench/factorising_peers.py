"""GALAHAD's TRS and TREK. They pin their threads, so each runs in a process of its own."""

import importlib
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse

_START_UP = 3


def _solve(name, lower, g, radius):
    solver, n = importlib.import_module(f"galahad.{name}"), g.size
    options = solver.initialize()
    names = ("symmetric_linear_solver", "definite_linear_solver", "linear_solver")
    options.update({key: "mumps" for key in names if key in options})
    rows, columns = (np.asarray(index, np.int64) for index in (lower.row, lower.col))
    solver.load(n, "coordinate", lower.nnz, rows, columns, None, options)
    if name == "trs":
        x = solver.solve_problem(n, radius, 0.0, g, lower.nnz, lower.data)
    else:
        x = solver.solve_problem(n, lower.nnz, lower.data, g, radius)
    status = solver.information()["status"]
    solver.terminate()
    return (x[0] if isinstance(x, tuple) else x) if status == 0 else None


def run(name, matrix, g, radius, rounds=1, limit=300):
    """The median seconds and x. x is None after a failure, or with the ``limit`` as the seconds."""
    environment = {**os.environ, "OMP_CANCELLATION": "TRUE", "OMP_PROC_BIND": "TRUE"}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "problem")
        path.write_bytes(pickle.dumps((name, scipy.sparse.tril(matrix).tocoo(), g, radius, rounds)))
        command = [sys.executable, "-m", "bench.factorising_peers", path]
        try:
            subprocess.run(
                command, env=environment, timeout=limit + _START_UP, check=True, capture_output=True
            )
        except subprocess.TimeoutExpired:
            return limit / rounds, None
        except subprocess.SubprocessError:
            return np.inf, None
        return pickle.loads(path.read_bytes())


def main(path):
    *problem, rounds = pickle.loads(path.read_bytes())
    times = []
    for _ in range(rounds):
        start = time.perf_counter()
        x = _solve(*problem)
        times.append(time.perf_counter() - start)
    path.write_bytes(pickle.dumps((statistics.median(times), x)))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
