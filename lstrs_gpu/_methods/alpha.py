"""The trust-region problem on the Lanczos basis, solved by the paper's Algorithm 4.1."""

from __future__ import annotations

import numpy as np

from .._krylov.projection import ProjectedSource
from .._lstrs.iteration import AlphaIteration
from .._lstrs.stopping import Rules
from .._projected.hot_start import Projected, shifted_solution
from .._projected.tridiagonal import EPS, Tridiagonal, norm
from .._result import Status
from .._trs.run import Run


def normalised_rules(run: Run, unit: float, residual: float, accuracy: float, eps: float) -> Rules:
    """Rules for a radius of 1 that bound the residual, and that no choice of units affects."""
    residual /= unit
    return Rules(
        # Stretching x to the boundary changes the residual by ‖g‖ times the stretch.
        eps_radius=min(residual / max(run.gamma / unit, 1e-300), 0.1),
        eps_hard=0.0,
        large_norm=100.0,
        eps_alpha=0.0,
        eps_interior=8 * eps * run.operator.norm_seen / unit,
        max_iterations=200,
        accuracy=accuracy / unit,
        resolution=2 * eps,
        residual=residual,
        equality=run.target.on_sphere,
    )


def refine(run: Run, matrix: Tridiagonal, start: Projected, residual: float) -> Projected:
    """From a hot start to a solution with at most this residual, in the run's unit."""
    gamma = run.gamma / run.unit
    rules = normalised_rules(run, run.unit, residual, 0.0, EPS)
    source = ProjectedSource(matrix, gamma)
    iteration = AlphaIteration(source, gamma, 1.0, float(matrix.alphas.min()), rules)
    outcome = iteration.run(start.alpha(gamma) if start.length < 10 else -start.multiplier)
    run.count(iteration.iterations, iteration.eigensolves)
    if outcome.rule is Status.INTERIOR:
        point = start if start.interior else shifted_solution(matrix.factor_near(0.0), 0.0, gamma)
        if point.length > 1:
            # The true μ is positive, but so small that it passes for rounding in the residual.
            point = shifted_solution(matrix.factor_near(2 * rules.eps_interior), 0.0, gamma)
        return point._replace(length=min(point.length, 1.0), interior=True)
    y = np.sum([weight * pair.vector for weight, pair in outcome.terms], axis=0)
    return Projected(max(-outcome.value, run.target.least_multiplier), y / norm(y), 1.0)
