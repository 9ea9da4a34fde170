"""The method for a small dense matrix: straight to LAPACK, with no product but the check."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh_tridiagonal, lapack

from .._projected.hot_start import Projected, hot_start
from .._projected.spectral import solve_diagonal
from .._projected.tridiagonal import EPS, Tridiagonal, norm
from .._result import Halt, Status
from .._trs.candidate import Candidate
from .._trs.problem import Problem
from .._trs.run import Run
from .._trs.steps import Steps
from .method import Method

_LARGEST = 256
# An inexact step takes only a few steps of Lanczos, which are the cheaper beyond this size.
_LARGEST_INEXACT = 64
# Up to this size, eigenvectors cost less than the calls that would spare them.
_LARGEST_SPECTRAL = 24


def suits(problem: Problem) -> bool:
    """Not where the user has asked for Lanczos, or limited its products or its memory."""
    entries, settings, space = problem.operator.entries, problem.settings, problem.space
    free = settings.eigensolver == "auto" and settings.max_matvecs is settings.memory is None
    dense = entries is not None and entries.is_dense and not (problem.scaling or problem.metric)
    largest = _LARGEST_INEXACT if problem.settings.inexact else _LARGEST
    return free and dense and space.on_host and space.size <= largest


class DenseMethod(Method):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        entries = problem.operator.entries
        assert entries is not None
        self._unit = 1 / entries.statistics.scale
        # The transpose is in LAPACK's order already.
        self._matrix = np.multiply(entries.block().T, entries.statistics.scale, dtype=np.float64)
        self._g = problem.g_direction.astype(np.float64)
        self._newton: np.ndarray | None = None
        self._reduced: tuple[Tridiagonal, np.ndarray, np.ndarray, float] | None = None
        self._spectrum: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        if entries.statistics.smallest_diagonal > 0:
            self._try_cholesky()

    def _try_cholesky(self) -> None:
        factor, failed = lapack.dpotrf(self._matrix, lower=1, clean=0)
        # A pivot lost in rounding would put a null vector into x.
        if (
            not failed
            and (factor.diagonal() ** 2 > 1e3 * self.space.eps * self._matrix.diagonal()).all()
        ):
            self._newton = lapack.dpotrs(factor, self._g, lower=1)[0]
            self.certifier.accept_factorisation(0.0)

    def propose(self, run: Run, attempt: int, tolerance_factor: float) -> Steps[Candidate]:
        yield from ()  # There is nowhere to pause.
        gamma, free = run.gamma / self._unit, not self.problem.settings.equality
        if attempt > 1 or (run.gamma and not 1e-290 < gamma < 1e290):
            raise Halt(Status.STALLED)
        if self._newton is not None and free and not attempt and gamma * norm(self._newton) <= 1:
            length = gamma * norm(self._newton)
            return run.candidate(self.space.adopt(-self._newton), length, 0.0, Status.INTERIOR)
        found = None
        if self._g.size > _LARGEST_SPECTRAL and gamma and not attempt:
            found = self._by_newton(run, gamma)
        point, hard = (found, False) if found else self._by_spectrum(run, gamma)
        status = (
            Status.HARD_CASE if hard else Status.INTERIOR if point.interior else Status.BOUNDARY
        )
        x = self.space.adopt(self._in_own_basis(point.direction))
        return run.candidate(x, point.length, point.multiplier * self._unit, status)

    def _reduce(self) -> Tridiagonal:
        """Householder's reduction of [[0, gᵀ], [g, A]] is Lanczos from g, run to the end."""
        if self._reduced is None:
            n = self._g.size
            bordered = np.zeros((n + 1, n + 1), order="F")
            bordered[1:, 0], bordered[1:, 1:] = self._g, self._matrix
            bordered, alphas, betas, scales, _ = lapack.dsytrd(bordered, 1, 16 * n, overwrite_a=1)
            matrix = Tridiagonal(alphas[1:], np.append(betas[1:], 0.0))
            self._reduced = (matrix, bordered[1:, :-1], scales, float(betas[0]))
        return self._reduced[0]

    def _in_own_basis(self, y: np.ndarray) -> np.ndarray:
        if self._g.size <= _LARGEST_SPECTRAL or self._reduced is None:
            return y
        _, reflectors, scales, _ = self._reduced
        return lapack.dormqr("L", "N", reflectors, scales, y[:, None], 1)[0][:, 0]

    def _by_newton(self, run: Run, gamma: float) -> Projected | None:
        """None near the hard case, or where A is singular."""
        matrix, tolerance = self._reduce(), max(0.1 * run.rtol, 4 * EPS)
        assert self._reduced is not None
        guess = gamma - float(matrix.alphas[0])
        point = hot_start(matrix, gamma, self.problem.least_multiplier, guess, tolerance)
        clear = matrix.factor(point.multiplier - 1e3 * self.space.eps) is not None
        if not (clear and (point.interior or abs(point.length - 1) <= tolerance)):
            return None
        self._accept_bound(run, -point.multiplier, matrix)
        length = point.length if point.interior else 1.0
        return point._replace(direction=point.direction * self._reduced[3], length=length)

    def _by_spectrum(self, run: Run, gamma: float) -> tuple[Projected, bool]:
        if self._spectrum is None:
            if self._g.size <= _LARGEST_SPECTRAL:
                values, vectors, _ = lapack.dsyev(self._matrix)
                slopes = self._g @ vectors
            else:
                matrix = self._reduce()
                assert self._reduced is not None
                values, vectors = eigh_tridiagonal(matrix.alphas, matrix.betas[:-1])
                slopes = vectors[0] * self._reduced[3]
            self._spectrum = values, vectors, slopes
        values, vectors, slopes = self._spectrum
        size = max(-float(values[0]), float(values[-1]))
        run.operator.observe_norm(size * self._unit)
        negligible = 0.1 * run.aim(0.0, 0.0) / self._unit
        least, rounding = self.problem.least_multiplier, 4 * self.space.eps * size
        point, hard = solve_diagonal(values, gamma * slopes, least, rounding, negligible)
        self._accept_bound(run, float(values[0]), None)
        hard = hard or (not point.interior and values[0] + point.multiplier <= 1e3 * EPS * size)
        return point._replace(direction=vectors @ point.direction), hard

    def _accept_bound(self, run: Run, bound: float, matrix: Tridiagonal | None) -> None:
        """``bound`` is the lowest eigenvalue, or with ``matrix`` only lies below it."""
        self.certifier.accept_factorisation(bound * self._unit)
        if self.problem.stated_bound is not None:
            lowest = bound if matrix is None else matrix.lowest_value()
            self.certifier.require_above_stated(run, lowest * self._unit)
