"""Ill-conditioned problems beside TRS and TREK: bench/run stiff [FOLDER] [--only TABLES]."""

import argparse
import re
import resource
from functools import partial

import numpy as np

from lstrs_gpu import solve

from . import cases, factorising_peers
from .common import print_table, race, save, timed
from .promise import keeps_promise
from .stiff_problems import HEAVY, diffusion, phase_field, stiff

PROBLEMS = {"Phase field": phase_field, "Diffusion": diffusion}


def ours(case, **options):
    result = solve(case.A, case.g, case.radius, **options)
    assert result.success, result
    return result


def compare(name, case, peers, rounds):
    first, result = timed(partial(ours, case))
    rounds = rounds if first < 0.3 else min(rounds, 3)
    solvers = {"auto": partial(ours, case), "None": partial(ours, case, preconditioner=None)}
    if result.preconditioner and first > 0.1:
        times = race({"auto": solvers["auto"]}, rounds) | race({"None": solvers["None"]}, 1)
    else:
        times = race(solvers, rounds)
    seconds, matrix = times["auto"][0], case.matrix
    row = {"Problem": name, "Chosen": result.preconditioner, "Products": result.matvecs}
    row |= {"Seconds": seconds, "None: products": times["None"][1].matvecs}
    row["Speed / None's"] = times["None"][0] / seconds
    for peer in peers:
        limit, turns = max(10 * seconds, 10), 5 if first < 0.1 else 1
        theirs, x = factorising_peers.run(peer, matrix, case.g, case.radius, turns, limit)
        cut_off = f"over {theirs / seconds:.0f}" if theirs == limit / turns else None
        row[f"Speed / {peer.upper()}'s"] = cut_off if x is None else theirs / seconds
    if case.multiplier:
        row["Promise"] = keeps_promise(matrix, case.g, case.radius, result, cases.norm_of(matrix))
    return row


def matrices(arguments):
    for name, matrix, g in cases.public_problems(arguments.folder) if arguments.folder else ():
        if not arguments.tiny or g.size < 500:
            yield compare(name, stiff(matrix, g), arguments.peers if name in HEAVY else (), 7)


def grids(arguments):
    m, peers = 32 if arguments.tiny else 512, arguments.peers
    yield compare(f"Phase field, {2 * m}²", phase_field((2 * m, 2 * m)), peers, 3)
    yield compare(f"Diffusion, {m}²", diffusion((m, m)), peers, 3)
    yield compare(f"Diffusion, {m}², CSR", cases.as_csr(diffusion((m, m))), (), 3)


def growth(arguments):
    variants = {
        **PROBLEMS,
        "Jumps of 1e4": partial(diffusion, jump=1e4),
        "Spacings 10 : 1": partial(diffusion, stretch=10),
    }
    ours(diffusion((128, 128)), preconditioner="multigrid")
    squares, cubes = (128, 256, 512, 1024, 2048, 4096), (32, 64, 128, 256)
    if arguments.tiny:
        squares, cubes = squares[:1], cubes[:1]
    for grid in [(m, m) for m in squares] + [(m, m, m) for m in cubes]:
        row = {"Grid": " × ".join(map(str, grid))}
        for name, make in (PROBLEMS if np.prod(grid) > 10**7 else variants).items():
            seconds, result = timed(partial(ours, make(grid), preconditioner="multigrid"))
            row[name] = result.matvecs
            if name in PROBLEMS:
                row[f"{name}, ns for each unknown"] = 1e9 * seconds / np.prod(grid)
            del result
        yield row | {"Peak GiB so far": resource.getrusage(0).ru_maxrss / 2**20}


def plain(arguments):
    """With no preconditioner, a stencil beside the same matrix as banded CSR."""
    m = 64 if arguments.tiny else 1024
    case = diffusion((m, m))
    case = case._replace(g=np.random.default_rng(0).standard_normal(case.g.size), radius=0.2)
    forms = {"Stencil": case, "CSR": cases.as_csr(case)}
    solvers = {name: partial(ours, form, preconditioner=None) for name, form in forms.items()}
    for name, (seconds, result) in race(solvers, 7).items():
        yield {f"Diffusion, {m}², as": name, "Products": result.matvecs, "Seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="real matrices, as .mtx.gz or .npz")
    parser.add_argument("--only", default="", help="matrices, grids, plain or growth")
    parser.add_argument("--no-peers", action="store_true", help="skip TRS and TREK")
    parser.add_argument("--tiny", action="store_true", help="small sizes, to try it out")
    arguments, tables = parser.parse_args(), {}
    arguments.peers = () if arguments.no_peers else ("trs", "trek")
    for table in (matrices, grids, plain, growth):
        if re.search(arguments.only, table.__name__):
            tables[table.__name__] = list(table(arguments))
            print_table(tables[table.__name__])
    speeds = [row.get("Speed / TRS's") for row in tables.get("matrices", ())]
    heavy = [float(str(speed).removeprefix("over ")) for speed in speeds if speed]
    if heavy:
        mean = np.exp(np.mean(np.log(heavy)))
        print(f"\nSpeed / TRS's on {len(heavy)} heavy matrices: {mean:.2f}, least {min(heavy):.2f}")
    save("stiff", **tables)


if __name__ == "__main__":
    main()
