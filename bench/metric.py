"""Regions in another norm: bench/run metric [--only TABLE] [--largest SIDE] [--random N]."""

import argparse
import sys
from collections import Counter
from functools import partial

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

from examples.deblurring import blurred_photograph
from lstrs_gpu import Stencil, least_squares, solve
from tests.support import metric_sweep

from .common import print_table, race, save
from .inverse_problems import first_differences, noisy, parallel_rays

SIDES = (64, 128, 256, 512, 1024)


def bilinear_elements(side):
    """Stiffness − 100·mass on the unit square, and the two metrics."""
    line_mass, line_stiffness = np.array([1, 4, 1]) / 6, np.array([-1.0, 2, -1])
    stiffness = np.outer(line_mass, line_stiffness) + np.outer(line_stiffness, line_mass)
    mass, on_grid = np.outer(line_mass, line_mass) / (side + 1) ** 2, partial(Stencil, (side, side))
    return on_grid(stiffness - 100 * mass), {
        "mass": on_grid(mass),
        "energy": on_grid(stiffness + mass),
    }


def elements(largest, _):
    for side in (side for side in SIDES if side <= largest):
        A, metrics = bilinear_elements(side)
        load = 1 + np.random.default_rng(0).standard_normal(side * side)
        g, row = metrics["mass"].matvec(load), {"Grid": f"{side}²"}
        for name, M in metrics.items():
            for form, convert in (("Stencil", lambda B: B), ("CSR", Stencil.tocsr)):
                result = solve(convert(A), g, 1.0, metric=convert(M), preconditioner="multigrid")
                row[f"{name} norm, {form}"] = result.matvecs if result.success else "FAILED"
        yield row


def cg_told(K, b, L, multiplier):
    """The products with K and Kᵀ that SciPy's CG takes on the normal equations."""
    transpose, back, steps = L.T.tocsr(), K.T.tocsr() if scipy.sparse.issparse(K) else K.H, []
    normal = LinearOperator(
        (K.shape[1],) * 2,
        lambda v: back @ (K @ v) + multiplier * (transpose @ (L @ v)),
        dtype=float,
    )
    assert not cg(normal, back @ b, rtol=1e-8, callback=lambda _: steps.append(1))[1]
    return 2 * len(steps) + 1


def inverse_problems(largest):
    side = min(largest, 512)
    K, _, data, noise = blurred_photograph(side)
    yield f"Deblurring, {side}²", K, data.ravel(), noise, first_differences(side)
    side = min(largest, 192)
    K, image = parallel_rays(side, 45)
    clean = K @ image
    b, noise = noisy(K, image, 1e-3 * clean.std() * clean.size**0.5 / np.linalg.norm(clean))
    yield f"Tomography, {side}²", K, b, noise, first_differences(side)


def smoothness(largest, rounds):
    for name, K, b, noise, L in inverse_problems(largest):
        ours = partial(least_squares, K, b, noise=noise, scaling=L)
        result = ours()
        assert result.success, result
        times = race({"ours": ours, "CG": partial(cg_told, K, b, L, result.multiplier)}, rounds)
        (seconds, _), (theirs, products) = times["ours"], times["CG"]
        row = {"Problem": name, "Products": result.matvecs, "CG's": products}
        yield row | {
            "Ratio": result.matvecs / products,
            "Seconds": seconds,
            "/ CG's": seconds / theirs,
        }


def square_scaling(largest, rounds):
    side = min(largest, 256)
    K, _, data, noise = blurred_photograph(side)
    C, fit = Stencil.laplacian((side, side), diagonal=10 / side**2), partial(least_squares, K, data)
    scalings = {"none": None, "a Stencil": C, "the same as CSR": C.tocsr()}
    fits = {name: partial(fit, noise=noise, scaling=given) for name, given in scalings.items()}
    for name, (seconds, result) in race(fits, rounds).items():
        assert result.success, result
        yield {f"Deblurring {side}², scaling": name, "Products": result.matvecs, "Seconds": seconds}


def random(count, seed):
    """At least ``count`` solves. ``metric_sweep.trial(seed)`` repeats any of them."""
    tally = Counter()
    while tally.total() < count:
        verdicts, _ = metric_sweep.trial(seed)
        tally.update(verdict.partition(":")[0] for verdict in verdicts)
        for verdict in set(verdicts) - {"kept"}:
            print(f"seed {seed}: {verdict}", flush=True)
        seed += 1
    names = ("kept", "limited", "failed", "false", "raised")
    print_table([{"solves": tally.total(), **{name: tally[name] for name in names}}])
    save("metric_sweep", **tally)
    return int(bool(tally["false"] or tally["raised"] or 5000 * tally["failed"] > tally.total()))


def main():
    tables = {table.__name__: table for table in (elements, smoothness, square_scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables, help="one table in place of all")
    parser.add_argument("--largest", type=int, default=1024, help="the longest side of a grid")
    parser.add_argument("--rounds", type=int, default=3, help="repetitions of each timing")
    parser.add_argument("--random", type=int, metavar="N", help="sweep N seeded solves instead")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    given = parser.parse_args()
    if given.random:
        return random(given.random, given.first)
    found = {}
    for name in [given.only] if given.only else tables:
        found[name] = list(tables[name](given.largest, given.rounds))
        print_table(found[name])
    save("metric", **found)
    return 0


if __name__ == "__main__":
    sys.exit(main())
