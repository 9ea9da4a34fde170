"""A candidate solution, the evidence that comes with it, and what a real product shows of it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._backends.vectors.space import Array
from .._krylov.golub_kahan import GolubKahan
from .._result import Status


@dataclass(slots=True)
class Measurement:
    objective: float
    #: ‖(A + μM)x + g‖, in radii.
    residual: float
    #: x's length in the norm of the region, in radii. Only a metric makes it differ from ‖x‖.
    region_norm: float
    #: ‖Kx − b‖, in a fit.
    misfit: float = math.nan
    #: A multiple of the residual. It is kept only until its entries have been checked.
    residual_vector: Array | None = None
    holds_by_entries: bool = True
    #: What the conditions had to assume, as a sentence for the user.
    assumption: str = ""


class Duals(NamedTuple):
    """Vectors from which duality bounds a fit's least misfit, in the units of ``ScaledFit``.

    Any vectors give a true bound. It is tight if they are a solution y, Ky − b and Ly.
    """

    y: Array
    error: Array
    #: Ly; or My, where the metric has no factor L.
    roughness: Array


@dataclass(slots=True)
class Candidate:
    """x = radius·length·direction, with a unit direction or none for x = 0."""

    direction: Array | None
    length: float
    multiplier: float
    status: Status
    #: For a fit: what ``verify`` may use to bound the least misfit. It is never a bare number.
    evidence: GolubKahan | Duals | None = None
    #: Only ``Optimality.measure`` and ``Run.measure`` set it.
    measured: Measurement | None = None

    @property
    def misfit(self) -> float:
        return self.measured.misfit if self.measured else math.nan
