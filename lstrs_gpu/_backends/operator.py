"""A symmetric operator on a backend: products, their count, and what is known of it."""

from __future__ import annotations

import math
from collections.abc import Callable

from .recurrence import PlainRecurrence, Recurrence
from .space import Array, Product, Space
from .survey import Survey


class Operator:
    #: Whether a second pass of Lanczos is faster than writing the basis to memory.
    prefers_replay = False
    #: Beyond this many steps, a run on an explicit matrix is cheaper to repeat than to keep.
    most_kept_steps = 2000
    #: Work space that the operator holds beside the user's own data.
    held_bytes = 0
    #: Products that ``apply`` counts.
    check_cost = 1
    #: A lower bound on the eigenvalues of an operator that has no survey.
    known_bound = -math.inf
    #: A lower bound on the eigenvalues that costs more than Gershgorin's, if there is one.
    sharper_bound: Callable[[], float] | None = None

    def __init__(self, space: Space, multiply: Product, survey: Survey | None = None) -> None:
        """``multiply`` returns a new vector. Without a survey, symmetry is taken on trust."""
        self.space = space
        self.survey = survey
        self.products = 0
        #: The most that has been seen of ‖A‖. Never above it, so tolerances built on it are safe.
        self.norm_seen = survey.largest_entry if survey else 0.0
        self._multiply = multiply

    def apply(self, v: Array) -> Array:
        self.products += 1
        return self._multiply(v)

    def recurrence(self, start: Callable[[], Array]) -> Recurrence:
        return PlainRecurrence(self, start)
