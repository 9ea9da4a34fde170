"""The threaded Numba kernels, as a backend."""

from typing import Any

from ..matrices import csr
from ..matrices.operator import Operator
from ..matrices.statistics import MatrixStatistics
from ..matrices.stencil_form import StencilForm
from ..multigrid.grid import Grid
from ..multigrid.levels import Level
from ..vectors.space import Array, Product
from . import structure
from .grid_kernels import FusedGridLevel
from .space import CpuSpace

_SMALLEST_THREADED = 200_000


class CpuBackend(CpuSpace):
    def with_statistics(self, matrix: Any) -> tuple[Any, MatrixStatistics]:
        statistics = structure.csr_statistics(self, matrix)
        return (matrix, statistics) if statistics else self.with_statistics(csr.canonical(matrix))

    def rescaled(self, matrix: Any, factors: Array) -> Any:
        return csr.with_values(matrix, structure.rescaled_values(self, matrix, factors))

    def product(self, matrix: Any) -> Product:
        if matrix.nnz < _SMALLEST_THREADED:
            return super().product(matrix)
        return structure.rectangular_product(self.alone(matrix.shape[0]), matrix.tocsr())

    def grid_level(self, grid: Grid, paired: tuple[bool, ...]) -> Level:
        return FusedGridLevel(self, grid, paired)

    def csr_operator(self, matrix: Any, statistics: MatrixStatistics, room: float) -> Operator:
        return structure.csr_operator(self, matrix, statistics, room)

    def factored_operator(
        self, given: Any, factors: Array, statistics: MatrixStatistics, room: float
    ) -> Operator | None:
        return structure.factored_operator(self, given, factors, statistics, room)

    def stencil_operator(
        self, form: StencilForm, statistics: MatrixStatistics, room: float
    ) -> Operator:
        fused = structure.stencil_operator(self, form, statistics, room)
        return fused or super().stencil_operator(form, statistics, room)
