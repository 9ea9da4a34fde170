"""Check the promise, independently, on every matrix in a folder: bench/run promise FOLDER."""

import sys
from functools import partial

import numpy as np

from lstrs_gpu import solve

from .cases import is_definite, norm_of, public_problems
from .common import print_table, save, timed

RTOL, EPS = 1e-8, np.finfo(float).eps
LARGEST_DENSE = 3000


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


def main(folder):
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


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
