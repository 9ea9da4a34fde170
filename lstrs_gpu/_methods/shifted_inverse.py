"""A method's preconditioner, set up again whenever μ has moved enough to repay that."""

from __future__ import annotations

import math

import numpy as np

from .._backends.vectors.space import Array
from .._preconditioners.inverse import Builder, Inverse
from .._trs.certificate.certifier import Certifier
from .._trs.run import Run
from .method import SetUp

# Of μ: the least move for which a run of CG gets a new set-up.
_SMALL_MOVE = 0.05


class ShiftedInverse:
    def __init__(self, builder: Builder, certifier: Certifier, known_multiplier: float) -> None:
        """``known_multiplier`` is one that an earlier method has reached, for the first set-up."""
        self._builder, self._certifier, self._least = builder, certifier, known_multiplier
        #: Builders take the user's μ.
        self._metric_unit = certifier.problem.metric_unit
        self._inverse: Inverse | None = builder.inherited
        self._iterations = 0
        #: Cycles that a set-up has spent on learning, and that no result shows yet.
        self._uncounted = 0
        # Until an iteration tells what is left of a limit, a set-up may take none of it.
        builder.spare_products = 0 if certifier.problem.settings.max_matvecs else math.inf
        self._is_trusted = builder.definite

    @property
    def set_up(self) -> SetUp | None:
        return self._inverse and SetUp(self._builder, self._inverse)

    @property
    def is_definite(self) -> bool:
        """Whether the certificate may use it."""
        return self._is_trusted

    def distrust(self) -> None:
        self._is_trusted = False

    def apply(self, run: Run, vector: Array) -> Array:
        assert self._inverse is not None
        run.count_application(self._builder.name, 1 + self._uncounted)
        self._uncounted = 0
        return self._inverse.apply(vector)

    def require(self, multiplier: float) -> None:
        """Set it up, unless that has been done for some shift."""
        if self._inverse is None:
            self._renew(multiplier, 0.0)

    def follow(
        self, run: Run, multiplier: float, values: np.ndarray, residuals: list[float], target: float
    ) -> None:
        """Hear of an iteration: its μ, its Ritz values in the run's unit, and all residuals."""
        self._iterations += 1
        if self._inverse is None or (
            self._repays(residuals, target) and self._has_drifted(run, multiplier, values)
        ):
            self._renew_at(run, multiplier, values, residuals[-1])

    def prepare_run(self, run: Run, multiplier: float, values: np.ndarray, residual: float) -> bool:
        """Before a run of CG. False if CG may not use it, or if it is soon to be set up again.

        A run is long and cannot change it, and Ritz values may be far too high. So a small move of
        μ is enough here, once the iterations have cost as much as a set-up.
        """
        assert self._inverse is not None
        cost, shift = self._builder.cost, self._inverse.shift * self._metric_unit
        if not self._is_trusted or cost == math.inf:
            return self._is_trusted
        has_drifted = self._has_drifted(run, multiplier, values)
        has_moved = has_drifted or abs(multiplier - shift) > _SMALL_MOVE * abs(multiplier)
        if not (has_moved and self._iterations >= cost):
            return not has_drifted
        self._renew_at(run, multiplier, values, residual)
        return True

    def count_iterations(self, count: int) -> None:
        """Hear of those that a run of CG has taken."""
        self._iterations += count

    def _renew_at(self, run: Run, multiplier: float, values: np.ndarray, residual: float) -> None:
        margin = 0.1 * min(residual, abs(multiplier)) if values[0] < 0 else 0.0
        self._builder.spare_products = run.spare_products // run.operator.check_cost - 1
        self._renew(multiplier, margin)

    def _repays(self, residuals: list[float], target: float) -> bool:
        """Whether the iterations left, at the present rate, cost more than a set-up."""
        cost, window = self._builder.cost, min(self._iterations, len(residuals) - 1, 4)
        if self._iterations < cost / 2 or window < 2:
            return False
        rate = math.log(residuals[-1 - window] / residuals[-1]) / window
        return rate * cost <= math.log(residuals[-1] / (target or 5e-324))

    def _has_drifted(self, run: Run, multiplier: float, values: np.ndarray) -> bool:
        assert self._inverse is not None
        # One low eigenvalue does no harm, since its Ritz vector is kept.
        shift = self._inverse.shift * self._metric_unit
        second = values.item(min(1, values.size - 1)) * run.unit
        matters = max((second + min(shift, multiplier)) / 2, run.rounding(1000))
        return self._inverse.stale or abs(multiplier - shift) > matters

    def _renew(self, multiplier: float, margin: float) -> None:
        self._inverse, self._iterations = None, 0  # The old one's memory goes first.
        multiplier, self._least = max(multiplier, self._least), -math.inf
        self._inverse = self._builder.set_up(
            multiplier / self._metric_unit, margin / self._metric_unit
        )
        operator, cycles = self._certifier.problem.operator, self._inverse.cycles
        operator.products += cycles * operator.check_cost
        self._uncounted += cycles
        self._certifier.accept_factorisation(self._inverse)
