"""``demo``: a large problem, a hard one and an ill-conditioned one, with what was certified."""

from __future__ import annotations

import math
from argparse import Namespace
from typing import Any

import numpy as np

from .. import Stencil, _plots, solve
from .._extras import require
from .._files import output
from .._result import Result
from . import codes, reporting

_LARGE_SIDE, _HARD_SIDE, _STIFF_SIDE = 1024, 64, 512


class _Demo:
    def __init__(self, backend: str | None, comm: Any) -> None:
        self.options, self.interrupted = {"backend": backend, "comm": comm}, False
        self.rank: int = comm.Get_rank() if comm else 0
        self.ranks: int = comm.Get_size() if comm else 1

    def say(self, text: str) -> None:
        if self.rank == 0:
            print(text, flush=True)

    def rows(self, side: int) -> range:
        return range(side * self.rank // self.ranks, side * (self.rank + 1) // self.ranks)

    def noise(self, side: int) -> np.ndarray:
        """Seeded row by row, so that the problem is the same on any number of ranks."""
        rows = [np.random.default_rng(row).uniform(-0.5, 0.5, side) for row in self.rows(side)]
        return np.reshape(rows, (-1, side))

    def solve(self, A: Any, g: np.ndarray, radius: float, **options: Any) -> Result:
        with reporting.Watcher(silent=self.rank > 0) as watcher:
            result = solve(A, g, radius, callback=watcher, **self.options, **options)
        self.interrupted, self.seconds = watcher.interrupted, watcher.seconds
        if self.interrupted:
            raise KeyboardInterrupt
        return result

    def report(self, result: Result) -> None:
        self.say(reporting.as_text(reporting.summary(result, seconds=self.seconds)))

    def large(self) -> Result:
        side = _LARGE_SIDE
        ranks = f", on {self.ranks} ranks" if self.options["comm"] else ""
        self.say(f"1. A = Laplacian - 5I on a {side} x {side} grid: {side**2:,} unknowns{ranks}")
        A, g = Stencil.laplacian((side, side), diagonal=-5.0), self.noise(side)
        # A short solve first, so that the time shown is not that of compiling the kernels.
        self.solve(A, g, 0.6 * side, rtol=0.1)
        result = self.solve(A, g, 0.6 * side)
        self.report(result)
        return result

    def hard(self) -> Result:
        side, rows = _HARD_SIDE, self.rows(_HARD_SIDE)
        self.say(
            f"\n2. The hard case on {side} x {side}: g is orthogonal to the lowest eigenvector"
        )
        # Odd along each row, while the lowest eigenvector is even.
        g = self.noise(side)
        g = (g - g[:, ::-1]).ravel()
        matrix = Stencil.laplacian((side, side), diagonal=-5.0).tocsr()
        own = matrix[rows.start * side : rows.stop * side]
        local = self.solve(own, g, 1000.0, certify=False, rtol=1e-6)
        result = self.solve(own, g, 1000.0)
        self.report(result)
        self.say(
            f"The exact multiplier is {1 + 4 * math.cos(math.pi / (side + 1)):.12g}. Without the "
            f"certificate, the solve stops\nat the objective {local.objective:.12g}, which is not "
            "the minimum."
        )
        return result

    def stiff(self) -> Result:
        side, rows = _STIFF_SIDE, self.rows(_STIFF_SIDE)
        self.say(f"\n3. Diffusion in two materials on {side} x {side}: a condition number near 1e7")
        x, y = np.ix_(*[np.arange(1, side + 1) / (side + 1)] * 2)
        conductivity = np.where(np.sin(9 * x) * np.sin(11 * y) > 0.5, 100.0, 1.0)
        A = Stencil.diffusion((side, side), conductivity, spacing=1 / (side + 1), diagonal=-50.0)
        result = self.solve(A, np.ones((len(rows), side)), 0.3 * side)
        self.report(result)
        return result


def run(arguments: Namespace) -> int:
    if arguments.plot:
        if arguments.mpi:
            raise ValueError("--plot needs the whole of x, so it does not go with --mpi")
        output.require_writable("--plot", arguments.plot, [])
        _plots.new_figure(arguments.plot)
    comm = require("mpi4py.MPI", "mpi", "--mpi").COMM_WORLD if arguments.mpi else None
    demo = _Demo(arguments.backend, comm)
    large, hard, stiff = demo.large(), demo.hard(), demo.stiff()
    if arguments.plot:
        _plots.plot_solution(hard, hard.x.reshape(_HARD_SIDE, _HARD_SIDE), arguments.plot)
    return codes.SUCCESS if large.success and hard.success and stiff.success else codes.UNCONVERGED
