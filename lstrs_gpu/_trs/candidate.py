"""A candidate solution, and what a real product shows of it."""

from __future__ import annotations

from dataclasses import dataclass, field

from .._backends.vectors.space import Array
from .._result import Status


@dataclass
class Measurement:
    objective: float
    #: ‖(A + μI)x + g‖, in radii.
    residual: float
    #: x's length in the norm of the region, in radii. Only a metric makes it differ from ‖x‖.
    region_norm: float
    #: A multiple of the residual, kept only until its rows have been checked.
    residual_vector: Array | None = field(default=None, kw_only=True)


@dataclass
class Candidate:
    """x = radius·length·direction, with a unit direction or none for x = 0."""

    direction: Array | None
    length: float
    multiplier: float
    status: Status
    measured: Measurement | None = None
