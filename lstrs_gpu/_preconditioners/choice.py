"""The ``preconditioner`` argument, and what ``"auto"`` weighs against plain Lanczos."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._backends import libraries
from . import cholmod, costs
from .aggregation import is_like_a_laplacian
from .algebraic import Algebraic
from .cholesky import Cholesky
from .geometric import Geometric
from .inverse import Builder
from .jacobi import Jacobi
from .own import Preconditioner
from .pencil import Pencil, TooLarge

NAMES = ("auto", "jacobi", "multigrid", "cholesky")
_FOR_MATRICES: dict[str, Any] = {"jacobi": Jacobi, "cholesky": Cholesky, "multigrid": Algebraic}
# Iterations that a search and its certificate usually take with multigrid.
_ITERATIONS = 40
# Work that may come to nothing is at most this share of the work done so far.
_STAKE = 0.6
# Where the diagonal dominates most rows, Jacobi may win at once. If not, it is slow.
_JACOBI_TRIAL, _JACOBI_SLOW = 10, 1000
# A diagonal within this ratio lets Jacobi save at most a third of the steps.
_EVEN = 2


def checked_preconditioner(given: Any) -> Any:
    if isinstance(given, str):
        if given not in NAMES:
            raise ValueError(f"preconditioner must be one of {', '.join(NAMES)}, not {given!r}")
    elif given is not None and not isinstance(given, Preconditioner):
        return Preconditioner(given)
    return given


def built_in(name: str, pencil: Pencil) -> Builder:
    if not pencil.has_entries:
        if name != "jacobi":
            raise TypeError(
                f"preconditioner {name!r} needs the entries of a matrix or a Stencil; for a "
                "function or an operator, pass 'jacobi' or a Preconditioner"
            )
        return Jacobi(pencil)
    if name == "multigrid" and pencil.entries.grid is not None:
        if not pencil.entries.stencil.is_like_diffusion:
            with contextlib.suppress(TooLarge):
                return _with_cost(Algebraic(pencil), pencil)
        return _with_cost(Geometric(pencil), pencil)
    return _with_cost(_FOR_MATRICES[name](pencil), pencil)


def _with_cost(builder: Builder, pencil: Pencil) -> Builder:
    iteration = costs.search_iteration(pencil.space, pencil.entries) + builder.apply_cost
    builder.cost = builder.setup_cost / iteration
    return builder


@dataclass
class _Offer:
    builder: Builder
    iterations: float
    #: What to expect of it, should it fail with those.
    then: float = 0.0


class Chooser:
    """Looks ever more closely at A, as the work of plain Lanczos grows."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, space, entries = pencil, pencil.space, pencil.entries
        self._step = costs.lanczos_step(space, entries)
        self._iteration = costs.search_iteration(space, entries)
        self._offers: list[_Offer] = []
        self._wasted = 0.0
        #: Each look, with its cost and the least that what it may find would cost.
        self._looks: list[tuple[float, float, Callable[[float, float], None]]] = []
        alone, least = space.ranks.count == 1, 10 * self._iteration
        if entries.grid is not None:
            self._looks.append((costs.sweeps(space, 10, 10), least, self._look_at_stencil))
        else:
            look = costs.host_passes(entries, 1) + costs.download(space)
            self._looks.append((look, least, self._look_at_diagonal))
        if alone and entries.grid is None:
            # A search that ends no sooner than Lanczos would have is at stake too.
            look = costs.host_passes(entries, 6) + least / 2
            self._looks.append((look, 2 * look + least / 2, partial(self._look_at_fill, False)))
        if alone and entries.grid is None and not entries.is_dense:
            look = costs.ordering(space.n, entries.count, cholmod.is_installed())
            self._looks.append((look, 3 * look + least, partial(self._look_at_fill, True)))

    def choose(
        self, steps: int, remaining: float, multiplier: float
    ) -> tuple[Builder, float] | None:
        """One that should finish sooner than Lanczos, and the iterations that it may take."""
        # A second pass or a probe usually follows.
        spent, ahead = steps * self._step, 1.5 * remaining * self._step
        if spent < self._wasted:
            return None
        while self._looks:
            look, least, action = self._looks[0]
            best = min(map(self._cost, self._offers), default=math.inf)
            # With a switch in sight, a look that may find a far better one is no gamble.
            if look + least >= min(ahead, best / 2) or (look > _STAKE * spent and best >= ahead):
                break
            del self._looks[0]
            with contextlib.suppress(TooLarge):
                action(multiplier if math.isfinite(multiplier) else 0.0, steps + remaining)
        offer = min(self._offers, key=self._cost, default=None)
        if offer is None or self._cost(offer) >= ahead:
            return None
        # Should it fail, Lanczos gets as long again, and the next try four times as long.
        allowed, self._wasted = 4 * offer.iterations, self._wasted + self._cost(offer)
        offer.iterations = max(allowed, offer.then)
        return offer.builder, allowed

    def _cost(self, offer: _Offer) -> float:
        builder = offer.builder
        return 1.5 * builder.setup_cost + offer.iterations * (self._iteration + builder.apply_cost)

    def _offer(self, name: str, iterations: float = _ITERATIONS, then: float = 0.0) -> None:
        try:
            builder = built_in(name, self.pencil)
        except TooLarge:
            return
        self._offers.append(_Offer(builder, iterations, then))

    def _look_at_stencil(self, multiplier: float, steps: float) -> None:
        pencil = self.pencil
        usable = pencil.scaling is None or pencil.scaling.diagonal is not None
        if usable and pencil.entries.stencil.is_like_diffusion:
            self._offer("multigrid")

    def _look_at_diagonal(self, multiplier: float, steps: float) -> None:
        """Jacobi changes little where the diagonal is even, which leaves only dearer ones."""
        ranks, entries = self.pencil.space.ranks, self.pencil.entries
        least = 10 * self._iteration
        if self._has_even_diagonal(multiplier):
            if entries.is_dense or ranks.count > 1:
                return
            least += costs.host_passes(entries, 100)
        self._looks.insert(0, (costs.host_passes(entries, 8), least, self._look_at_rows))

    def _has_even_diagonal(self, multiplier: float) -> bool:
        scaling, ranks, entries = self.pencil.scaling, self.pencil.space.ranks, self.pencil.entries
        low, high = entries.survey.smallest_diagonal, entries.survey.largest_entry
        if scaling is None and high + multiplier <= _EVEN * (low + multiplier):
            return True
        if scaling is not None and scaling.diagonal is None:
            return False
        scale = 1.0 if scaling is None else libraries.to_host(scaling.diagonal)
        diagonal = libraries.to_host(entries.diagonal()).astype(np.float64)
        sizes = np.abs(diagonal / scale / scale + multiplier)
        low = ranks.smallest(float(sizes.min(initial=math.inf)))
        return ranks.largest(float(sizes.max(initial=0))) <= _EVEN * low

    def _look_at_rows(self, multiplier: float, steps: float) -> None:
        ranks, rows = self.pencil.space.ranks, self.pencil.row_sums(multiplier)
        if ranks.count == 1 and is_like_a_laplacian(rows) and not self.pencil.entries.is_dense:
            self._offer("multigrid")
        diagonal, others = np.abs(rows.diagonal) + 1e-300, rows.others
        # Gershgorin's discs bound the condition number that Jacobi leaves, if they miss zero.
        ratio = ranks.largest(float((others / np.maximum(rows.diagonal, 1e-300)).max(initial=0)))
        if ratio < 1 and ranks.count == 1:
            self._offer("jacobi", 10 * math.sqrt((1 + ratio) / (1 - ratio)))
        # Otherwise it can at best take away the spread of the diagonal.
        typical = math.exp(ranks.total(float(np.log(diagonal).sum()))[0] / self.pencil.space.size)
        spread = ranks.largest(float(diagonal.max(initial=0))) / typical
        dominant = ranks.total(int((4 * others < diagonal).sum()))[0] > self.pencil.space.size / 2
        if spread > 100:
            slow = max(8 * steps / math.sqrt(spread), _JACOBI_SLOW)
            self._offer("jacobi", _JACOBI_TRIAL if dominant else slow, slow)

    def _look_at_fill(self, thorough: bool, multiplier: float, steps: float) -> None:
        builder = _with_cost(Cholesky(self.pencil, thorough), self.pencil)
        self._offers.append(_Offer(builder, costs.FACTOR_ITERATIONS))
