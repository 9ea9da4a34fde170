"""Check the promise independently: bench/run promise (FOLDER | --random N | --scales N)."""

import argparse
import os
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

from lstrs_gpu import solve
from tests.support import scales_sweep, sweep

from .cases import is_definite, norm_of, public_problems
from .common import print_table, save, timed

RTOL, EPS = 1e-8, np.finfo(float).eps
LARGEST_DENSE = 3000
#: Each sweep's trial, and one in how many of its problems may be unsolved.
SWEEPS = {"sweep": (sweep.trial, 5000), "scales": (scales_sweep.trial, 500)}


def keeps_promise(matrix, g, radius, result, norm):
    x, multiplier, floor = result.x, result.multiplier, 1000 * EPS * norm
    length, g_norm = np.linalg.norm(x), np.linalg.norm(g)
    return bool(
        result.success
        and np.linalg.norm(matrix @ x + multiplier * x + g) <= RTOL * g_norm + floor * length
        and (1 - RTOL) * radius * (multiplier > 0) <= length <= radius * (1 + 20 * EPS)
        and is_definite(matrix, multiplier + RTOL * max(multiplier, g_norm / radius) + floor)
    )


def exact_hard_case(matrix, g, norm):
    """g without its part in the lowest eigenspace, and twice the radius that makes it hard."""
    values, vectors = np.linalg.eigh(matrix.toarray())
    if values[0] > -1e-3 * norm:
        return None
    rest = values > values[0] + 1e-10 * norm
    weights = (g @ vectors)[rest]
    return vectors[:, rest] @ weights, 2 * np.linalg.norm(weights / (values[rest] - values[0]))


def public(folder):
    rows, verdicts = [], []
    for name, matrix, g in public_problems(folder):
        norm = norm_of(matrix)
        cases = {f"{f}×": (g, f * np.linalg.norm(g) / norm) for f in (1, 30, 1000)}
        if g.size <= LARGEST_DENSE and (hard := exact_hard_case(matrix, g, norm)):
            cases["hard"] = hard
        rows.append({"Matrix": name, "n": g.size})
        for label, (vector, radius) in cases.items():
            seconds, result = timed(partial(solve, matrix, vector, radius))
            verdicts.append(keeps_promise(matrix, vector, radius, result, norm))
            verdict = result.certificate if verdicts[-1] else "FAILED"
            rows[-1][label] = f"{result.matvecs}, {verdict}, {seconds:.3f} s"
    print("Products, certificate and time, at radii of 1, 30 and 1000 times ‖g‖/‖A‖:")
    print_table(rows)
    print(f"\n{sum(verdicts)} of {len(verdicts)} solves keep the promise.")
    save("promise", rows=rows)
    return 0 if verdicts and all(verdicts) else 1


def judged(trial, seed):
    verdicts, facts = trial(seed)
    facts.pop("result", None)
    facts["options"] = {
        name: value if np.isscalar(value) else type(value).__name__
        for name, value in facts.get("options", {}).items()
    }
    return verdicts, facts


def random(name, count, first, jobs):
    """At least ``count`` solves. The sweep's ``trial(seed)`` repeats any of them."""
    trial, rarity = SWEEPS[name]
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "1"
    seeds, tally = range(first, first + count), Counter()
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        for seed, (verdicts, facts) in zip(
            seeds, pool.map(partial(judged, trial), seeds, chunksize=50), strict=True
        ):
            tally.update(verdict.partition(":")[0] for verdict in verdicts)
            for verdict in set(verdicts) - {"kept", "limited"}:
                print(f"seed {seed}: {verdict}; {facts}", flush=True)
    names = ("kept", "limited", "failed", "false", "raised")
    print_table([{"solves": tally.total(), **{name: tally[name] for name in names}}])
    save(name, **tally)
    return int(bool(tally["false"] or tally["raised"] or rarity * tally["failed"] > tally.total()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    what = parser.add_mutually_exclusive_group(required=True)
    what.add_argument("folder", nargs="?")
    what.add_argument("--random", type=int, metavar="N", help="sweep N seeded problems")
    what.add_argument("--scales", type=int, metavar="N", help="the same, over many decades")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, help="processes; one for each core by default")
    given = parser.parse_args()
    if given.folder:
        return public(given.folder)
    name = "scales" if given.scales else "sweep"
    return random(name, given.scales or given.random, given.first, given.jobs)


if __name__ == "__main__":
    sys.exit(main())
