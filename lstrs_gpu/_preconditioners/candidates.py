"""What ``"auto"`` may try, and the counted work that each should take if it goes well.

A price only decides when a candidate is worth a trial. The trial decides whether it is used.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

from . import cholmod, costs, probing
from .choice import built_in, with_cost
from .cholesky import Cholesky
from .inverse import Builder
from .jacobi import Jacobi
from .pencil import Pencil


class Prospect(ABC):
    """It is examined first, which gives its builder and a better price, and tried afterwards."""

    builder: Builder | None = None
    #: The work and the products of the examination.
    examination, examination_products = 0.0, 0
    #: Whether it is the exact inverse, whose convergence needs no trial.
    is_exact = False
    #: The steps that it gets before its review. Fewer would show no rate of convergence.
    trial_steps = 8
    #: The μ that the plain method has reached, in the user's units.
    multiplier = 0.0

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self.space = pencil, pencil.space
        self._iteration = costs.search_iteration(pencil.space, pencil.product_cost)

    @abstractmethod
    def examine(self, multiplier: float) -> None:
        """Make the builder, or raise ``TooLarge``."""

    @abstractmethod
    def price(self, plain_steps: float) -> float:
        """The work still to do with it, for a solve that takes so many steps without it."""

    @property
    def iteration_cost(self) -> float:
        return self._iteration + (self.builder.apply_cost if self.builder else 0.0)

    @property
    def work_at_risk(self) -> float:
        """What its next stage costs if it comes to nothing. An exact factor cannot."""
        if self.builder is None:
            return self.examination
        return 0.0 if self.is_exact else self._with_iterations(Prospect.trial_steps)

    @property
    def products_at_risk(self) -> int:
        if self.builder is None:
            return self.examination_products
        return self.builder.setup_products + self.trial_steps

    def _with_iterations(self, iterations: float) -> float:
        assert self.builder is not None
        return self.builder.first_cost + iterations * self.iteration_cost


class JacobiProspect(Prospect):
    def __init__(self, pencil: Pencil) -> None:
        super().__init__(pencil)
        self._spread = math.inf
        if pencil.has_entries:
            self.examination = costs.diagonal(self.space, pencil.entries)
            statistics = pencil.entries.statistics
            if pencil.is_euclidean and statistics.smallest_diagonal > 0:
                self._spread = max(statistics.largest_entry / statistics.smallest_diagonal, 1.0)
        else:
            self.examination_products = probing.DIAGONAL_PRODUCTS
            self.examination = probing.DIAGONAL_PRODUCTS * self._iteration

    def examine(self, multiplier: float) -> None:
        jacobi = Jacobi(self.pencil)
        self.pencil.require_room("'jacobi'", jacobi.vectors * self.space.vector_bytes)
        self.builder, self._spread = with_cost(jacobi, self.pencil), jacobi.spread(multiplier)

    def price(self, plain_steps: float) -> float:
        """Dividing by a diagonal lowers the condition number by at most that diagonal's spread."""
        least = costs.JACOBI_SHORTFALL * plain_steps / math.sqrt(self._spread)
        iterations = max(least, costs.JACOBI_ITERATIONS)
        return (0.0 if self.builder else self.examination) + iterations * self.iteration_cost


class MultigridProspect(Prospect):
    # Its residual may rise while μ still moves, and its set-up is too dear to drop it for that.
    trial_steps = 20

    def __init__(self, pencil: Pencil) -> None:
        super().__init__(pencil)
        self._count = pencil.entries.count / self.space.ranks.count

    def examine(self, multiplier: float) -> None:
        self.builder = built_in("multigrid", self.pencil)

    def price(self, plain_steps: float) -> float:
        if self.builder is not None:
            return self._with_iterations(costs.MULTIGRID_ITERATIONS)
        space, stencil = self.space, self.pencil.entries.stencil
        set_up = costs.geometric_set_up(space, 1)
        cycle = costs.geometric_cycle(space, 2, 1)
        geometric = set_up + costs.MULTIGRID_ITERATIONS * (self._iteration + cycle)
        # Only a solve that might repay the cheaper kind pays for a look at the stencil's symbol.
        plain = plain_steps * costs.lanczos_step(space, self.pencil.product_cost)
        is_short = self.pencil.metric is None and geometric > plain
        if stencil is not None and (is_short or stencil.is_like_diffusion):
            return geometric
        nodes = costs.node_search(space.size / space.ranks.count, self._count)
        self.examination = self.pencil.download_cost + nodes
        set_up = costs.algebraic_set_up(space, self._count)
        cycle = costs.algebraic_cycle(space, self._count)
        return self.examination + set_up + costs.MULTIGRID_ITERATIONS * (self._iteration + cycle)


class CholeskyProspect(Prospect):
    def __init__(self, pencil: Pencil, thorough: bool) -> None:
        """Finding a band is far cheaper than a ``thorough`` ordering, so each is a candidate."""
        super().__init__(pencil)
        space, entries, self._thorough = self.space, pencil.entries, thorough
        self._n, self._count = space.size / space.ranks.count, entries.count / space.ranks.count
        self._ordering = costs.band_ordering(self._n, self._count)
        if thorough:
            with_cholmod = space.ranks.smallest(cholmod.is_present()) > 0
            self._ordering += costs.ordering(self._n, self._count, with_cholmod)
        # Under MPI each rank factors only its own block.
        self.is_exact = space.ranks.count == 1
        self._iterations = costs.FACTOR_ITERATIONS if self.is_exact else costs.BLOCK_ITERATIONS

    def examine(self, multiplier: float) -> None:
        self.builder = with_cost(Cholesky(self.pencil, self._thorough), self.pencil)

    def price(self, plain_steps: float) -> float:
        if self.builder is not None:
            return self._with_iterations(self._iterations)
        # Until the fill is known, take it to be as small as on a plane mesh.
        n, stencil = self._n, self.pencil.entries.stencil
        ordering, band = self._ordering, self.pencil.band
        # Under MPI each rank has another band, and all must come to the same price.
        if self._thorough and band is not None and self.space.ranks.count == 1:
            ordering *= costs.tangle(n, self._count, band.width)
        self.examination = self.pencil.download_cost + ordering
        if self._thorough:
            factor, solve = ordering, costs.LEAST_SPARSE_SOLVE * n
        else:
            width = int(math.sqrt(n) / 2 if stencil is None else n / max(stencil.grid))
            factor, solve = costs.band_factor(n, width, self._count), costs.band_solve(n, width)
        iteration = self._iteration + solve + costs.round_trip(self.space)
        return self.examination + factor + self._iterations * iteration


class MetricProspect(CholeskyProspect):
    """For a fit whose K is only code: a factor of δI + μM, where δI stands for KᵀK.

    Differences make μM far larger than KᵀK on rough vectors, and that is what the factor removes.
    """

    # The residual falls only once the few directions in which K outweighs δ have been found.
    trial_steps = MultigridProspect.trial_steps

    def __init__(self, stand_in: Pencil) -> None:
        super().__init__(stand_in, thorough=True)
        self.is_exact = False

    def price(self, plain_steps: float) -> float:
        """As with Jacobi, it gains at most its own condition number, which grows with μ."""
        assert self.pencil.metric is not None
        stand_in = self.pencil.entries.statistics.largest_entry
        spread = 1 + self.multiplier * self.pencil.metric.norm_seen / stand_in
        least = plain_steps / math.sqrt(spread)
        self._iterations = max(math.ceil(least), costs.MULTIGRID_ITERATIONS)
        return super().price(plain_steps)


class UnscaledProspect(JacobiProspect):
    """For such a fit in y = Cx: the diagonal of δI + μCᵀC, which gives the steps of a fit in x.

    Neither set of variables is always the faster.
    """

    trial_steps = MetricProspect.trial_steps


def prospects(pencil: Pencil) -> list[Prospect]:
    if not pencil.has_entries and (stand_in := pencil.with_stand_in()) is not None:
        return [(UnscaledProspect if stand_in.scaling else MetricProspect)(stand_in)]
    found: list[Prospect] = [JacobiProspect(pencil)]
    if pencil.has_entries:
        found.append(CholeskyProspect(pencil, thorough=False))
        if not pencil.entries.is_dense:
            found += [CholeskyProspect(pencil, thorough=True), MultigridProspect(pencil)]
    return found
