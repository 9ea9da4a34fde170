"""What ``"auto"`` may try, and the counted work that each should take if it goes well.

A price only decides when a candidate is worth a trial. The trial decides whether it is used.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

from . import cholmod, costs, probing
from .aggregation import is_like_a_laplacian
from .algebraic import Algebraic
from .choice import built_in, with_cost
from .cholesky import Cholesky
from .factors import Band
from .inverse import Builder
from .jacobi import Jacobi
from .pencil import Pencil, row_sums


class Prospect(ABC):
    """It is examined until it has a builder, and tried afterwards. Each look improves its price."""

    builder: Builder | None = None
    #: The work and the products of the examination.
    examination, examination_products = 0.0, 0
    #: Whether it is the exact inverse, whose convergence needs no trial.
    is_exact = False
    #: The steps that it gets before its review. Fewer would show no rate of convergence.
    trial_steps = 8
    #: The μ that the plain method has reached, in the user's units.
    multiplier = 0.0
    #: The share of the usual iterations that it needs: a half, if no probe is to follow.
    share = 1.0
    #: After a lost trial, the least that its price can be. After a second, that is infinite.
    forecast_work = 0.0

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self.space = pencil, pencil.space
        self._iteration = costs.search_iteration(pencil.space, pencil.product_cost)

    @abstractmethod
    def examine(self, multiplier: float) -> None:
        """Take the next look at the matrix. The last makes the builder, or raises ``TooLarge``."""

    @abstractmethod
    def price(self, plain_steps: float) -> float:
        """The work still to do with it, for a solve that takes so many steps without it."""

    def put_back(self, iterations: float) -> None:
        """After a lost trial, which forecast so many more. The builder goes, to free its memory.

        A second trial is the last, so it gets half of that many before its review.
        """
        is_second_loss = self.forecast_work > 0
        self.forecast_work = math.inf if is_second_loss else self._with_iterations(iterations)
        if math.isfinite(iterations):
            self.trial_steps = max(self.trial_steps, int(iterations / 2))
        self.builder = None

    @property
    def iteration_cost(self) -> float:
        return self._iteration + (self.builder.apply_cost if self.builder else 0.0)

    @property
    def work_at_risk(self) -> float:
        """What its next stage costs if it comes to nothing. An exact factor cannot."""
        if self.builder is None:
            return self.examination
        trial = self.builder.first_cost + Prospect.trial_steps * self.iteration_cost
        return 0.0 if self.is_exact else trial

    @property
    def products_at_risk(self) -> int:
        if self.builder is None:
            return self.examination_products
        return self.builder.setup_products + self.trial_steps

    def _with_iterations(self, iterations: float) -> float:
        assert self.builder is not None
        renewals = (costs.SET_UPS - 1) * self.builder.setup_cost
        return self.builder.first_cost + renewals + iterations * self.iteration_cost


class JacobiProspect(Prospect):
    def __init__(self, pencil: Pencil) -> None:
        super().__init__(pencil)
        self._spread = math.inf
        if pencil.has_entries:
            self.examination = costs.diagonal(self.space, pencil.entries)
        else:
            self.examination_products = probing.DIAGONAL_PRODUCTS
            self.examination = probing.DIAGONAL_PRODUCTS * self._iteration

    def examine(self, multiplier: float) -> None:
        jacobi = Jacobi(self.pencil)
        self.pencil.require_room("'jacobi'", jacobi.vectors * self.space.vector_bytes)
        self.builder, self._spread = with_cost(jacobi, self.pencil), jacobi.spread(multiplier)

    def price(self, plain_steps: float) -> float:
        """Dividing by a diagonal lowers the condition number by at most that diagonal's spread."""
        spread = self._spread if self.builder else self._largest_spread
        least = costs.JACOBI_SHORTFALL * plain_steps / math.sqrt(spread)
        iterations = max(least, costs.JACOBI_ITERATIONS)
        return (0.0 if self.builder else self.examination) + iterations * self.iteration_cost

    @property
    def _largest_spread(self) -> float:
        """What the statistics of the solver's own operator allow, with any scaling in it."""
        operator = self.pencil.operator
        statistics = operator.statistics if operator and self.pencil.metric is None else None
        if statistics is None or (least := statistics.smallest_diagonal + self.multiplier) <= 0:
            return math.inf
        # A stencil that folds back at its edges shows no largest entry.
        return max(
            ((statistics.largest_entry or statistics.row_sum) + self.multiplier) / least, 1.0
        )


class MultigridProspect(Prospect):
    # Its residual may rise while μ still moves, and its set-up is too dear to drop it for that.
    trial_steps = 20

    def __init__(self, pencil: Pencil) -> None:
        super().__init__(pencil)
        self._count, self._handicap = pencil.entries.count / self.space.ranks.count, 1.0

    def examine(self, multiplier: float) -> None:
        self.builder = built_in("multigrid", self.pencil)
        if isinstance(self.builder, Algebraic):
            is_like = is_like_a_laplacian(row_sums(self.pencil.at(multiplier)))
            is_like = self.space.ranks.smallest(is_like and self.pencil.tangle < 0.5) > 0
            self._handicap = 1.0 if is_like else costs.UNLIKE_A_LAPLACIAN

    def price(self, plain_steps: float) -> float:
        # An algebraic cycle is the less reliable, so nothing is taken off its iterations.
        iterations = self.share * costs.MULTIGRID_ITERATIONS
        if isinstance(self.builder, Algebraic):
            return self._handicap * self._with_iterations(costs.MULTIGRID_ITERATIONS)
        if self.builder is not None:
            return self._with_iterations(iterations)
        space, stencil = self.space, self.pencil.entries.stencil
        set_up = costs.SET_UPS * costs.geometric_set_up(space, 1)
        cycle = costs.geometric_cycle(space, 2, 1)
        geometric = set_up + iterations * (self._iteration + cycle)
        # Only a solve that might repay the cheaper kind pays for a look at the stencil's symbol.
        plain = plain_steps * costs.lanczos_step(space, self.pencil.product_cost)
        is_short = self.pencil.metric is None and geometric > plain
        if stencil is not None and (is_short or stencil.is_like_diffusion):
            return geometric
        nodes = costs.node_search(space.size / space.ranks.count, self._count)
        self.examination = self.pencil.download_cost + nodes
        set_up = costs.SET_UPS * costs.algebraic_set_up(space, self._count)
        cycle = costs.algebraic_cycle(space, self._count)
        return self.examination + set_up + costs.MULTIGRID_ITERATIONS * (self._iteration + cycle)


class CholeskyProspect(Prospect):
    def __init__(self, pencil: Pencil, thorough: bool) -> None:
        """Finding a band is far cheaper than a ``thorough`` ordering, so each is a candidate."""
        super().__init__(pencil)
        space, entries, self._thorough = self.space, pencil.entries, thorough
        self._n, self._count = space.size / space.ranks.count, entries.count / space.ranks.count
        self._with_cholmod = thorough and space.ranks.smallest(cholmod.is_present()) > 0
        # Under MPI each rank factors only its own block, and all must come to the same price.
        self.is_exact = self._is_alone = space.ranks.count == 1
        self._iterations = costs.FACTOR_ITERATIONS if self.is_exact else costs.BLOCK_ITERATIONS
        #: What the ordering takes beyond a mesh's. It is None until the band has shown that.
        self._fill_in: float | None = None if thorough else 0.0

    @property
    def work_at_risk(self) -> float:
        """A stencil's band is known, so a look at it cannot disappoint."""
        is_known = self.is_exact and not self._thorough and self.pencil.entries.stencil is not None
        return 0.0 if is_known and self.pencil.is_euclidean else super().work_at_risk

    def examine(self, multiplier: float) -> None:
        if self._fill_in is None:
            self._fill_in = self.space.ranks.largest(self._own_fill_in())
        else:
            self.builder = with_cost(Cholesky(self.pencil, self._thorough), self.pencil)

    def _own_fill_in(self) -> float:
        """The ordering cannot be stopped, so a look in linear time must show what it may cost."""
        pencil, pattern, n = self.pencil, self.pencil.pattern, self.space.n
        if not n:
            return 0.0
        pencil.band = band = pencil.band or Band(pattern)
        # No column is longer than the band is wide, and counting them takes about one more look.
        most = costs.fill_in(n, band.width, pencil.tangle, self._with_cholmod)
        if most <= costs.band_ordering(n, pattern.nnz):
            return most
        return costs.fill_in(n, band.longest_column(pattern), pencil.tangle, self._with_cholmod)

    def price(self, plain_steps: float) -> float:
        if self.builder is not None:
            return self._with_iterations(self._iterations)
        n, count, ordering = self._n, self._count, 0.0
        has_band = self._is_alone and self.pencil.band is not None
        band = self.pencil.download_cost + (0.0 if has_band else costs.band_ordering(n, count))
        if self._thorough:
            # Until the fill is known, take the factor to cost as much as its ordering.
            ordering = costs.ordering(n, count, self._with_cholmod) + (self._fill_in or 0.0)
            factor, solve = ordering, costs.LEAST_SPARSE_SOLVE * n
        else:
            width = self.pencil.band.width if has_band else self._likely_width
            factor, solve = costs.band_factor(n, width, count), costs.band_solve(n, width)
        self.examination = band + (0.0 if self._fill_in is None else ordering)
        iteration = self._iteration + solve + costs.round_trip(self.space)
        return band + ordering + costs.SET_UPS * factor + self._iterations * iteration

    @cached_property
    def _likely_width(self) -> int:
        """That of the given order, if it is known at no cost; or else that of a plane mesh."""
        reach = self.pencil.entries.reach
        return reach() if reach else int(math.sqrt(self._n) / 2)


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
