"""Lanczos from a random vector: it rules out low eigenvalues, or finds the lowest."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._backends.vectors.space import Array
from ..._projected.tridiagonal import Factor
from ..problem import Problem
from ..run import Run


class RitzPair(NamedTuple):
    value: float
    #: The vector's coordinates in the probe's basis, and the norm of its residual.
    weights: np.ndarray
    residual: float
    #: Whether rounding keeps further steps from improving it.
    is_final: bool


class LanczosProbe:
    def __init__(self, problem: Problem) -> None:
        self.space = space = problem.space
        seed, (stream, level) = problem.settings.seed, problem.lanczos_draw
        self.basis = problem.new_basis(lambda: space.random_direction(seed, stream))
        self._log_level = math.log(level)
        self._eigenvector: tuple[np.ndarray, Array] | None = None
        #: The last answer of ``log_risk``, with the factor that gave it.
        self._risk: tuple[Factor | None, float] = (None, math.inf)

    def log_risk(self, run: Run, shift: float) -> float:
        """log(ρ√n), with ρ CG's residual on A + shift·I; infinite if a Ritz value is lower."""
        log_root = math.log(self.space.size) / 2
        if not self.basis.steps:
            return log_root
        matrix = self.basis.matrix(run.unit)
        factor = matrix.factor(shift / run.unit or 1e-300)
        if factor is None:
            return math.inf
        if factor is not self._risk[0]:
            # Each step's ρ bounds the same component of the start vector, so take the least.
            self._risk = factor, float(factor.log_cg_residuals(matrix.betas).min()) + log_root
        return self._risk[1]

    def gap(self, log_risk: float) -> float:
        """Not positive once the risk is low enough for a certificate."""
        return log_risk - self._log_level

    def lowest_pair(self, run: Run) -> RitzPair:
        """Once a pair has converged, later steps grow copies of it and spoil its last vector.

        So the vector comes from the best step, and the first copy ends the wait for a better one.
        """
        unit, eps, matrix = run.unit, self.space.eps, self.basis.matrix(run.unit)
        value = matrix.lowest_value()
        weights, residual = matrix.best_vector(value, eps)
        is_final = weights.size < self.basis.steps and matrix.has_copy_of(value, eps)
        return RitzPair(value * unit, weights, residual * unit, is_final)

    def _has_eigenvector(self, pair: RitzPair) -> bool:
        return self._eigenvector is not None and np.array_equal(self._eigenvector[0], pair.weights)

    def eigenvector_cost(self, pair: RitzPair) -> int:
        return 0 if self._has_eigenvector(pair) else self.basis.replay_cost

    def eigenvector(self, pair: RitzPair) -> Array:
        """The unit Ritz vector, which the caller must not change."""
        if not self._has_eigenvector(pair):
            self._eigenvector = None
            vector = self.basis.combine(pair.weights)
            self._eigenvector = (pair.weights, self.space.divide(vector, self.space.norm(vector)))
        assert self._eigenvector is not None
        return self._eigenvector[1]
