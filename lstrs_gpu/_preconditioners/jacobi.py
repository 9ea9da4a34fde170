"""Jacobi's preconditioner, 1/|diagonal + μ|."""

from __future__ import annotations

from .inverse import Builder, Inverse
from .pencil import Pencil


class Jacobi(Builder):
    name = "jacobi"

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, space = pencil, pencil.space
        self._diagonal = space.adopt(pencil.entries.diagonal()) * pencil.scale
        self._metric = pencil.scale
        if pencil.scaling is not None:
            self._metric = space.adopt(pencil.metric.diagonal())
        self.vectors = 2 + (pencil.scaling is not None)

    def set_up(self, multiplier: float, margin: float) -> Inverse:
        space = self.pencil.space
        sizes = space.xp.abs(self._diagonal + (multiplier + margin) * self._metric)
        weights = 1 / (sizes + space.eps)
        return Inverse(self.pencil.in_ball(lambda v: weights * v), multiplier)
