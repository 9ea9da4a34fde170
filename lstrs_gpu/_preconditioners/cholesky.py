"""A Cholesky factor of A + sM, with s raised until there is one. It lives on the host."""

from __future__ import annotations

import math

import numpy as np

from .._backends import libraries
from .._backends.vectors.space import Array
from . import cholmod, costs, factors
from .inverse import Builder, Inverse
from .pencil import Pencil, TooLarge, row_sums

# From this share of nonzeros on, LAPACK is the faster.
_DENSE_SHARE = 0.1
# In ε times a row's size: what keeps a semidefinite matrix clear of rounding, and what rounding
# may then hide.
_CLEARANCE, _HIDDEN = 20, 50
# After a failure the margin grows at least so many times, and is at least this share of a row.
_GROWTH, _LEAST_MARGIN = 8, 1e-7
_MOST_FAILURES = 6


class Cholesky(Builder):
    name = "cholesky"

    def __init__(self, pencil: Pencil, thorough: bool = True) -> None:
        """Only a ``thorough`` one looks for a sparse ordering, which takes far longer."""
        self.pencil, ranks = pencil, pencil.space.ranks
        with ranks.together():
            self._layout = layout = _known_layout(pencil) or _best_layout(pencil, thorough)
            self.analysis = (pencil.pattern.indptr, pencil.pattern.indices, layout)
        pencil.require_room("the factor of 'cholesky'", layout.size, on_host=True)
        self.vectors = pencil.in_vectors(layout.size, on_host=True)
        self.setup_cost = ranks.largest(layout.setup_cost)
        self.apply_cost = ranks.largest(layout.solve_cost) + costs.round_trip(pencil.space)
        #: The highest shift that has failed, and the lowest that has not.
        self._failed, self._factored = -math.inf, math.inf
        #: For each entry of the pattern, whether it ties a variable that is not free to another.
        self._is_cut: np.ndarray | None = None

    def restrict(self, free: Array) -> bool:
        pattern, is_held = self.pencil.pattern, libraries.to_host(free) == 0
        rows = np.repeat(np.arange(is_held.size, dtype=np.int32), np.diff(pattern.indptr))
        self._is_cut = (is_held[rows] | is_held[pattern.indices]) & (rows != pattern.indices)
        return True

    def set_up(self, multiplier: float, margin: float) -> Inverse:
        pencil, space = self.pencil, self.pencil.space
        with space.ranks.together():
            solve, shift, slack = self._first_definite(multiplier, margin)

        def apply(v: Array) -> Array:
            return space.adopt(solve(libraries.to_host(v).astype(np.float64, copy=False)))

        if space.ranks.count > 1 or not pencil.is_euclidean:
            return Inverse(pencil.in_ball(apply), space.ranks.largest(shift))
        return Inverse(apply, shift, lower_bound=-shift - slack / pencil.scale)

    def _first_definite(
        self, multiplier: float, margin: float
    ) -> tuple[factors.Solve, float, float]:
        """A solve, its shift s, and a t for which A + sM + tI is thereby proved semidefinite."""
        pencil, eps = self.pencil, self.pencil.space.eps
        diagonal, metric = pencil.host_diagonals()
        # A row with nothing on its diagonal is taken to be as small as the smallest other one.
        sizes = np.abs(diagonal) + abs(multiplier) * metric
        sizes[sizes == 0] = sizes[sizes > 0].min() if sizes.any() else 1e-3 * eps
        weighted = metric > 0
        typical = float(np.median(sizes[weighted] / metric[weighted])) if weighted.any() else 1.0
        # No shift that leaves a negative entry on the diagonal is worth a try.
        least = float((-diagonal[weighted] / metric[weighted]).max(initial=-math.inf))
        margin, failures, dominant = max(margin, 2 * (least - multiplier)), 0, 0.0
        while failures < _MOST_FAILURES:
            shift = multiplier + margin
            if shift > self._failed or shift >= self._factored:
                rows = sizes + margin * metric
                if solve := self._factor(shift, _CLEARANCE * eps * rows):
                    self._factored = min(self._factored, shift)
                    return solve, shift, (_CLEARANCE + _HIDDEN) * eps * float(rows.max(initial=0))
                self._failed, failures = max(self._failed, shift), failures + 1
            # Part of the way, in logarithms, to the margin that makes the diagonal dominant. A
            # failure costs nearly a whole factor, whereas too wide a margin is soon corrected.
            if not dominant:
                deficits = _deficits(pencil, multiplier)[weighted] / metric[weighted]
                dominant = max(float(deficits.max(initial=0)), _LEAST_MARGIN * typical)
            margin = max(margin, self._failed - multiplier, _LEAST_MARGIN * typical)
            margin *= max(_GROWTH, (dominant / margin) ** ((failures + 1) / _MOST_FAILURES))
            if multiplier + margin > self._factored > self._failed:
                margin = np.nextafter(self._factored - multiplier, math.inf)
        # M is too near to singular to help. A dominant diagonal can fail only for lack of room.
        lift = _deficits(pencil, multiplier) + _CLEARANCE * eps * sizes
        if solve := self._factor(multiplier, lift):
            return solve, multiplier, math.inf
        raise TooLarge("for the preconditioner, the factor of 'cholesky' is too large")

    def _factor(self, shift: float, lift: np.ndarray) -> factors.Solve | None:
        try:
            matrix = self.pencil.at(shift, lift)
            if self._is_cut is not None:
                matrix.data[self._is_cut] = 0
            return self._layout.factor(matrix)
        except MemoryError:
            raise TooLarge(
                "for the preconditioner, the factor of 'cholesky' is too large for the host's "
                "memory; choose another"
            ) from None


def _deficits(pencil: Pencil, multiplier: float) -> np.ndarray:
    """What each diagonal entry of A + multiplier·M lacks to dominate its row."""
    sums = row_sums(pencil.at(multiplier))
    return np.maximum((1 + 1e-9) * sums.others - sums.diagonal, 0)


def _known_layout(pencil: Pencil) -> factors.Layout | None:
    """That of an earlier matrix with this pattern, as the Jacobians of one fit have."""
    if pencil.analysis is None:
        return None
    (starts, columns, layout), pattern = pencil.analysis, pencil.pattern
    is_same = np.array_equal(starts, pattern.indptr) and np.array_equal(columns, pattern.indices)
    return layout if is_same else None


def _best_layout(pencil: Pencil, thorough: bool) -> factors.Layout:
    n, pattern = pencil.space.n, pencil.pattern
    if pattern.nnz >= _DENSE_SHARE * n * n or not n:
        return factors.Dense(n)
    # Every rank must ask for room equally often, so under MPI the cost alone decides.
    room = pencil.host_room if pencil.space.ranks.count == 1 else float

    def cost(layout: factors.Layout) -> tuple[float, float]:
        work = layout.setup_cost + costs.FACTOR_ITERATIONS * layout.solve_cost
        return layout.size - room(layout.size), work

    pencil.band = band = pencil.band or factors.Band(pattern)
    if not thorough or cost(band) <= (0, costs.ordering(n, pattern.nnz, cholmod.is_present())):
        return band
    try:
        sparse = cholmod.Supernodal(pattern) if cholmod.is_installed() else factors.SuperLU(pattern)
    except (MemoryError, TooLarge):
        return band
    return min(band, sparse, key=cost)
