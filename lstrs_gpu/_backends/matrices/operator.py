"""A symmetric operator on a backend: products, their count, and what is known of it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

from ..._result import Halt, Status
from ..krylov.recurrence import PlainRecurrence, Recurrence
from ..krylov.short_recurrence import ShortRecurrence
from ..vectors.space import Array, Product, Space
from .statistics import Entries, MatrixStatistics


class Operator:
    #: Whether a second pass of Lanczos is faster than writing the basis to memory.
    prefers_replay = False
    #: Beyond this many steps, a run on an explicit matrix is cheaper to repeat than to keep.
    most_kept_steps = 2000
    #: Work space that the operator holds beside the user's own data.
    held_bytes = 0
    #: The numbers that a product reads for the matrix, where its layout spares some.
    streamed: int | None = None
    #: Products that ``apply`` counts.
    check_cost = 1
    #: A lower bound on the eigenvalues that the statistics do not show.
    known_bound = -math.inf
    #: A lower bound on the eigenvalues that costs more than Gershgorin's, if there is one.
    sharper_bound: Callable[[], float] | None = None
    entries: Entries | None = None
    #: False once a product has been seen not to repeat to the bit.
    repeatable = True
    #: The relative error of a product, once it has been measured.
    relative_precision: float | None = None
    #: ``products`` may not pass this count. The driver sets it from ``max_matvecs``.
    most_products = math.inf

    def __init__(
        self,
        space: Space,
        multiply: Product,
        statistics: MatrixStatistics | None = None,
        lends: bool = False,
    ) -> None:
        """``multiply`` returns a new vector, unless it only ``lends`` one until its next call."""
        self.space, self.statistics, self.lends = space, statistics, lends
        self.products = 0
        #: Whether a product calls the user's code, which may cost anything.
        self.runs_user_code = lends
        #: Whether the entries have shown it. If not, the products are watched for asymmetry.
        self.symmetric = statistics is not None
        self._norm_proved = self._norm_seen = statistics.largest_entry if statistics else 0.0
        self._defect_seen = 0.0
        #: At most the smallest of ``row_sums``, at no cost.
        self.least_row_sum = statistics.smallest_row_sum if statistics else 0.0
        self._multiply = multiply

    @cached_property
    def row_sums(self) -> Callable[..., Array] | None:
        """Gives Σⱼ|aᵢⱼ| of this very operator: a scaling replaces it, but not ``entries``."""
        return self.entries.row_sums if self.entries else None

    @property
    def norm_proved(self) -> float:
        """At most ‖A‖. Only an entry or a real product may raise it: tolerances rest on it."""
        return self._norm_proved

    @property
    def norm_seen(self) -> float:
        """An estimate of ‖A‖ from the recurrences, for units and aims."""
        return self._norm_seen

    @property
    def defect_seen(self) -> float:
        """The most by which uᵀA v has been seen to differ from vᵀA u, for unit vectors."""
        return self._defect_seen

    def observe_norm(self, size: float) -> None:
        """A recurrence has met this size. It may exceed ‖A‖, so no tolerance rests on it."""
        self._norm_seen = max(self._norm_seen, size)

    def prove_norm(self, size: float) -> None:
        """``size`` is ‖A v‖/‖v‖ from a real product, or otherwise surely at most ‖A‖."""
        self._norm_proved = max(self._norm_proved, size)
        self.observe_norm(size)

    def forget_estimates(self) -> None:
        self._norm_seen = self._norm_proved

    def observe_defect(self, defect: float) -> None:
        self._defect_seen = max(self._defect_seen, defect)

    def lend(self, v: Array) -> Array:
        """A v, which is the caller's to change only if ``lends`` is false."""
        self.count_product()
        return self._multiply(v)

    def count_product(self) -> None:
        if self.products >= self.most_products:
            raise Halt(Status.MAX_MATVECS)
        self.products += 1

    def apply(self, v: Array) -> Array:
        """A v as a new vector."""
        return self.space.copy(self.lend(v)) if self.lends else self.lend(v)

    def power_step(self, v: Array) -> tuple[Array, float]:
        """The direction of A v, and ‖A v‖/‖v‖, which is thereby proved to be at most ‖A‖."""
        length, product = self.space.norm(v), self.apply(v)
        size = self.space.norm(product)
        if 1 / 2 < length < 2 and size < math.inf:
            self.prove_norm(size / length)
        return self.space.divide(product, size), size

    def recurrence(self, start: Callable[[], Array]) -> Recurrence:
        return (ShortRecurrence if self.space.short_blas else PlainRecurrence)(self, start)
