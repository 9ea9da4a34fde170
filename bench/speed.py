"""Our whole solve beside GLTR, trust-krylov and CG: bench/run speed [FOLDER OF MATRICES]."""

import argparse
import re
from functools import partial

import numba
import numpy as np
from matplotlib.figure import Figure

from lstrs_gpu import Stencil, solve
from lstrs_gpu._backends.cpu.backend import CpuBackend
from lstrs_gpu._operators.adapters import bind

from . import cases, peers
from .common import host_share, output, peak_memory, print_table, race, save, timed

SQUARE = (1024, 1024)
WRONG = 1e-5
CASES = {
    "Stencil 1024²": lambda: cases.reference(SQUARE),
    "Stencil 96³": lambda: cases.reference((96, 96, 96)),
    "Stencil, varying diagonal": lambda: cases.with_potential(cases.reference(SQUARE)),
    "Stencil 1024², float32": lambda: cases.reference(SQUARE, np.float32),
    "Banded CSR": lambda: cases.as_csr(cases.reference(SQUARE)),
    "Banded CSR, varying coefficients": lambda: cases.with_coefficients(cases.reference(SQUARE)),
    "General CSR": lambda: cases.shuffled(cases.reference(SQUARE)),
    "General CSR, varying coefficients": lambda: cases.shuffled(
        cases.with_coefficients(cases.reference(SQUARE))
    ),
    "Hard case, stencil 256²": lambda: cases.hard(256),
    "Hard case, CSR 64²": lambda: cases.as_csr(cases.hard(64)),
    "CSR, n = 1024": lambda: cases.as_csr(cases.reference((32, 32))),
    "CSR, n = 64": lambda: cases.as_csr(cases.reference((8, 8))),
}


def ours(case, threads=None, **options):
    before = numba.get_num_threads() if threads else None
    if threads:
        numba.set_num_threads(threads)
    result = solve(case.A, case.g, case.radius, **options)
    if threads:
        numba.set_num_threads(before)
    assert result.success
    return result.x, result.matvecs, result.multiplier


def faster_gltr(matrix, g, radius, rtol, rounds):
    settings = {"second pass": partial(peers.gltr, matrix, g, radius, rtol)}
    steps = settings["second pass"]()[1] // 2 if g.size < 1e5 else 450
    settings["stored"] = partial(peers.gltr, matrix, g, radius, rtol, steps + 10)
    times = race(settings, rounds)
    return settings[min(times, key=lambda name: times[name][0])]


def compare(name, case):
    """One row for each solver. The peers run in float64, at our tolerance."""
    matrix, g, radius = case.matrix, case.g.astype(np.float64), case.radius
    rtol = 1e-8 if case.g.itemsize == 8 else 1e-4
    first, (_, _, multiplier) = timed(partial(ours, case))
    if rtol > 1e-8:
        multiplier = ours(case._replace(g=g))[2]
    multiplier, rounds = case.multiplier or multiplier, 2 if g.size > 5e4 else 101
    best = cases.dual_bound(matrix, g, radius, multiplier, case.lowest)
    timed_in_turns = {
        "lstrs-gpu": partial(ours, case),
        "lstrs-gpu, 1 thread": partial(ours, case, threads=1),
        "GLTR": faster_gltr(matrix, g, radius, rtol, -(-rounds // 3)),
    }
    timed_once = {
        "trust-krylov": partial(peers.trust_krylov, matrix, g, radius, rtol),
        "CG told μ": peers.cg_told(matrix, g, multiplier, rtol),
    }
    results = race(timed_in_turns, rounds) | race(timed_once, -(-rounds // 3))
    for solver, (seconds, (x, products, *_)) in results.items():
        error = (cases.objective(matrix, g, x) - best) / abs(best)
        yield {
            "Problem": name,
            "Solver": solver,
            "Seconds": seconds,
            "Speed / GLTR's": results["GLTR"][0] / seconds,
            "Products": products,
            "Peak MB": peak_memory((timed_in_turns | timed_once)[solver])[0] / 1e6,
            "Error": f"{abs(error):.0e}",
            "First call": first if solver == "lstrs-gpu" else None,
        }


def real_matrices(folder):
    for name, matrix, g in cases.public_problems(folder):
        norm = cases.norm_of(matrix) if g.size > 10_000 else None
        for factor in (1, 30, 1000) if norm else ():
            case = cases.Case(matrix, g, factor * np.linalg.norm(g) / norm)
            multiplier = ours(case)[2]
            best = cases.dual_bound(matrix, g, case.radius, multiplier)
            solvers = {
                "uncertified": partial(ours, case, certify=False),
                "certified": partial(ours, case),
                "GLTR": faster_gltr(matrix, g, case.radius, 1e-8, 3),
            }
            results = race(solvers, 11)
            row = {"Matrix": name, "Radius": factor, "GLTR, ms": 1e3 * results["GLTR"][0]}
            for solver, (seconds, (x, products, *_)) in results.items():
                error = abs(cases.objective(matrix, g, x) / best - 1)
                row |= {f"{solver}: products": products, f"{solver}: error": f"{error:.0e}"}
                row[f"{solver}: speed"] = results["GLTR"][0] / seconds
            del row["GLTR: speed"]
            shares = [host_share(solvers["uncertified"])[0] for _ in range(11)]
            row["uncertified: host share"] = float(np.median(shares))
            row["CG told μ: products"] = peers.cg_told(matrix, g, multiplier)()[1]
            yield row


@numba.njit(parallel=True)
def _stream(a, b):
    for i in numba.prange(a.size):
        a[i] = b[i] - 0.5 * a[i]


def bandwidth():
    """A step reads two vectors and writes one of them, as this streaming update does."""
    for side in (1024, 4096):
        n, steps = side * side, 32
        space = CpuBackend(np.float64, n)
        operator = bind(Stencil.laplacian((side, side)), space, np.inf)
        recurrence = operator.recurrence(partial(space.random_direction, 0))
        a, b = np.ones((2, n))
        functions = {
            "step": partial(recurrence.advance, steps, False),
            "stream": lambda a=a, b=b, steps=steps: [_stream(a, b) for _ in range(steps)],
        }
        # One after the other, because Numba's pool spins for a while after each call.
        rates = {
            name: 24 * n * steps / race({name: function}, 15)[name][0] / 1e9
            for name, function in functions.items()
        }
        yield {
            "Grid": f"{side}²",
            "Streaming, GB/s": rates["stream"],
            "Lanczos step, GB/s": rates["step"],
            "Share": rates["step"] / rates["stream"],
        }


def plot(rows):
    figure = Figure((8, 5.5), layout="constrained")
    axes, names = figure.subplots(), list(dict.fromkeys(row["Problem"] for row in rows))
    for solver, marker in zip(dict.fromkeys(row["Solver"] for row in rows), "oo|^s", strict=True):
        own = [row for row in rows if row["Solver"] == solver]
        speeds = np.array([row["Speed / GLTR's"] for row in own])
        right = np.array([float(row["Error"]) <= WRONG for row in own])
        (line,) = axes.semilogx(np.where(right, speeds, np.nan), names, marker, label=solver)
        axes.semilogx(np.where(right, np.nan, speeds), names, "x", color=line.get_color())
    label = f"speed as a multiple of GLTR's; a cross marks an error above {WRONG:g}"
    axes.set(xlabel=label, ylim=(len(names) - 0.5, -0.5))
    axes.grid(alpha=0.3, which="both")
    figure.legend(loc="outside upper center", ncols=3)
    figure.savefig(output("speed.png"), dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help="real matrices, as .mtx.gz or .npz")
    parser.add_argument("--only", default="", help="run the problems whose names match this")
    arguments = parser.parse_args()
    rows, real = [], []
    for name, make in CASES.items():
        if re.search(arguments.only, name):
            rows += (new := list(compare(name, make())))
            print_table(new)
    if arguments.folder:
        print_table(real := list(real_matrices(arguments.folder)))
        for kind in ("uncertified", "certified"):
            mean = np.exp(np.mean([np.log(row[f"{kind}: speed"]) for row in real]))
            print(f"Geometric mean of speed / GLTR's, {kind}: {mean:.2f}")
    print_table(streams := list(bandwidth()))
    if rows:
        plot(rows)
    save("speed", problems=rows, real_matrices=real, bandwidth=streams)


if __name__ == "__main__":
    main()
