"""The target for an unknown noise level: robust generalised cross-validation.

With H the map from b to Kx, and m the length of b, μ is the first minimum from large μ of

    (γ + (1 − γ)·tr H²/m) · misfit²/(m − tr H)².

With γ = 1 this is plain cross-validation, which now and then takes a μ that is far too small. See
Lukas, Inverse Problems 22, 2006. The traces are zᵀH z and ‖H z‖² for one vector z of random signs
(Hutchinson, 1989), so a method fits z beside b, and reports the spectra of both.
"""

from __future__ import annotations

import math

import numpy as np

from ..._backends.vectors.space import Array
from ..._projected.filters import Spectrum
from ..._result import Result, Status
from ..problem import Problem
from ..run import Run
from ..targets import Multiplier
from .problem import FitProblem
from .result import LeastSquaresResult, checked_norm

#: A method makes both fits accurate for μ between these multiples of the chosen one.
WINDOW = (0.4, 2.0)
#: Data with no noise draw μ towards 0, where no fit converges. The choice ends after so many steps.
MOST_STEPS = 1000

_GAMMA, _ACCURACY = 0.1, 0.05
_POINTS_PER_DECADE = 8
# The multipliers that are tried, in ‖K‖²/‖M‖. Rounding blurs the values outside this range.
_MULTIPLIERS = np.logspace(14, -14, 28 * _POINTS_PER_DECADE + 1)
_PROBE_STREAM = 9300


def random_signs(problem: FitProblem) -> Array:
    """z, as a unit vector."""
    range_ = problem.operator.pair.range
    signs = range_.xp.sign(range_.gaussian(problem.settings.seed, _PROBE_STREAM))
    return range_.divide(signs, range_.norm(signs))


class CrossValidation(Multiplier):
    """A multiplier that follows the spectra which a method reports, and then stays."""

    def __init__(self) -> None:
        super().__init__(math.nan)
        #: The norm of the noise as the residual shows it, and tr H/m.
        self.estimated_noise, self._fitted_share = math.nan, 0.0
        #: Why the minimum is not a clear one, as a sentence for the user. Empty if it is.
        self.doubt = ""

    def choose(self, run: Run, data: Spectrum, probe: Spectrum, unit: float) -> float:
        """Settle μ, and give it in the spectra's ``unit`` of KᵀK."""
        problem, eps = run.problem, run.space.eps
        assert isinstance(problem, FitProblem)
        m = problem.operator.pair.range.size
        # Above the largest value nothing is fitted but the null space of the metric.
        largest = data.values[data.values < _MULTIPLIERS[0]].max(initial=1e-2)
        grid = _MULTIPLIERS[(10 * largest >= _MULTIPLIERS) & ((100 * eps) ** 2 <= _MULTIPLIERS)]
        shares, least_free = _shares(probe, m, eps), 1e-3 / m
        # Once all of b is fitted the criterion is 0/0, so the grid ends before that.
        grid = grid[: max(np.count_nonzero(probe.unfitted(grid) @ shares > least_free), 1)]
        squares, unfitted = data.unfitted(grid) ** 2 @ data.weights, probe.unfitted(grid)
        free = np.maximum(unfitted @ shares, least_free)
        plain = squares / free**2
        robust = plain * (_GAMMA + (1 - _GAMMA) * ((1 - unfitted) ** 2 @ shares))
        # misfit² is not noise while a tenth of the degrees of freedom can remove nine tenths of it.
        first = int(np.argmax(squares <= 10 * squares[free >= min(0.9, free[0])][-1]))
        # With orthonormal rows in K, every μ predicts b equally well. Then x is not shrunk at all.
        upper = plain[free >= free[0] / 10]
        is_flat = upper.size < grid.size and np.allclose(upper, plain[0], math.sqrt(eps), 0.0)
        best = grid.size - 1 if is_flat else first + _first_minimum(robust[first:])
        chosen = float(grid[best]) * 10 ** (-_vertex(robust, best) / _POINTS_PER_DECADE)
        self.multiplier = chosen * unit / problem.metric_unit
        # The robust rule leaves a little of the signal in the residual, and the plain one less.
        near = best + int(np.argmin(plain[best:][grid[best:] >= WINDOW[0] * grid[best]]))
        self.estimated_noise = problem.b_norm * math.sqrt(squares[near] / free[near])
        self._fitted_share = max(1 - float(free[best]), 1 / m)
        self.doubt = ""
        if best >= grid.size - 2 * _POINTS_PER_DECADE or free[best] < max(2 / m, 0.01):
            self.doubt = "The data show no noise, so x may fit them far too closely."
        elif robust[best] * (1 + 1 / (_GAMMA * m)) > robust[0]:
            self.doubt = "The data look like noise throughout, so x may be far too smooth."
        return chosen

    def allowed_error(self, square: float, penalty: float) -> float:
        """That which a method may leave in misfit² + μ·norm², given those two terms.

        Near its minimum the criterion varies by about tr H/m of itself. With little noise the
        second term is far the larger, and the error must not drown the first.
        """
        return _ACCURACY * self._fitted_share * min(square + penalty, 10 * square)

    def give_up(self) -> None:
        self.doubt = "It did not settle within its steps, as happens if the data have no noise."


def is_too_close(result: Result, problem: Problem) -> bool:
    """Whether a fit's noise is below the least misfit, or so near it that x is mostly chance.

    The squared norm of m random errors varies by √(2/m) of itself. That changes μ·norm² by as much
    as misfit², which must not be more than all of it.
    """
    assert isinstance(result, LeastSquaresResult) and isinstance(problem, FitProblem)
    if not result.success or result.multiplier == math.inf:
        return result.status is Status.INFEASIBLE
    m = problem.operator.pair.range.size
    return result.misfit > math.sqrt(result.multiplier) * checked_norm(result) * (2 * m) ** 0.25


def _shares(probe: Spectrum, m: int, eps: float) -> np.ndarray:
    """The share of all m values for which each value of the probe's spectrum stands.

    That is at least one of them. Otherwise a direction that z happens to miss would look free to
    fit. The copies of a value that rounding brings forth count as one, and its weightless strays
    as none.
    """
    order = np.argsort(probe.values)
    values, weights = probe.values[order], probe.weights[order]
    groups = np.cumsum(np.append(0, np.diff(values) > math.sqrt(eps) * values[1:]))
    totals = np.bincount(groups, weights)[groups] * m
    is_raised = (values > 0) & (math.sqrt(eps) < totals) & (totals < 1)
    shares = np.empty_like(weights)
    shares[order] = weights / np.where(is_raised, totals, 1.0)
    return shares / shares.sum()


def _first_minimum(values: np.ndarray) -> int:
    """The first that the next decade does not beat. The start counts only if nothing beats it."""
    best = 0
    for index, value in enumerate(values.tolist()):
        if value <= values[best]:
            best = index
        elif best and index - best >= _POINTS_PER_DECADE:
            break
    return best


def _vertex(values: np.ndarray, index: int) -> float:
    """How far from a minimum's index the parabola through it and its neighbours is lowest."""
    if not 0 < index < values.size - 1:
        return 0.0
    rise_before, _, rise_after = (values[index - 1 : index + 2] - values[index]).tolist()
    is_dip = min(rise_before, rise_after) > 0
    return (rise_before - rise_after) / (rise_before + rise_after) / 2 if is_dip else 0.0
