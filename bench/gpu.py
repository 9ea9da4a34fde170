"""The CUDA backend beside CG on CuPy, the CPU and the device's own limits."""

import importlib
import platform
import sys
from functools import partial

import cupy
import numpy as np
import scipy.sparse

import lstrs_gpu
from lstrs_gpu import solve
from lstrs_gpu._backends.cuda.rates import rates_of
from lstrs_gpu._backends.placement import make_backend
from lstrs_gpu._operators.adapters import bind

from . import cases
from .common import print_table, race, save
from .stiff_problems import diffusion, phase_field

TARGET_SPEED, TARGET_SHARE = 1.5, 0.7
STEPS = 64
#: The words that a step moves for each unknown, by bench/run traffic.
WORDS = {"Stencil, 2-D": 4, "Stencil, 3-D": 4, "Banded CSR": 9}
#: Its float64 instructions for each unknown. A stencil's step multiplies twice, so the two further
#: taps of 3-D add four.
INSTRUCTIONS = {"Stencil, 2-D": 18, "Stencil, 3-D": 22, "Banded CSR": 18}


def on_device(matrix):
    return importlib.import_module("cupyx.scipy.sparse").csr_matrix(matrix)


def seconds(functions, rounds):
    def waited(function):
        function()
        cupy.cuda.get_current_stream().synchronize()

    calls = {name: partial(waited, function) for name, function in functions.items()}
    race(calls, 1)
    return {name: found[0] for name, found in race(calls, rounds).items()}


def checked(A, case, **options):
    result = solve(A, cupy.asarray(case.g), case.radius, **options)
    x = result.x.get()
    residual = np.linalg.norm(case.A @ x + result.multiplier * x + case.g)
    floor = 1e-12 * np.abs(case.A @ np.resize([1.0, -1.0], x.size)).max() * case.radius
    assert result.success and residual <= 1e-8 * np.linalg.norm(case.g) + floor
    return result


def cg(matrix, b):
    """As CuPy's own: one call for each operation, and one wait a step."""
    x, r, p = 0 * b, b.copy(), b.copy()
    square = first = r @ r
    while square > 1e-16 * first:
        image = matrix @ p
        step = square / (p @ image)
        x += step * p
        r -= step * image
        last, square = square, r @ r
        p = r + (square / last) * p
    return x


def least_step_time(name, n, copy_rate):
    """The seconds that a step must take, and what sets them. Consumer cards are slow in float64."""
    limits = {
        "bandwidth": 8 * WORDS[name] * n / copy_rate,
        "float64": INSTRUCTIONS[name] * n / rates_of(cupy.cuda.Device().id).float64,
    }
    return max(limits.values()), max(limits, key=limits.get)


def plain(name, case, rounds):
    g, radius, matrix = cupy.asarray(case.g), case.radius, on_device(case.matrix)
    A = matrix if scipy.sparse.issparse(case.A) else case.A
    multiplier = checked(A, case).multiplier
    shifted = on_device(case.matrix + multiplier * scipy.sparse.eye_array(g.size))
    space = make_backend("cupy", g, np.float64, g.size)
    recurrence = bind(A, space, np.inf).recurrence(partial(space.random_direction, 0))
    functions = {
        "Fused": partial(solve, A, g, radius),
        "CG told μ": partial(cg, shifted, -g),
        "As a function": partial(solve, matrix.__matmul__, g, radius, lower_bound=-multiplier),
        "CPU": partial(solve, case.A, case.g, radius, backend="numpy"),
        "steps": partial(recurrence.advance, STEPS, False),
        "copies": lambda: [g.copy().size for _ in range(STEPS)],
    }
    times = seconds(functions, rounds)
    copy_rate = 2 * g.nbytes * STEPS / times.pop("copies")
    least, limit = least_step_time(name, g.size, copy_rate)
    shares = {"Limit": limit, "Share": least * STEPS / times.pop("steps")}
    speed = times["CG told μ"] / times["Fused"]
    return {**times, "Speed / CG's": speed, "Copy, GB/s": copy_rate / 1e9, **shares}


def preconditioned(case, rounds):
    result, g = checked(case.A, case, preconditioner="multigrid"), cupy.asarray(case.g)
    functions = {
        "Multigrid": partial(solve, case.A, g, case.radius, preconditioner="multigrid"),
        "auto": partial(solve, case.A, g, case.radius),
        "CPU": partial(solve, case.A, case.g, case.radius, backend="numpy"),
    }
    return {"Products": result.matvecs, **seconds(functions, rounds)}


def main(side=4096, rounds=3):
    square, half = cases.reference((side, side)), (max(side // 2, 17),) * 2
    cube = cases.reference((round(side ** (2 / 3)),) * 3)
    problems = dict(zip(WORDS, (square, cube, cases.as_csr(square)), strict=True))
    rows = [{"Problem": name, **plain(name, case, rounds)} for name, case in problems.items()]
    stiff = {"Phase field": phase_field(half), "Diffusion": diffusion(half)}
    stiff["Diffusion, CSR"] = cases.as_csr(stiff["Diffusion"])
    others = [{"Problem": name, **preconditioned(case, rounds)} for name, case in stiff.items()]
    device = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode()
    save("gpu", device=device, rows=rows, preconditioned=others)
    versions = (lstrs_gpu.__version__, cupy.__version__, platform.python_version())
    print(
        "\nReport: {}; lstrs-gpu {}, CuPy {}, Python {}. Times in seconds.".format(
            device, *versions
        )
    )
    bandwidth, _, float64 = (rate / 1e9 for rate in rates_of(cupy.cuda.Device().id))
    print(f"Prices assume peaks of {bandwidth:.0f} GB/s and {float64:.0f} float64 instructions/ns.")
    print_table(rows)
    print_table(others)
    met = all(row["Speed / CG's"] >= TARGET_SPEED and row["Share"] >= TARGET_SHARE for row in rows)
    print(f"\n{TARGET_SPEED} times CG's speed and {TARGET_SHARE:.0%} of the limit: met = {met}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
