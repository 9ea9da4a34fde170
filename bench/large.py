"""Large real problems by default: bench/run large [FOLDER] [--old CHECKOUT] [--only NAMES].

The default is compared with an older checkout, with each named preconditioner, and with TRS and
TREK. A rival is cut off once it is clearly the slower. FOLDER holds the heavy public matrices.
"""

import argparse
import contextlib
import os
import pickle
import re
import resource
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

from lstrs_gpu import solve
from lstrs_gpu._backends.system.ranks import ALONE
from lstrs_gpu._driver.preconditioning import Preconditioning
from lstrs_gpu._preconditioners import cholmod, costs
from lstrs_gpu._preconditioners.candidates import CholeskyProspect
from lstrs_gpu._preconditioners.choice import built_in
from lstrs_gpu._trs.prepare import prepare
from lstrs_gpu._trs.settings import Settings

from . import applied_problems, cases, factorising_peers, large_problems, unseen_problems
from .common import print_table, race, save, timed
from .stiff_problems import HEAVY, stiff

NAMED = (None, "jacobi", "multigrid", "cholesky")
CLEARLY_SLOWER = 1.6
# Sizes that take a moment, to compile the kernels and to try the benchmark out.
TINY = {"solid": 5, "plane": 25, "p2_poisson": 40, "biharmonic": 60, "anisotropic": 70}
TINY |= {"schroedinger": 70, "bundle": 30, "logistic": 2000}
TINY |= {"composite": 4, "neighbours": 3000, "porous": 16, "ratings": 600}
TINY |= {"pipes": 5000, "social": 5000, "inpainting": 70, "helmholtz": 17, "control": 800}
TINY |= {"channels": 70, "mixed_units": 17, "springs": 50}
TINY |= {"reference": 70, "phase_field": 70, "diffusion": 70}
TINY |= {
    make.__name__: size for make, size in (applied_problems.TINY | unseen_problems.TINY).items()
}
# Runs in the older checkout, which has neither this file nor the generators.
OLDER = """
import pickle, sys, time
from lstrs_gpu import solve
name, tiny, size, limit, repeat_for = pickle.loads(bytes.fromhex(sys.argv[2]))
scope = {"__name__": "bench.generators", "__package__": "bench"}
exec(open(sys.argv[1], encoding="utf-8").read(), scope)
def callback(_):
    if time.perf_counter() > end:
        raise StopIteration
for named in ("auto", None, "jacobi", "multigrid", "cholesky"):
    A, g, radius, _ = scope[name](tiny)
    if named == "auto" or not callable(A):
        solve(A, g, radius, preconditioner=named, max_matvecs=200)
A, g, radius, _ = scope[name](*size)
solve(A, g, radius, preconditioner=None, max_matvecs=12)
runs = []
while sum(seconds for _, seconds in runs) <= repeat_for:
    end = time.perf_counter() + limit
    success = solve(A, g, radius, callback=callback).success
    runs.append((int(not success), time.perf_counter() - end + limit))
print(*min(runs))
"""


@contextlib.contextmanager
def without_cholmod():
    saved = cholmod.is_present, cholmod.is_installed
    cholmod.is_present = cholmod.is_installed = lambda: False
    try:
        yield
    finally:
        cholmod.is_present, cholmod.is_installed = saved


def limited(case, limit, **options):
    """The seconds and the result of a solve, which is stopped after ``limit`` seconds."""
    end = time.perf_counter() + limit

    def callback(_):
        if time.perf_counter() > end:
            raise StopIteration

    return timed(partial(solve, *case[:3], callback=callback, **options))


def best_of(case, limit, repeat_for, **options):
    """The fastest success, if there is one. A solve that is cut off gets just one more chance."""
    best, spent, runs = None, 0.0, 0
    while spent <= repeat_for and (runs < 2 or best[1].success) and runs < 25:
        seconds, result = limited(case, limit, **options)
        if best is None or (not result.success, seconds) < (not best[1].success, best[0]):
            best = seconds, result
        spent, runs = spent + seconds, runs + 1
    return best


def pencil_of(case):
    problem = prepare(case.A, case.g, Settings.from_options({}), ALONE)
    return Preconditioning(problem).pencil()


def is_hopeless(case, name, seconds):
    """A set-up cannot be stopped, so one whose counted work is far too large is not begun."""
    if name not in ("multigrid", "cholesky") or seconds < 0.1:
        return False
    pencil = pencil_of(case)
    try:
        if name == "cholesky":
            # Its ordering may be hopeless too, which the first look at the matrix shows.
            prospect = CholeskyProspect(pencil, thorough=True)
            prospect.examine(0.0)
            prospect.price(0.0)
            if prospect.examination > 3e9 * seconds:
                return True
        return built_in(name, pencil).first_cost > 3e9 * seconds
    except ValueError:
        return True


def older(arguments, name, size, limit):
    """The seconds that another checkout's default takes, and whether it finished."""
    job = pickle.dumps((name, TINY[name], size, limit, arguments.repeat_for)).hex()
    command = [sys.executable, "-c", OLDER, large_problems.__file__, job]
    environment = {**os.environ, "PYTHONPATH": str(arguments.old)}
    try:
        output = subprocess.check_output(command, cwd=arguments.old, env=environment).split()
    except subprocess.CalledProcessError:
        return np.inf, False
    return float(output[-1]), output[-2] == b"0"


def ratio(theirs, ours, finished):
    if theirs == np.inf:
        return "failed"
    return theirs / ours if finished else f"over {theirs / ours:.2g}"


def beside_the_named(case, seconds, fastest):
    """Finds the best by name, which then takes turns with the default to share the noise."""
    times = {}
    for named in NAMED[1::-1] if callable(case.A) else NAMED[::-1]:
        if not is_hopeless(case, named, seconds):
            limit = CLEARLY_SLOWER * min([seconds, *times.values()])
            theirs, other = fastest(limit, preconditioner=named)
            times |= {named: theirs} if other.success else {}
    if not times:
        return {"Best by name": "the default", "Time / best": 1.0}
    best, default = min(times, key=times.get), partial(solve, *case[:3])
    found = race({"default": default, "named": partial(default, preconditioner=best)}, 3)
    return {"Best by name": str(best), "Time / best": found["default"][0] / found["named"][0]}


def compare(name, case, arguments, size=None, only_older=False):
    solve(*case[:3], preconditioner=None, max_matvecs=12)  # Compiles this layout's kernels.
    fastest = partial(best_of, case, repeat_for=arguments.repeat_for)
    seconds, result = fastest(arguments.limit)
    row = {"Problem": name, "n": case.g.size, "Success": result.success}
    row |= {"Chosen": result.preconditioner, "Products": result.matvecs, "Seconds": seconds}
    if arguments.old and size is not None:
        limit = min(max(arguments.patience * seconds, 2), arguments.limit)
        theirs, finished = older(arguments, name, size, limit)
        row["Speed / older"] = ratio(theirs, seconds, finished)
    if result.preconditioner == "cholesky" and cholmod.is_present() and size is not None:
        with without_cholmod():
            fallback, other = fastest(arguments.limit)
        row["Without cholmod"] = f"{fallback:.3g} s, {other.preconditioner}"
        row["Slowdown without"] = fallback / seconds
    if not (arguments.no_named or only_older):
        row |= beside_the_named(case, seconds, fastest)
    if not (arguments.no_peers or only_older or callable(case.A) or size is None):
        for peer in ("trs", "trek"):
            limit = min(max(3 * seconds, 2), arguments.limit)
            theirs, x = factorising_peers.run(peer, case.matrix, case.g, case.radius, 1, limit)
            row[f"Speed / {peer.upper()}'s"] = ratio(theirs, seconds, x is not None)
    print(row, file=sys.stderr, flush=True)
    return row


def generated(makers, arguments):
    for make in makers:
        name = make.__name__
        if re.search(arguments.only, name):
            small = make(TINY[name])
            for named in ("auto", *(NAMED[:2] if callable(small.A) else NAMED)):
                solve(*small[:3], preconditioner=named, max_matvecs=100)
            yield name, (small if arguments.tiny else make()), [TINY[name]] * arguments.tiny


def problems(arguments):
    for name, case, size in generated(large_problems.TUNED_ON, arguments):
        yield compare(name, case, arguments, size)
    for name, case, _ in generated(applied_problems.TINY, arguments):
        yield compare(name, case, arguments)


def held_out(arguments):
    for name, case, _ in generated(unseen_problems.TINY, arguments):
        yield compare(name, case, arguments)


def grids(arguments):
    """The reference problem and the two PDEs, beside the older checkout alone."""
    for name, case, size in generated(large_problems.GRIDS, arguments):
        yield compare(name, case, arguments, size, only_older=True)


def heavy(arguments):
    for name, matrix, g in cases.public_problems(arguments.folder) if arguments.folder else ():
        if name in HEAVY and re.search(arguments.only, name):
            yield compare(name, stiff(matrix, g), arguments)


def peak_gib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def cycles_of(make, m):
    solve(*make(TINY[make.__name__])[:3], preconditioner="multigrid")
    case = make(m)
    before = peak_gib()
    seconds, result = timed(partial(solve, *case[:3], preconditioner="multigrid"))
    row = {"Problem": make.__name__, "n": case.g.size, "Success": result.success}
    row |= {"Cycles": result.preconditioner_calls, "Seconds": seconds}
    return row | {"Peak GiB before the solve": before, "Peak GiB": peak_gib()}


def cycles(arguments):
    """With "multigrid", at the usual size and with an eighth of the unknowns."""
    for make, sizes in ((large_problems.solid, (11, 22)), (large_problems.plane, (46, 130))):
        for m in sizes[: 2 - arguments.tiny]:
            yield cycles_of(make, m)


def million(arguments):
    """The same with a million unknowns. The smaller peak of memory comes first."""
    for make, m in ((large_problems.plane, 368), (large_problems.solid, 55)):
        if re.search(arguments.only, make.__name__):
            yield cycles_of(make, TINY[make.__name__] if arguments.tiny else m)


def work(arguments):
    """Counted work over measured time, for each part of each candidate. 1 is a perfect count."""
    for name, case, _ in generated(large_problems.TUNED_ON, arguments):
        pencil, row = pencil_of(case), {"Problem": name}
        space, product, v = pencil.space, pencil.product_cost, pencil.space.gaussian(0, 0)
        multiplier = solve(*case[:3]).multiplier

        def note(part, counted, seconds, row=row):
            row[part] = f"{counted / 1e6:.3g} / {1e3 * seconds:.3g} ms"

        steps = ((None, costs.lanczos_step), ("jacobi", costs.search_iteration))
        for named, count in steps:
            seconds, result = limited(case, 9, preconditioner=named, max_matvecs=100)
            note(count.__name__, count(space, product), seconds / result.matvecs)
        if pencil.has_entries:
            note("download", pencil.download_cost, timed(lambda p=pencil: p.pattern)[0])
            n, entries = space.size, pencil.entries.count
            ordering = costs.ordering(n, entries, cholmod.is_present())
            for named in NAMED[2:]:
                seconds, builder = timed(partial(built_in, named, pencil))
                if named == "cholesky":
                    note("ordering", ordering + costs.band_ordering(n, entries), seconds)
                if builder.first_cost < 4e9:
                    seconds, inverse = timed(partial(builder.set_up, multiplier, 0.0))
                    note(f"{named} set-up", builder.first_cost, seconds)
                    seconds = min(timed(partial(inverse.apply, v))[0] for _ in range(3))
                    note(f"{named} apply", builder.apply_cost, seconds)
        yield row


def summarise(rows):
    def number(value):
        return float(str(value).removeprefix("over "))

    if ratios := [row["Time / best"] for row in rows if "Time / best" in row]:
        mean = np.exp(np.log(ratios).mean())
        print(f"\nTime / best by name: geometric mean {mean:.2f}, at most {max(ratios):.2f}")
    rows = [row for row in rows if row.get("Speed / older", "failed") != "failed"]
    speeds = np.array([number(row["Speed / older"]) for row in rows])
    slowdowns = np.array([row.get("Slowdown without", 1) for row in rows])
    for label, values in (("", speeds), (" without cholmod", speeds / slowdowns)):
        if values.size:
            mean = np.exp(np.log(values).mean())
            print(f"\nSpeed / older{label}: geometric mean {mean:.2f}, least {values.min():.2f}")


def main():
    every = (problems, heavy, grids, cycles, held_out, million, work)
    tables = {table.__name__: table for table in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="real matrices, as .mtx.gz or .npz")
    parser.add_argument("--tables", nargs="+", choices=tables, default=list(tables)[:4])
    parser.add_argument("--only", default="", help="a regular expression for problems' names")
    parser.add_argument("--old", type=Path, help="an older checkout to compare with")
    parser.add_argument("--no-peers", action="store_true", help="skip TRS and TREK")
    parser.add_argument("--no-named", action="store_true", help="skip the named preconditioners")
    parser.add_argument("--no-cholmod", action="store_true", help="hide CHOLMOD throughout")
    parser.add_argument("--tiny", action="store_true", help="small sizes, to try it out")
    for option, default, meaning in (
        ("--repeat-for", 1.0, "seconds for which a solve is repeated, to take its best time"),
        ("--patience", 8.0, "how many times our time the older checkout may take"),
        ("--limit", 60.0, "seconds after which any compared solve is stopped"),
    ):
        parser.add_argument(option, type=float, default=default, help=f"{meaning} ({default:g})")
    arguments, results = parser.parse_args(), {}
    with without_cholmod() if arguments.no_cholmod else contextlib.nullcontext():
        for name in arguments.tables:
            results[name] = list(tables[name](arguments))
            print_table(results[name])
            summarise(results[name])
    save("large", **results)


if __name__ == "__main__":
    main()
