"""The fit on a subspace: the step w that trades ‖Ky − b‖² against yᵀMy, and its multiplier.

In a suitable basis both change by a sum over the coordinates, Σ curvature·w² + 2·slope·w.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._backends.vectors.space import Array, Scalar
from ..._projected.spectral import solve_diagonal
from ..._result import Halt, Status
from ..._trs.fit.bounded import BoundedFit
from ..._trs.fit.scaled import Iterate, weights
from ..._trs.run import Run


class Term(NamedTuple):
    """The slope is zero wherever the curvature is."""

    curvatures: np.ndarray
    slopes: np.ndarray

    def minimiser(self) -> np.ndarray:
        return -self.slopes / np.where(self.curvatures > 0, self.curvatures, 1.0)


def best_multiplier(fit: BoundedFit, at: Iterate, misfit: Term, norm: Term) -> float:
    """The μ that meets the target, or comes as near as the subspace allows."""
    return fit.run.target.settle(_SmallFit(fit, at, misfit, norm), fit.run)


class _SmallFit(NamedTuple):
    """It gives μ alone. The fit has the target's number already, in its own units."""

    fit: BoundedFit
    at: Iterate
    misfit: Term
    norm: Term

    def within_radius(self, run: Run) -> float:
        return _constrained(self.misfit, self.norm, self.at.norm, self.fit.aim(self.at))

    def within_noise(self, run: Run, noise: float) -> float:
        inverse = _constrained(self.norm, self.misfit, self.at.misfit, self.fit.aim(self.at))
        return 1 / inverse if inverse else math.inf

    def with_multiplier(self, run: Run, multiplier: float) -> float:
        return self.fit.scaled_multiplier(multiplier)


def _constrained(objective: Term, constraint: Term, value: float, aim: float) -> float:
    """The multiplier that brings the constraint from its ``value`` to at most its ``aim``."""
    aim, centre = min(aim, 1e150), constraint.minimiser()
    room = (aim - value) * (aim + value) - float(constraint.slopes @ centre)
    if not room > 0:
        return math.inf
    # In u = √curvature·(w − centre)/√room, the constraint is the unit ball.
    felt = constraint.curvatures > 0
    values = objective.curvatures[felt] / constraint.curvatures[felt]
    slopes = (objective.slopes + objective.curvatures * centre)[felt]
    slopes /= np.sqrt(constraint.curvatures[felt]) * math.sqrt(room)
    if not slopes.any():
        return 0.0
    order = np.argsort(values)
    return solve_diagonal(values[order], slopes[order], 0.0, 0.0, 0.0)[0].multiplier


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


def inner_products(
    fit: BoundedFit, at: Iterate, vectors: Sequence[Array], *images: Sequence[Array]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From directions V with their images under K and the metric, and with one wait.

    They are the two Gram matrices, and Vᵀ times the two gradients as rows.
    """
    (K_images, M_images), count = images, len(vectors)
    dots: list[Scalar] = []
    for j, v in enumerate(vectors):
        dots += fit.range.dots(K_images[j], *K_images[: j + 1])
        if fit.factor:
            dots += fit.metric_range.dots(M_images[j], *M_images[: j + 1])
        others = () if fit.factor else M_images[: j + 1]
        dots += fit.space.dots(v, *others, at.fit_gradient, at.norm_gradient)
    entries = iter(fit.space.fetch(dots).tolist())
    grams, slopes = np.empty((2, count, count)), np.empty((2, count))
    for j in range(count):
        for gram in grams:
            for i in range(j + 1):
                gram[i, j] = gram[j, i] = next(entries)
        slopes[:, j] = next(entries), next(entries)
    if not np.isfinite(grams).all():
        raise Halt(Status.NOT_FINITE)
    return grams[0], grams[1], slopes


def diagonalise(
    K_gram: np.ndarray, M_gram: np.ndarray, multiplier: float, eps: float, is_factored: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A basis in which both matrices of unit directions are diagonal, and the two diagonals.

    If the metric ``is_factored``, its matrix is one of squares, and as precise as K's.
    """
    K_least = (4 * eps) ** 2
    M_least = K_least if is_factored else 4 * eps
    ratios = (K_gram.diagonal() + K_least) / (np.abs(M_gram.diagonal()) + M_least)
    both = K_gram + min(max(multiplier, ratios.min()), ratios.max()) * M_gram
    scales = 1 / np.sqrt(np.abs(both.diagonal()) + K_least)
    values, vectors = np.linalg.eigh(both * np.outer(scales, scales))
    independent = values > 100 * eps
    basis = scales[:, None] * vectors[:, independent] / np.sqrt(values[independent])
    basis = basis @ np.linalg.eigh(basis.T @ K_gram @ basis)[1]
    K_values, M_values = ((basis * (G @ basis)).sum(axis=0) for G in (K_gram, M_gram))
    K_noise = (4 * eps * K_gram.diagonal() + K_least) @ basis**2
    M_noise = (4 * eps * is_factored * M_gram.diagonal() + M_least) @ basis**2
    return basis, K_values * (K_values > K_noise), M_values * (M_values > M_noise)
