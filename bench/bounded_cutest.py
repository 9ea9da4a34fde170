"""``minimize`` beside SciPy's methods on CUTEst's problems with bounds: bench/run bounded_cutest.

A problem is solved if the projected gradient at the returned x has a norm of at most 1e-5. The
peers' results are kept in bench/out, and are computed only once.
"""

import argparse
import contextlib
import csv
import io
import json
import time
import warnings
from pathlib import Path

import numpy as np
import scipy.optimize
from optiprofiler.problem_libs.s2mpj import s2mpj_tools

import lstrs_gpu

from .common import output, print_table, save

GTOL, MOST_EVALUATIONS = 1e-5, 3000
OURS, PEERS = "lstrs-gpu", ("L-BFGS-B", "TNC", "trust-constr")


class OutOfBudget(BaseException):
    """No solver takes it for a fault of the function."""


def problem_names():
    """A rule fixed before any run: all that have bounds alone, and at most 50 unknowns."""
    with Path(s2mpj_tools.__file__).with_name("probinfo_python.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["ptype"] == "b"]
    return sorted(row["problem_name"] for row in rows if int(row["dim"]) <= 50)


def projected_norm(problem, x):
    """That of P(x − g) − x, which is fair to a method that never quite reaches a bound."""
    return float(np.linalg.norm(np.clip(x - problem.grad(x), problem.xl, problem.xu) - x))


def attempt(problem, method, seconds):
    """One that runs out of evaluations or of CPU time is judged at its last iterate."""
    start, deadline = np.clip(problem.x0, problem.xl, problem.xu), time.process_time() + seconds
    row, last = {"evaluations": 0, "outside": 0, "capped": False}, [start]

    def counted(function):
        def call(x):
            row["evaluations"] += 1
            row["outside"] += int(((x < problem.xl) | (x > problem.xu)).any())
            if row["evaluations"] > MOST_EVALUATIONS or time.process_time() > deadline:
                raise OutOfBudget
            return function(x)

        return call

    # L-BFGS-B, TNC and trust-constr test the largest entry, and their other tests are turned off.
    gtol = GTOL / start.size**0.5
    options = {
        OURS: {"gtol": GTOL},
        "L-BFGS-B": {"gtol": gtol, "ftol": 0},
        "TNC": {"gtol": 0, "ftol": 0, "xtol": 0, "maxfun": MOST_EVALUATIONS},
        "trust-constr": {"gtol": gtol / 1000, "xtol": 1e-14},
    }

    def watch(x, *_):
        last[0] = np.array(x)

    try:
        result = scipy.optimize.minimize(
            counted(problem.fun),
            start,
            method=lstrs_gpu.minimize if method == OURS else method,
            jac=counted(problem.grad),
            hess=counted(problem.hess) if method in (OURS, "trust-constr") else None,
            bounds=scipy.optimize.Bounds(problem.xl, problem.xu),
            callback=watch,
            options=options[method],
        )
        last[0], row["message"] = result.x, str(result.message)
    except OutOfBudget:
        row["capped"] = True
    except (ValueError, np.linalg.LinAlgError):
        if method == OURS:
            raise
    norm = projected_norm(problem, np.clip(last[0], problem.xl, problem.xu))
    return {**row, "gradient": norm, "solved": norm <= GTOL}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10, help="CPU time for each attempt")
    parser.add_argument("--every", type=int, default=1, help="take every so-manieth problem")
    options, results = parser.parse_args(), {}
    cache = output(f"bounded_cutest_peers_{options.seconds:g}.json")
    peers = json.loads(cache.read_text()) if cache.exists() else {}
    warnings.simplefilter("ignore")
    for name in problem_names()[:: options.every]:
        with contextlib.redirect_stdout(io.StringIO()):
            problem = s2mpj_tools.s2mpj_load(name)
            if name not in peers:
                peers[name] = {peer: attempt(problem, peer, options.seconds) for peer in PEERS}
                cache.write_text(json.dumps(peers))
            results[name] = {OURS: attempt(problem, OURS, options.seconds), **peers[name]}
        print(name, *(method for method, run in results[name].items() if run["solved"]), flush=True)
    rows = [
        {
            "Method": method,
            f"Solved, of {len(results)}": sum(row[method]["solved"] for row in results.values()),
            "Capped": sum(row[method]["capped"] for row in results.values()),
            "Left the box": sum(row[method]["outside"] > 0 for row in results.values()),
        }
        for method in (OURS, *PEERS)
    ]
    print_table(rows)
    save("bounded_cutest", summary=rows, problems=results)


if __name__ == "__main__":
    main()
