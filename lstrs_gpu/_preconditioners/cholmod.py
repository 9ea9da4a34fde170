"""CHOLMOD's supernodal Cholesky factor, through cvxopt. Both are GPL, and so only an extra."""

from __future__ import annotations

import functools
import importlib.util
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .. import _extras
from .._backends import elimination
from . import costs
from .factors import Layout, Solve
from .ordering import dense_rows, fill_reducing

# Supernodes store some zeros. The matrix is held here, in cvxopt, and twice in CHOLMOD.
_BYTES_PER_FILL, _BYTES_PER_ENTRY, _BYTES_PER_ROW = 12, 48, 200
# Take our ordering alone, and make LLᵀ. The simplicial LDLᵀ would accept an indefinite matrix.
_OPTIONS = {"nmethods": 1, "supernodal": 2}
_lock = threading.Lock()


@functools.cache
def is_present() -> bool:
    """Whether cvxopt can be found, which does not import it."""
    return importlib.util.find_spec("cvxopt") is not None


@functools.cache
def is_installed() -> bool:
    try:
        return is_present() and bool(_module("cholmod"))
    except ImportError:
        return False


def _module(name: str) -> Any:
    return _extras.require(f"cvxopt.{name}", "cholmod", "CHOLMOD")


@functools.cache
def _own_blas() -> Any:
    """The BLAS that cvxopt's wheel brings along. No other library's threads are touched."""
    from threadpoolctl import ThreadpoolController

    pools = ThreadpoolController()
    paths = [pool["filepath"] for pool in pools.info() if "cvxopt" in pool["filepath"]]
    return pools.select(filepath=paths)


@contextmanager
def _cholmod() -> Iterator[Any]:
    """The module, with our options for the while. cvxopt reads them from a global at each call.

    Most supernodes are small, so more threads would only spin against those of our kernels.
    """
    module = _module("cholmod")
    with _lock, _own_blas().limit(limits=1):
        theirs, module.options = module.options, dict(_OPTIONS)
        try:
            yield module
        except ValueError as error:
            # cvxopt's word for every failure of CHOLMOD, of which only "too large" can happen.
            raise MemoryError from error
        finally:
            module.options = theirs


class _Triangle:
    """The lower triangle of a symmetric CSR pattern, as a matrix of cvxopt."""

    def __init__(self, pattern: Any) -> None:
        base, n = _module("base"), pattern.shape[0]
        # By symmetry, the rows of a CSR triangle are the sorted columns of its mirror image.
        columns = np.repeat(np.arange(n, dtype=pattern.indices.dtype), np.diff(pattern.indptr))
        self._kept = np.flatnonzero(pattern.indices >= columns)
        rows, columns = pattern.indices[self._kept], columns[self._kept]

        def ones_at(*places: np.ndarray) -> Any:
            return base.spmatrix(1.0, *(base.matrix(a.astype(np.int64)) for a in places), (n, n))

        # cvxopt takes a time that goes with the squares of the columns' lengths, so the long
        # ones are entered as rows.
        is_long = dense_rows(pattern)[columns]
        self.matrix = ones_at(rows[~is_long], columns[~is_long])
        if is_long.any():
            self.matrix += ones_at(columns[is_long], rows[is_long]).T

    def fill_with(self, matrix: Any) -> None:
        self.matrix.V = _module("base").matrix(matrix.data[self._kept])


class Supernodal(Layout):
    def __init__(self, pattern: Any) -> None:
        self._pattern = pattern
        self._triangle: _Triangle | None = None
        self._order = fill_reducing(pattern, self._minimum_degree)
        counts = elimination.column_counts(pattern, self._order).astype(float)
        self.size = _BYTES_PER_FILL * counts.sum() + _BYTES_PER_ENTRY * pattern.nnz
        self.size += _BYTES_PER_ROW * counts.size
        self.setup_cost = costs.cholmod_factor(counts, pattern.nnz)
        self.solve_cost = costs.cholmod_solve(counts)
        self._factor: Any = None

    def _minimum_degree(self, graph: Any) -> np.ndarray:
        triangle = _Triangle(graph)
        self._triangle = triangle if graph is self._pattern else None
        return np.array(_module("amd").order(triangle.matrix)).ravel()

    def factor(self, matrix: Any) -> Solve | None:
        self._triangle = triangle = self._triangle or _Triangle(self._pattern)
        triangle.fill_with(matrix)
        with _cholmod() as cholmod:
            # The analysis serves every shift.
            if self._factor is None:
                order = _module("base").matrix(self._order.astype(np.int64))
                self._factor = cholmod.symbolic(triangle.matrix, p=order)
            try:
                cholmod.numeric(triangle.matrix, self._factor)
            except ArithmeticError:
                return None
        return functools.partial(_solve, self._factor)


def _solve(factor: Any, v: np.ndarray) -> np.ndarray:
    solution = _module("base").matrix(0.0, (v.size, 1))
    view = np.asarray(solution).reshape(-1)
    view[:] = v
    with _cholmod() as cholmod:
        cholmod.solve(factor, solution)
    return view
