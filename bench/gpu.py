"""The fused CUDA path beside CuPy's CG, our unfused path, the CPU and the copy bandwidth."""

import sys
from functools import partial

import cupy
import cupyx.scipy.sparse
import cupyx.scipy.sparse.linalg
import numpy as np
import scipy.sparse

from lstrs_gpu import solve
from lstrs_gpu._backends.placement import make_backend
from lstrs_gpu._operators.adapters import bind

from . import cases
from .common import print_table, race, save

TARGET_SPEED, TARGET_SHARE = 1.5, 0.7
STEPS = 64


def waited(function):
    def call():
        value = function()
        cupy.cuda.get_current_stream().synchronize()
        return value

    call()
    return call


def compare(case):
    g, radius, matrix = cupy.asarray(case.g), case.radius, case.matrix
    is_stencil = not scipy.sparse.issparse(case.A)
    on_device = cupyx.scipy.sparse.csr_matrix(matrix)
    A = case.A if is_stencil else on_device
    result = solve(A, g, radius)
    x, multiplier = result.x.get(), result.multiplier
    assert np.linalg.norm(matrix @ x + multiplier * x + case.g) <= 1e-8 * np.linalg.norm(case.g)
    shifted = cupyx.scipy.sparse.csr_matrix(matrix + multiplier * scipy.sparse.eye_array(g.size))
    space = make_backend("cupy", g, np.float64, g.size)
    recurrence = bind(A, space, np.inf).recurrence(partial(space.random_direction, 0))
    copy = cupy.empty_like(g)
    functions = {
        "Fused": partial(solve, A, g, radius),
        "CG told μ": partial(cupyx.scipy.sparse.linalg.cg, shifted, -g, rtol=1e-8),
        "Unfused": partial(solve, on_device.__matmul__, g, radius, lower_bound=-multiplier),
        "CPU": partial(solve, case.A, case.g, radius, backend="numpy"),
        "steps": partial(recurrence.advance, STEPS, False),
        "copies": lambda: [cupy.copyto(copy, g) for _ in range(STEPS)],
    }
    times = {k: v[0] for k, v in race({k: waited(f) for k, f in functions.items()}, 5).items()}
    # The sweep reads two vectors and writes one, and so does the update.
    entries = (matrix.data, matrix.indices, matrix.indptr)
    step_bytes = 6 * g.nbytes + (0 if is_stencil else sum(array.nbytes for array in entries))
    copy_rate = 2 * g.nbytes * STEPS / times.pop("copies")
    share = step_bytes * STEPS / times.pop("steps") / copy_rate
    speed = times["CG told μ"] / times["Fused"]
    return {**times, "Speed / CG's": speed, "Copy, GB/s": copy_rate / 1e9, "Share": share}


def main(side=4096):
    square = cases.reference((side, side))
    problems = {
        "Stencil, 2-D": square,
        "Stencil, 3-D": cases.reference((round(side ** (2 / 3)),) * 3),
        "CSR": cases.as_csr(square),
    }
    rows = [{"Problem": name, **compare(case)} for name, case in problems.items()]
    print_table(rows)
    device = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode()
    save("gpu", device=device, rows=rows)
    met = all(row["Speed / CG's"] >= TARGET_SPEED and row["Share"] >= TARGET_SHARE for row in rows)
    print(f"{device}: {TARGET_SPEED} times CG and {TARGET_SHARE:.0%} of the bandwidth: met = {met}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
