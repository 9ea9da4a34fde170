"""The CUDA kernels and CuPy's libraries, as a backend."""

import importlib
from collections.abc import Callable
from typing import Any

from .. import csr, libraries
from ..operator import Operator
from ..space import Array, Product
from ..stencil_form import StencilForm
from ..survey import Survey
from . import operator as kernels
from .space import CudaSpace


class CudaBackend(CudaSpace):
    def holds(self, matrix: Any) -> bool:
        return libraries.is_cupy_sparse(matrix)

    def surveyed(self, matrix: Any) -> tuple[Any, Survey]:
        uploaded = kernels.device_csr(self, matrix)
        if survey := kernels.survey_csr(self, uploaded):
            return uploaded, survey
        return self.surveyed(csr.canonical(matrix.get().tocsr() if self.holds(matrix) else matrix))

    def product(self, matrix: Any) -> Product:
        return kernels.csr_sweeper(self, kernels.device_csr(self, matrix)).multiply

    def csr_operator(self, matrix: Any, survey: Survey, room: float) -> Operator:
        return kernels.CudaOperator(self, kernels.csr_sweeper(self, matrix), survey)

    def stencil_operator(self, form: StencilForm, survey: Survey, room: float) -> Operator:
        return kernels.stencil_operator(self, form, survey)

    def triangular_solves(self, factors: Any) -> Callable[..., Array]:
        return importlib.import_module("cupyx.scipy.sparse.linalg").SuperLU(factors).solve

    def eigsh(
        self, operator: Any, start: Array, tolerance: float, size: int, restarts: int, seed: int
    ) -> Any:
        # CuPy's tolerance is absolute, its limit counts products, and it indexes in int32.
        if (size := min(size, (2**31 - 1) // operator.shape[0])) < 4:
            raise OverflowError("the problem is too large for CuPy's eigsh")
        linalg = importlib.import_module("cupyx.scipy.sparse.linalg")
        wrapped = linalg.LinearOperator(operator.shape, operator.matvec, dtype=operator.dtype)
        limits = {"ncv": size, "tol": tolerance, "maxiter": size * (restarts + 1)}
        return linalg.eigsh(wrapped, k=2, which="SA", v0=start, **limits)
