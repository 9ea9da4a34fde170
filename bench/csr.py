"""Large CSR solves: bench/run csr {general,scaling} [SIDE].

"general" times general CSR with varying coefficients beside GLTR, and gives each pass's share of
the memory bandwidth. "scaling" gives the speed with a diagonal scaling, beside that without.
"""

import argparse
from functools import partial

import numpy as np

from lstrs_gpu import solve
from lstrs_gpu._backends.cpu.backend import CpuBackend
from lstrs_gpu._operators.adapters import bind

from . import cases, peers
from .common import print_table, race, save, timed

STEPS = 32


def medians(functions, rounds):
    race(functions, 1)
    return {name: seconds for name, (seconds, _) in race(functions, rounds).items()}


def bandwidth(matrix):
    """The streaming update is y += a·x on our own threads, over as many bytes as a step touches.

    A step reads the matrix and moves six words for each unknown. A step of the second pass moves
    four, but several of them share a trip to memory, so its share may exceed one.
    """
    space = CpuBackend(np.float64, matrix.shape[0])
    operator, words = bind(matrix, space, np.inf), space.vector_bytes
    held = operator.held_bytes or matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
    long = CpuBackend(np.float64, space.n + held // 16)
    x, y = long.zeros() + 1, long.zeros()
    first, second = (operator.recurrence(partial(space.random_direction, 0)) for _ in range(2))
    second.advance(STEPS, False)
    functions = {
        "stream": lambda: [long.axpy(0.5, x, y) for _ in range(STEPS)],
        "first": partial(first.advance, STEPS, False),
        "second": partial(second.combine, np.ones(STEPS)),
    }
    times = medians(functions, 5)
    stream = 3 * long.vector_bytes / times["stream"]
    return {
        "Streaming, GB/s": STEPS * stream / 1e9,
        "First pass's share": (held + 6 * words) / times["first"] / stream,
        "Second pass's share": (held + 4 * words) / times["second"] / stream,
    }


def general(side):
    A, g, radius, _ = cases.shuffled(cases.with_coefficients(cases.reference((side, side))))
    result = solve(A, g, radius)
    residual = np.linalg.norm(A @ result.x + result.multiplier * result.x + g)
    assert result.success and residual <= 1e-8 * np.linalg.norm(g)
    ours = race({"ours": partial(solve, A, g, radius)}, 3)["ours"][0]
    replayed, (_, products, *_) = timed(partial(peers.gltr, A, g, radius, 1e-8))
    stored = timed(partial(peers.gltr, A, g, radius, 1e-8, products // 2 + 10))[0]
    return [{"Seconds": ours, "Speed / GLTR's": min(replayed, stored) / ours, **bandwidth(A)}]


def scaling(side):
    case, rows = cases.reference((side, side)), []
    diagonal = np.random.default_rng(1).uniform(0.999, 1.001, case.g.size)
    for name, A in {"Banded CSR": case.matrix, "Stencil": case.A}.items():
        plain = partial(solve, A, case.g, case.radius)
        times = medians({"Plain, s": plain, "Scaled, s": partial(plain, scaling=diagonal)}, 5)
        rows.append({"A": name, **times, "Speed": times["Plain, s"] / times["Scaled, s"]})
    return rows


def main():
    tables = {"general": general, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=tables)
    parser.add_argument("side", nargs="?", type=int, default=1024)
    arguments = parser.parse_args()
    print_table(rows := tables[arguments.table](arguments.side))
    save(f"csr_{arguments.table}", rows=rows)


if __name__ == "__main__":
    main()
