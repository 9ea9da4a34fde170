"""The threaded Numba kernels, as a backend."""

from typing import Any

from ..matrices import csr
from ..matrices.operator import Operator
from ..matrices.stencil_form import StencilForm
from ..matrices.survey import Survey
from ..multigrid.grid import Grid
from ..multigrid.levels import Level
from ..vectors.space import Array, Product
from . import structure
from .grid_kernels import FusedGridLevel
from .space import CpuSpace

_SMALLEST_THREADED = 200_000


class CpuBackend(CpuSpace):
    def surveyed(self, matrix: Any) -> tuple[Any, Survey]:
        survey = structure.survey_csr(self, matrix)
        return (matrix, survey) if survey else self.surveyed(csr.canonical(matrix))

    def rescaled(self, matrix: Any, factors: Array) -> Any:
        return csr.with_values(matrix, structure.rescaled_values(self, matrix, factors))

    def product(self, matrix: Any) -> Product:
        if matrix.nnz < _SMALLEST_THREADED:
            return super().product(matrix)
        return structure.rectangular_product(self.alone(matrix.shape[0]), matrix.tocsr())

    def grid_level(self, grid: Grid, paired: tuple[bool, ...]) -> Level:
        return FusedGridLevel(self, grid, paired)

    def csr_operator(self, matrix: Any, survey: Survey, room: float) -> Operator:
        return structure.csr_operator(self, matrix, survey, room)

    def stencil_operator(self, form: StencilForm, survey: Survey, room: float) -> Operator:
        fused = structure.stencil_operator(self, form, survey, room)
        return fused or super().stencil_operator(form, survey, room)
