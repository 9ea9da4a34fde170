"""The CUDA kernels and CuPy's libraries, as a backend.

Triangular solves stay on the host, because CuPy's repeat their analysis at every call.
"""

import importlib
from collections.abc import Sequence
from typing import Any

import cupy
import numpy as np

from .. import libraries
from ..matrices import csr
from ..matrices.operator import Operator
from ..matrices.statistics import MatrixStatistics
from ..matrices.stencil_form import StencilForm
from ..multigrid.grid import Grid
from ..multigrid.levels import Level
from ..vectors.box import BoxSweeps
from ..vectors.space import Array, Product
from .box import CudaBoxSweeps
from .levels import LARGEST_DENSE_IN_BLOCK, BlockCycle, CudaGridLevel, CudaMatrixLevel
from .operator import CudaOperator, stencil_sweeper
from .rows import RowSweeper, bands_of, csr_statistics, device_csr, diagonal_of
from .space import CudaSpace


class CudaBackend(CudaSpace):
    def holds(self, matrix: Any) -> bool:
        return libraries.is_cupy_sparse(matrix) and matrix.data.device.id == self.device.id

    def with_statistics(self, matrix: Any) -> tuple[Any, MatrixStatistics]:
        uploaded = device_csr(self, matrix)
        if statistics := csr_statistics(self, uploaded):
            return uploaded, statistics
        return self.with_statistics(
            csr.canonical(matrix.get().tocsr() if self.holds(matrix) else matrix)
        )

    def csr_diagonal(self, matrix: Any) -> Array:
        return diagonal_of(self, device_csr(self, matrix))

    def csr_row_sums(self, matrix: Any) -> Array:
        return RowSweeper(self, device_csr(self, matrix)).row_sums()

    def rescaled(self, matrix: Any, factors: Array) -> Any:
        values = cupy.zeros(matrix.data.shape, dtype=self.dtype)
        matrix.launch(self, "rescale", factors, values)
        return matrix._replace(data=values)

    def product(self, matrix: Any) -> Product:
        return RowSweeper(self, device_csr(self, matrix)).multiply

    def csr_operator(self, matrix: Any, statistics: MatrixStatistics, room: float) -> Operator:
        # Bands keep one triangle, so the other must not differ by more than a rounding or two.
        mirrored = statistics.asymmetry <= 2 * self.eps * statistics.largest_entry
        if (form := bands_of(self, matrix, room) if mirrored else None) is None:
            return CudaOperator(RowSweeper(self, matrix), statistics, room)
        operator = self.stencil_operator(form, statistics, room)
        operator.streamed = (1 + len(form.couplings)) * self.n
        operator.held_bytes = operator.streamed * self.itemsize
        return operator

    def stencil_operator(
        self, form: StencilForm, statistics: MatrixStatistics, room: float
    ) -> Operator:
        if not form.n:
            return super().stencil_operator(form, statistics, room)
        return CudaOperator(stencil_sweeper(self, form), statistics, room)

    def box_sweeps(self, lower: Array, upper: Array) -> BoxSweeps:
        return CudaBoxSweeps(self, (lower, upper), self._launch, self._scalars.take)

    def grid_level(self, grid: Grid, paired: tuple[bool, ...]) -> Level:
        return CudaGridLevel(self, grid, paired)

    def matrix_level(self, matrix: Any, interpolation: Any) -> Level:
        return CudaMatrixLevel(self, matrix, interpolation)

    def coarse_solver(
        self, levels: Sequence[Level], inverse: np.ndarray, weights: Sequence[float]
    ) -> tuple[Sequence[Level], Product]:
        if len(inverse) > LARGEST_DENSE_IN_BLOCK:
            return levels, self.adopt(inverse).__matmul__
        bottom = BlockCycle(self, levels, inverse, weights)
        return levels[: len(levels) - len(bottom.levels)], bottom

    def eigsh(
        self, operator: Any, start: Array, tolerance: float, size: int, restarts: int, seed: int
    ) -> Any:
        # CuPy's tolerance is absolute, its limit counts products, and it indexes in int32.
        if (size := min(size, (2**31 - 1) // operator.shape[0])) < 4:
            raise OverflowError("the problem is too large for CuPy's eigsh")
        linalg = importlib.import_module("cupyx.scipy.sparse.linalg")
        usual = cupy.cuda.get_allocator()

        def zeroed(size: int) -> Any:
            # eigsh multiplies a row that it has not written by zero, and that row may hold NaN.
            memory = usual(size)
            memory.memset_async(0, size)
            return memory

        def multiply(y: Array) -> Array:
            with cupy.cuda.using_allocator(usual):
                return operator.matvec(y)

        wrapped = linalg.LinearOperator(operator.shape, multiply, dtype=operator.dtype)
        limits = {"ncv": size, "tol": tolerance, "maxiter": size * (restarts + 1)}
        with cupy.cuda.using_allocator(zeroed):
            return linalg.eigsh(wrapped, k=2, which="SA", v0=start, **limits)
