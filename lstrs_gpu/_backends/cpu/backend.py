"""The threaded Numba kernels, as a backend."""

from typing import Any

from .. import csr
from ..operator import Operator
from ..stencil_form import StencilForm
from ..survey import Survey
from . import structure
from .space import CpuSpace


class CpuBackend(CpuSpace):
    def surveyed(self, matrix: Any) -> tuple[Any, Survey]:
        survey = structure.survey_csr(self, matrix)
        return (matrix, survey) if survey else self.surveyed(csr.canonical(matrix))

    def csr_operator(self, matrix: Any, survey: Survey, room: float) -> Operator:
        return structure.csr_operator(self, matrix, survey, room)

    def stencil_operator(self, form: StencilForm, survey: Survey, room: float) -> Operator:
        fused = structure.stencil_operator(self, form, survey, room)
        return fused or super().stencil_operator(form, survey, room)
