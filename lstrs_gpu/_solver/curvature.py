"""``minimize``'s view of the model."""

from typing import Any

from . import model
from .model import Step
from .state.problem import GROSS_ASYMMETRY

__all__ = ["GROSS_ASYMMETRY", "Model", "Step"]


class Model(model.Model):
    def certified_curvature(self, absolute: float, relative: float, error: float) -> Any:
        proof = super().certified_curvature(absolute, relative, error)
        return max(-proof.lower_bound, 0.0) if isinstance(proof, tuple) else proof
