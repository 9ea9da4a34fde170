"""All that a backend supplies: the vector sweeps of ``Space``, and the methods below.

This class implements them on the plain array API. The others override what they do faster.
"""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from . import libraries
from .matrices import csr
from .matrices.operator import Operator
from .matrices.statistics import MatrixStatistics
from .matrices.stencil_form import StencilForm
from .multigrid.grid import Grid
from .multigrid.levels import GridLevel, Level, MatrixLevel
from .vectors.box import BoxSweeps
from .vectors.space import Array, Product, Space

_DENSE_BLOCK = 1 << 16


class Backend(Space):
    #: Nominal nanoseconds for the calls of a Lanczos step, for each unknown in its sweeps, for a
    #: number that its product reads, and for a word in any other sweep. The choice of a
    #: preconditioner counts with them.
    step_cost, unknown_cost, entry_cost, word_cost = 1e5, 3.0, 2.0, 2.0

    def holds(self, matrix: Any) -> bool:
        """Whether a sparse matrix is of the device's own kind, and so need not visit the host."""
        return False

    def _row_blocks(self) -> list[slice]:
        n = self.n
        height = max(_DENSE_BLOCK // n, 4) if self.on_host else max(n // 16, 64)
        return [slice(first, min(first + height, n)) for first in range(0, n, height)]

    def dense_diagonal(self, matrix: Array) -> Array:
        """A new vector."""
        return self.copy(self.xp.reshape(matrix, (-1,))[:: self.n + 1])

    def dense_row_sums(self, matrix: Array) -> Array:
        """Σⱼ|aᵢⱼ| for each row, the diagonal included."""
        xp = self.xp
        return xp.concat([xp.sum(xp.abs(matrix[span, :]), axis=1) for span in self._row_blocks()])

    def dense_statistics(self, matrix: Array) -> MatrixStatistics:
        """By blocks of rows, so that the temporaries stay small."""
        xp, found = self.xp, []
        with np.errstate(invalid="ignore", over="ignore"):
            for span in self._row_blocks():
                rows = matrix[span, :]
                square = xp.reshape(rows[:, span], (-1,))
                sizes, diagonal = xp.abs(rows), square[:: span.stop - span.start + 1]
                row_sums = xp.sum(sizes, axis=1, dtype=xp.float64 if self.on_host else None)
                found += [
                    xp.max(row_sums - xp.abs(diagonal) - diagonal),
                    xp.max(row_sums),
                    xp.max(sizes),
                    xp.max(-diagonal),
                    xp.max(xp.abs(rows - matrix[:, span].T)),
                    xp.max(-row_sums),
                ]
        extremes = self.fetch(found).reshape(-1, 6).max(0).tolist()
        bound, row_sum, largest, diagonal, asymmetry, least_sum = extremes
        return MatrixStatistics(-bound, row_sum, largest, -diagonal, asymmetry, -least_sum)

    def with_statistics(self, matrix: Any) -> tuple[Any, MatrixStatistics]:
        """A CSR matrix, sorted and summed where ``csr_operator`` wants it, and its statistics."""
        matrix = csr.canonical(matrix)
        return matrix, csr.statistics(matrix)

    def csr_diagonal(self, matrix: Any) -> Array:
        """The diagonal of a canonical matrix, as a new vector of this backend."""
        return self.adopt(matrix.diagonal())

    def csr_row_sums(self, matrix: Any) -> Array:
        """Σⱼ|aᵢⱼ| for each row of a canonical matrix, the diagonal included."""
        sums, filled = np.zeros(matrix.shape[0], self.precision), np.diff(matrix.indptr) > 0
        cuts = np.searchsorted(matrix.indptr, np.arange(0, matrix.indptr[-1], _DENSE_BLOCK))
        # By blocks of rows, so that no copy of all the entries is made.
        for first, last in itertools.pairwise(np.unique([*cuts, len(sums)]).astype(int)):
            starts, own = matrix.indptr[first : last + 1], filled[first:last]
            sizes = np.abs(matrix.data[starts[0] : starts[-1]], dtype=np.float64)
            sums[first:last][own] = np.add.reduceat(sizes, starts[:-1][own] - starts[0])
        return self.adopt(sums)

    def rescaled(self, matrix: Any, factors: Array) -> Any:
        """D M D for a canonical M. Mirrored entries are rounded alike."""
        host = libraries.to_host(factors)
        values = matrix.data * (np.repeat(host, np.diff(matrix.indptr)) * host[matrix.indices])
        return csr.with_values(matrix, values)

    def product(self, matrix: Any) -> Product:
        """v → M v as a new vector, for a sparse M of any shape."""
        return csr.padded_product(self, matrix.tocsr())

    def csr_operator(self, matrix: Any, statistics: MatrixStatistics, room: float) -> Operator:
        """``room`` is the work space, in bytes, that a faster layout of the entries may take."""
        return Operator(self, self.product(matrix), statistics)

    def stencil_operator(
        self, form: StencilForm, statistics: MatrixStatistics, room: float
    ) -> Operator:
        return Operator(self, partial(form.multiply, self), statistics)

    def factored_operator(
        self, given: Any, factors: Array, statistics: MatrixStatistics, room: float
    ) -> Operator | None:
        """D A D, swept with D apart from A; None where a copy of its entries is as fast.

        A is a canonical CSR matrix or a ``StencilForm``, and ``statistics`` are those of D A D.
        """
        return None

    def box_sweeps(self, lower: Array, upper: Array) -> BoxSweeps:
        """Projections onto a box, and steps to its faces."""
        return BoxSweeps(self, lower, upper)

    def grid_level(self, grid: Grid, paired: tuple[bool, ...]) -> Level:
        """A level of the geometric multigrid, whose next level pairs cells along some axes."""
        return GridLevel(self, grid, paired)

    def matrix_level(self, matrix: Any, interpolation: Any) -> Level:
        """A level of the algebraic multigrid, from SciPy's matrices."""
        return MatrixLevel(self, self.alone(interpolation.shape[1]), matrix, interpolation)

    def coarse_solver(
        self, levels: Sequence[Level], inverse: np.ndarray, weights: Sequence[float]
    ) -> tuple[Sequence[Level], Product]:
        """The bottom of a V-cycle: the levels left to the caller, and the solve beneath them.

        ``inverse`` is the dense solve beneath all ``levels``. A backend may take over the last
        levels, smoothing with ``weights`` on the way down and with their reverse on the way up.
        """
        matrix = self.adopt(inverse)
        return levels, lambda b: self.xp.sum(matrix * b, axis=1)

    def triangular_solves(self, factors: Any) -> Callable[..., Array]:
        """``solve(v, trans="N")`` of SciPy's SuperLU factors, on this backend's vectors."""
        return lambda v, trans="N": self.adopt(factors.solve(libraries.to_host(v), trans))

    def eigsh(
        self, operator: Any, start: Array, tolerance: float, size: int, restarts: int, seed: int
    ) -> Any:
        """The two lowest eigenpairs of an operator of norm about 1 + |operator.alpha|."""
        from scipy.sparse.linalg import LinearOperator, eigsh

        # ARPACK's tolerance is relative to the eigenvalue, so keep that away from zero.
        shift = 4.0 + abs(operator.alpha)
        options = {"tol": tolerance / shift, "maxiter": restarts + 1, "ncv": size}
        if "rng" in inspect.signature(eigsh).parameters:
            options["rng"] = seed

        def multiply(y: Array) -> Array:
            return libraries.to_host(operator.matvec(self.adopt(y))) - shift * y

        shifted = LinearOperator(operator.shape, multiply, dtype=self.precision)
        return eigsh(shifted, 2, which="SA", v0=libraries.to_host(start), **options)
