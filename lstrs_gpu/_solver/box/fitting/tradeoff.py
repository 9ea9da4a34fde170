"""The fit on a subspace: the step w that trades ‖Ky − b‖² against yᵀMy, and its multiplier.

In a suitable basis both change by a sum over the coordinates, Σ curvature·w² + 2·slope·w.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...._eigen.spectral import solve_diagonal
from .problem import BoundedFit, Iterate, weights


class Term(NamedTuple):
    """The slope is zero wherever the curvature is."""

    curvatures: np.ndarray
    slopes: np.ndarray

    def minimiser(self) -> np.ndarray:
        return -self.slopes / np.where(self.curvatures > 0, self.curvatures, 1.0)


def best_multiplier(fit: BoundedFit, at: Iterate, misfit: Term, norm: Term) -> float:
    """The μ that brings the constraint to its aim, or as near as the subspace allows."""
    objective, constraint = (norm, misfit) if fit.has_noise else (misfit, norm)
    aim, value, centre = min(fit.aim(at), 1e150), fit.constraint(at), constraint.minimiser()
    room = (aim - value) * (aim + value) - float(constraint.slopes @ centre)
    if not room > 0:
        return fit.constraint_alone
    # In u = √curvature·(w − centre)/√room, the constraint is the unit ball.
    felt = constraint.curvatures > 0
    values = objective.curvatures[felt] / constraint.curvatures[felt]
    slopes = (objective.slopes + objective.curvatures * centre)[felt]
    slopes /= np.sqrt(constraint.curvatures[felt]) * math.sqrt(room)
    if not slopes.any():
        return fit.objective_alone
    order = np.argsort(values)
    multiplier = solve_diagonal(values[order], slopes[order], 0.0, 0.0, 0.0)[0].multiplier
    if not multiplier:
        return fit.objective_alone
    return 1 / multiplier if fit.has_noise else multiplier


def step(misfit: Term, norm: Term, multiplier: float) -> np.ndarray:
    """The Lagrangian's minimiser. At μ = 0 or ∞, the other term decides what is left open."""
    a, c = weights(multiplier)
    both = Term(a * misfit.curvatures + c * norm.curvatures, a * misfit.slopes + c * norm.slopes)
    return np.where(both.curvatures > 0, both.minimiser(), (norm if a else misfit).minimiser())


def tangent(misfit: Term, norm: Term, multiplier: float) -> np.ndarray:
    """The direction in which the Lagrangian's minimiser moves with μ, up to its length."""
    a, c = weights(multiplier)
    curvatures = a * misfit.curvatures + c * norm.curvatures
    lighter = norm if a == 1 else misfit
    slopes = lighter.slopes + lighter.curvatures * step(misfit, norm, multiplier)
    direction = Term(curvatures, slopes * (curvatures > 0)).minimiser()
    return direction / (np.abs(direction).max(initial=0.0) or 1.0)
