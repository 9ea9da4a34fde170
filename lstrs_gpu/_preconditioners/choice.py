"""The ``preconditioner`` argument, and what ``"auto"`` weighs against plain Lanczos."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._backends import libraries
from . import costs
from .algebraic import Algebraic, is_like_a_laplacian
from .cholesky import Cholesky
from .geometric import Geometric
from .inverse import Builder
from .jacobi import Jacobi
from .own import Preconditioner
from .pencil import Pencil, TooLarge

NAMES = ("auto", "jacobi", "multigrid", "cholesky")
_FOR_MATRICES: dict[str, Any] = {"jacobi": Jacobi, "cholesky": Cholesky, "multigrid": Algebraic}
# Iterations that a search and its certificate usually take with each.
_ITERATIONS = {"multigrid": 40, "cholesky": 16}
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
    if name == "multigrid" and pencil.entries.grid is not None:
        if pencil.scaling is not None and pencil.scaling.diagonal is None:
            raise ValueError("a Stencil's 'multigrid' goes only with a diagonal scaling")
        builder: Builder = Geometric(pencil)
    else:
        builder = _FOR_MATRICES[name](pencil)
    iteration = costs.search_iteration(pencil.space, pencil.entries) + builder.applying
    builder.cost = builder.making / iteration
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
            look = costs.host_passes(entries, 2 if entries.is_dense else 60)
            self._looks.append((look, 3 * look + least, self._look_at_fill))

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
        return 1.5 * builder.making + offer.iterations * (self._iteration + builder.applying)

    def _offer(self, name: str, iterations: float | None = None, then: float = 0.0) -> None:
        try:
            builder = built_in(name, self.pencil)
        except TooLarge:
            return
        self._offers.append(_Offer(builder, iterations or _ITERATIONS[name], then))

    def _look_at_stencil(self, multiplier: float, steps: float) -> None:
        pencil = self.pencil
        usable = pencil.scaling is None or pencil.scaling.diagonal is not None
        if usable and pencil.entries.stencil.is_elliptic:
            self._offer("multigrid")

    def _look_at_diagonal(self, multiplier: float, steps: float) -> None:
        """Jacobi changes little where the diagonal is even, which leaves only dearer ones."""
        pencil, ranks, entries = self.pencil, self.pencil.space.ranks, self.pencil.entries
        scale = 1.0 if pencil.scaling is None else pencil.scaling.diagonal
        diagonal = libraries.to_host(entries.diagonal()).astype(np.float64)
        if pencil.scaling is not None and scale is not None:
            diagonal = diagonal / libraries.to_host(scale) / libraries.to_host(scale)
        sizes = np.abs(diagonal + multiplier)
        low, high = (
            -ranks.largest(-float(sizes.min(initial=math.inf))),
            ranks.largest(float(sizes.max(initial=0))),
        )
        least = 10 * self._iteration
        if scale is not None and high <= _EVEN * low:
            if entries.is_dense or ranks.count > 1:
                return
            least += costs.host_passes(entries, 100)
        self._looks.insert(0, (costs.host_passes(entries, 8), least, self._look_at_rows))

    def _look_at_rows(self, multiplier: float, steps: float) -> None:
        ranks, matrix = self.pencil.space.ranks, self.pencil.at(multiplier)
        if ranks.count == 1 and is_like_a_laplacian(matrix) and not self.pencil.entries.is_dense:
            self._offer("multigrid")
        diagonal = np.abs(matrix.diagonal()) + 1e-300
        others = abs(matrix).sum(axis=1) - diagonal
        # Gershgorin's discs bound the condition number that Jacobi leaves, if they miss zero.
        ratio = ranks.largest(
            float((others / np.maximum(matrix.diagonal(), 1e-300)).max(initial=0))
        )
        if ratio < 1 and ranks.count == 1:
            self._offer("jacobi", 10 * math.sqrt((1 + ratio) / (1 - ratio)))
        # Otherwise it can at best take away the spread of the diagonal.
        typical = math.exp(ranks.total(float(np.log(diagonal).sum()))[0] / self.pencil.space.size)
        spread = ranks.largest(float(diagonal.max(initial=0))) / typical
        dominant = ranks.total(int((4 * others < diagonal).sum()))[0] > self.pencil.space.size / 2
        if spread > 100:
            slow = max(8 * steps / math.sqrt(spread), _JACOBI_SLOW)
            self._offer("jacobi", _JACOBI_TRIAL if dominant else slow, slow)

    def _look_at_fill(self, multiplier: float, steps: float) -> None:
        self._offer("cholesky")
