"""Each option beside the best method for it: bench/run specialists [--only TABLE] [--seeds N]."""

import argparse
import sys

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg, factorized

from lstrs_gpu import least_squares

from .common import print_table, save
from .inverse_problems import noisy, shaw
from .peers import Counted
from .weak_problems import inclusions, low_rank_update, near_the_pole


def second_differences(n=1000):
    """Our products with K, and those of CG that is told μ and has the best factor of μLᵀL + δI."""
    K, true = shaw(n)
    b, noise = noisy(K, true, 1e-2)
    L = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n)).tocsr()
    result = least_squares(Counted(K), b, noise=noise, scaling=L)
    assert result.success, result
    penalty = result.multiplier * (L.T @ L)

    def products(delta):
        counted, B = Counted(K), scipy.sparse.csc_array(penalty + delta * scipy.sparse.eye_array(n))
        normal = LinearOperator(
            B.shape, lambda v: counted.H @ (counted @ v) + penalty @ v, dtype=float
        )
        P = LinearOperator(B.shape, factorized(B), dtype=float)
        assert not cg(normal, counted.H @ b, rtol=1e-8, M=P)[1]
        return counted.products

    return result.matvecs, min(map(products, np.logspace(-8, 0, 5)))


def options(_):
    for name, problem in (
        ("Jacobi, on diffusion with inclusions", inclusions(0, on_boundary=False)),
        ("A mass matrix as metric, inside the region", low_rank_update(0, on_boundary=False)),
    ):
        result = problem.solve(certify=False)
        assert result.success, result
        yield {"Option": name, "Ours": result.matvecs, "The specialist": problem.cg_products()}
    ours, theirs = second_differences()
    yield {
        "Option": "Second differences as L, K an operator",
        "Ours": ours,
        "The specialist": theirs,
    }


def weak(seeds):
    """Products without the certificate, over CG's and over the most that is allowed."""
    for family in (inclusions, low_rank_update):
        for on_boundary in (False, True):
            ratios, shares = [], []
            for seed in range(seeds):
                problem = family(seed, on_boundary)
                result = problem.solve(certify=False)
                assert result.success, result
                ratios.append(result.matvecs / problem.cg_products())
                shares.append(result.matvecs / problem.allowed_products())
            yield {
                "Problem": f"{family.__name__}, {'boundary' if on_boundary else 'inside'}",
                "Median / CG's": float(np.median(ratios)),
                "Worst / CG's": max(ratios),
                "Worst / allowed": max(shares),
            }


def pole(seeds):
    """How often a success is not the global minimiser, which shows in a μ below the pole."""
    for gap in (1e-2, 1e-4, 1e-5, 1e-6, 0.0):
        row = {
            "Gap": gap,
            "Solves": seeds,
            "Not global, certified": 0,
            "Not global, uncertified": 0,
        }
        for seed in range(seeds):
            problem = near_the_pole(seed, gap)
            for certify in (True, False):
                result = problem.solve(certify=certify)
                assert result.success, result
                is_local = result.multiplier < (problem.multiplier - gap) * (1 - 1e-6)
                row[f"Not global, {'' if certify else 'un'}certified"] += int(is_local)
        yield row


def main():
    tables = {table.__name__: table for table in (options, weak, pole)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables, help="one table in place of all")
    parser.add_argument("--seeds", type=int, default=20, help="problems of each random kind")
    given, found = parser.parse_args(), {}
    for name in [given.only] if given.only else tables:
        found[name] = list(tables[name](given.seeds))
        print_table(found[name])
    save("specialists", **found)
    is_slow = any(row["Worst / allowed"] > 1 for row in found.get("weak", ()))
    return int(is_slow or any(row["Not global, certified"] for row in found.get("pole", ())))


if __name__ == "__main__":
    sys.exit(main())
