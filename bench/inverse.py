"""``least_squares`` beside LSQR told the optimal damping: bench/run inverse."""

from functools import partial

import numpy as np

from examples.deblurring import blurred_photograph
from lstrs_gpu import Subproblem, least_squares, solve

from . import cases
from .common import print_table, race, save
from .inverse_problems import PROBLEMS, lsqr_steps, noisy, svd_solution
from .peers import Counted, lsqr_told


def classic():
    for name, make in PROBLEMS.items():
        K, true = make(1000)
        b, noise = noisy(K, true, 1e-3)
        expected, multiplier = svd_solution(K, b, noise=noise)
        result = least_squares(Counted(K), b, np.linalg.norm(expected))
        yield {
            "Problem": name,
            "Products": result.matvecs,
            "LSQR's": 2 * lsqr_steps(K, b, multiplier, 1e-8) + 1,
            "Distance to the SVD's x": np.linalg.norm(result.x - expected)
            / np.linalg.norm(expected),
        }


def deblurring():
    K, _, data, noise = blurred_photograph(512)
    b, found = data.ravel(), least_squares(K, data, noise=noise)
    steps = lsqr_steps(Counted(K), b, found.multiplier, 1e-8)
    solvers = {
        "radius": partial(least_squares, K, b, np.linalg.norm(found.x)),
        "noise": partial(least_squares, K, b, noise=noise),
        "LSQR": partial(lsqr_told, Counted(K), b, found.multiplier, steps),
        "products alone": lambda: [K.rmatvec(K.matvec(b))[0] for _ in range(steps)],
    }
    results = race(solvers, 5)
    for name, (seconds, result) in results.items():
        products, ratio = getattr(result, "matvecs", 2 * steps + 1), seconds / results["LSQR"][0]
        yield {"512² deblurring": name, "Products": products, "Seconds": seconds, "/ LSQR's": ratio}


def radii():
    for name, case in (("easy", cases.reference((256, 256))), ("hard", cases.hard(64))):
        problem, alone = (
            Subproblem(case.A.matvec, case.g),
            solve(case.A.matvec, case.g, case.radius),
        )
        results = [problem.solve(case.radius * 0.7**k) for k in range(20)]
        assert all(result.success for result in results)
        total = sum(result.matvecs for result in results)
        yield {"Case": name, "Largest radius alone": alone.matvecs, "Twenty radii": total}


def main():
    tables = {table.__name__: list(table()) for table in (classic, deblurring, radii)}
    for rows in tables.values():
        print_table(rows)
    save("inverse", **tables)


if __name__ == "__main__":
    main()
