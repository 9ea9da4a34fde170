"""What the CUDA backend moves and launches, counted on a CPU: bench/run traffic.

The shipped kernels run under the shim, which sees every address that they load and store. Each
figure is the difference between a long run and a short one, on a large grid and a small one, so
neither set-up nor a kernel's few scalars count.
"""

import json
from collections import Counter
from functools import partial
from types import SimpleNamespace

import numpy as np

from lstrs_gpu import Stencil, least_squares, solve
from lstrs_gpu._backends.placement import make_backend
from lstrs_gpu._operators.adapters import bind
from tests.support import cupy_standin
from tests.support.cupy_standin import counts, ndarray, settings

from .common import output, print_table
from .stiff_problems import diffusion

STEPS = 24


def uncounted(matrix):
    """The user's own product."""
    return lambda v: ndarray(matrix @ v.raw)


def counted(function):
    counts.clear()
    return function(), Counter(counts)


def lanczos(make, side, steps, replay=False):
    space = make_backend("cupy", None, np.float64, side * side)
    recurrence = bind(make(side), space, np.inf).recurrence(partial(space.random_direction, 0))
    found = counted(partial(recurrence.advance, steps, False))[1]
    return steps, counted(partial(recurrence.combine, np.ones(steps)))[1] if replay else found


def fitting(side, steps):
    """Whole solves that run out of products, with a stored basis."""
    product = uncounted(Stencil.laplacian((side, side)).tocsr())
    K = SimpleNamespace(shape=(side * side,) * 2, matvec=product, rmatvec=product)
    b = ndarray(np.random.default_rng(0).standard_normal(side * side))
    result, found = counted(partial(least_squares, K, b, 1e9, max_matvecs=2 * steps + 5))
    return result.matvecs / 2, found


def search(name, side, steps):
    A, g, radius, _ = diffusion((side, side))
    options = {"preconditioner": name, "max_matvecs": steps // 3, "rtol": 1e-14, "certify": False}
    result, found = counted(partial(solve, A, ndarray(g), radius, **options))
    return result.matvecs, found


def laplacian(side):
    return Stencil.laplacian((side, side), diagonal=-5.0)


CASES = {
    "stencil": partial(lanczos, laplacian),
    "stencil_replay": partial(lanczos, laplacian, replay=True),
    "varying_stencil": partial(lanczos, lambda side: diffusion((side, side)).A),
    "banded_csr": partial(lanczos, lambda side: laplacian(side).tocsr()),
    "function": partial(lanczos, lambda side: uncounted(laplacian(side).tocsr())),
    "least_squares": fitting,
    "jacobi": partial(search, "jacobi"),
    "multigrid": partial(search, "multigrid"),
}


def measure(case, sides=(66, 90)):
    rates = []
    for side in sides:
        (few, short), (many, long) = case(side, STEPS), case(side, 2 * STEPS)
        rates.append({key: (long[key] - short[key]) / (many - few) for key in long})
    words = (rates[1]["bytes"] - rates[0]["bytes"]) / 8 / (sides[1] ** 2 - sides[0] ** 2)
    found = {"words": words} | {
        key: rates[1].get(key, 0.0) for key in ("launches", "copies", "waits")
    }
    return {name: round(value, 2) for name, value in found.items()}


def main():
    cupy_standin.install()
    settings.counted = True
    found = {name: measure(case) for name, case in CASES.items()}
    print("Counts for each step, with words for each unknown. None is a timing.")
    print_table([{"Case": name, **row} for name, row in found.items()])
    output("traffic.json").write_text(json.dumps(found, indent=1))


if __name__ == "__main__":
    main()
