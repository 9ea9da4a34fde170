"""``noise="auto"`` beside other rules, and what ``start`` and ``rtol`` save.

bench/run unknown_noise [SEEDS]
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
from numpy.linalg import norm
from pylops import MatrixMult
from pylops.optimization.cls_basic import LSQR
from scipy.sparse import csr_array

from examples.deblurring import blurred_photograph
from lstrs_gpu import least_squares

from .common import print_table, save
from .inverse_problems import PROBLEMS, TikhonovPath, first_differences, noisy, parallel_rays
from .peers import Counted


def problems():
    """Each is K, the true x, and first differences. All are small enough for a dense SVD."""
    for make in PROBLEMS.values():
        yield *make(256), csr_array(np.diff(np.eye(256), axis=0))
    K, image = parallel_rays(16, 12)
    yield K.toarray(), image, first_differences(16)
    bell = np.exp(-0.5 * (np.subtract.outer(np.arange(16), np.arange(16)) / 1.5) ** 2)
    yield np.kron(bell, bell), image, first_differences(16)


def lsqr_to_noise(K, b, noise):
    """PyLops's LSQR, stopped at the first step whose misfit is within the noise."""
    solver = LSQR(MatrixMult(K))
    x, steps = solver.setup(b, atol=0, btol=0, conlim=0, niter=10_000, calc_var=False), 0
    while norm(K @ x - b) > noise and steps < 10_000:
        x, steps = solver.step(x), steps + 1
    return x, 2 * steps + 1


def choices(K, b, noise, L, seed):
    """Each rule's x and its products. Two rules see the whole SVD, so they have no count."""
    path = TikhonovPath(K, b, None if L is None else L.toarray())
    found = {}
    for name, given in (('noise="auto"', "auto"), ("Told the noise", noise)):
        result = least_squares(K, b, noise=given, scaling=L, seed=seed)
        found[name] = result.x, result.matvecs
    if L is None:
        found["PyLops's LSQR, told the noise"] = lsqr_to_noise(K, b, noise)
    found["Plain GCV"] = path.at(path.plain_gcv()), None
    found["The L-curve's corner"] = path.at(path.corner()), None
    return path, found


def rules(seeds):
    for is_smooth in (False, True):
        ratios, products = defaultdict(list), defaultdict(list)
        for K, true, L in problems():
            for level in (1e-1, 1e-2, 1e-3):
                for seed in range(seeds):
                    b, noise = noisy(K, true, level, seed)
                    path, found = choices(K, b, noise, L if is_smooth else None, seed)
                    for name, (x, count) in found.items():
                        ratios[name].append(norm(x - true) / path.least_error(true))
                        products[name].append(count)
        for name, values in ratios.items():
            yield {
                "Norm": "First differences" if is_smooth else "Euclidean",
                "Rule": name,
                "Error / least, median": float(np.median(values)),
                "Nine in ten": float(np.quantile(values, 0.9)),
                "Worst": float(max(values)),
                "Products, median": products[name][0] and int(np.median(products[name])),
            }


def savings(side=64):
    """The ``start`` solves the same deblurring for 5% more noise."""
    blur, sharp, b, noise = blurred_photograph(side)
    K, L = Counted(blur), first_differences(side)
    cases = {"Euclidean": {}, "First differences": {"scaling": L}}
    cases["0 ≤ x ≤ 1"] = {"bounds": (0, 1)}
    for name, options in cases.items():
        for rtol in (1e-8, 1e-3):
            start = least_squares(K, b, noise=1.05 * noise, rtol=rtol, **options).x
            cold, warm = (
                least_squares(K, b, noise=noise, rtol=rtol, start=x, **options)
                for x in (None, start)
            )
            yield {
                "Deblurring": name,
                "rtol": rtol,
                "Error": norm(cold.x - sharp) / norm(sharp),
                "Products": cold.matvecs,
                "With a start": warm.matvecs,
            }


def main(seeds=2):
    warnings.simplefilter("ignore", RuntimeWarning)
    tables = {}
    for name, rows in (("rules", rules(int(seeds))), ("savings", savings())):
        tables[name] = list(rows)
        print_table(tables[name])
    save("unknown_noise", **tables)


if __name__ == "__main__":
    main(*sys.argv[1:])
