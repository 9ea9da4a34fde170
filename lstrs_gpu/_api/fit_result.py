"""The result of a nonlinear fit, and the covariance of its parameters."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult, OptimizeWarning

from .._backends import libraries
from .._backends.placement import backend_of
from .._backends.system.machine import free_host_memory
from .._nonlinear.fit.jacobian import Jacobian
from .._operators import arrays, sparse

# The SVD takes about so many copies of the matrix.
_COPIES = 5


class FitResult(OptimizeResult):
    """What `nonlinear_least_squares` returns: SciPy's fields, and the parameters' covariance."""

    def __init__(
        self, *fields: Any, precision: float = 0.0, fixed: np.ndarray | None = None, **more: Any
    ) -> None:
        super().__init__(*fields, **more)
        # The Jacobian's relative error, and the mask of the variables that equal bounds fix. They
        # are no fields, so they stay out of the dict.
        object.__setattr__(self, "_precision", precision)
        object.__setattr__(self, "_fixed", fixed)

    def covariance(self) -> np.ndarray:
        """Estimate the covariance of the parameters, as ``scipy.optimize.curve_fit`` does.

        It is s²(JᵀJ)⁻¹, where s² = 2·cost/(m − n) for m residuals and n variables. The square
        roots of its diagonal are the parameters' standard deviations. A variable that equal bounds
        fix is a constant: n does not count it, and its row and column are zero.

        Returns
        -------
        numpy.ndarray
            The n × n matrix, for the variables in the order of ``x0``.

        Raises
        ------
        MemoryError
            If dense matrices of this size do not fit on the host.

        Warns
        -----
        OptimizeWarning
            If J is rank deficient. The pseudoinverse then leaves out the combinations of
            parameters that the data do not determine. It also warns if m ≤ n, and gives infinity.
        """
        m, size = self.jac.shape
        free = np.arange(size) if self._fixed is None else np.flatnonzero(~self._fixed)
        if not (n := free.size):
            return np.zeros((size, size))
        if m <= n:
            text = f"With {m} residuals for {n} variables, the covariance cannot be estimated"
            warnings.warn(text, OptimizeWarning, 2)
            return np.full((size, size), math.inf)
        R = _triangular_factor(self.jac, self.fun)[:, free]
        # The rank must not depend on the units of the variables.
        lengths = np.linalg.norm(R, axis=0)
        lengths[lengths == 0] = 1
        _, values, right = np.linalg.svd(R / lengths)
        cutoff = max(10 * self._precision, m * np.finfo(float).eps) * values[0]
        rank = int(np.count_nonzero(values > cutoff))
        if rank == n:
            root = right / values[:, None] / lengths
        else:
            warnings.warn(
                f"The Jacobian has rank {rank} for {n} variables, so the data do not determine "
                "them all. The covariance leaves out the combinations that are free",
                OptimizeWarning,
                2,
            )
            _, values, right = np.linalg.svd(R)
            root = right[:rank] / values[:rank, None]
        covariance = np.zeros((size, size))
        covariance[np.ix_(free, free)] = root.T @ root * (2 * self.cost / (m - n))
        return covariance


def _triangular_factor(J: Any, residual: Any) -> np.ndarray:
    """R with RᵀR = JᵀJ. A matrix is taken by blocks of rows, so a sparse one is never dense."""
    (m, n), is_matrix = J.shape, sparse.is_sparse(J) or libraries.is_array(J)
    height = max(4 * n, 4096) if is_matrix else m
    if (needed := _COPIES * 8 * n * min(height, m)) > free_host_memory():
        raise MemoryError(f"the covariance of {n} variables needs about {needed / 2**30:.0f} GiB")
    if sparse.is_sparse(J):
        J = sparse.on_host(J).tocsr()
    elif not is_matrix:
        range_ = backend_of(residual, arrays.precision_of("fun", residual), m)
        if libraries.library_of(residual) != range_.name:
            range_.name, range_.user_array = libraries.library_of(residual), residual
        with range_.activated():
            J = Jacobian(J, range_.resized(n), range_).formed().given
    R: Any = np.zeros((0, n))
    for first in range(0, m, height):
        rows = J[first : min(first + height, m), :]
        rows = rows.toarray() if sparse.is_sparse(rows) else libraries.to_host(rows)
        R = np.linalg.qr(np.vstack([R, rows]), mode="r")
    return R
