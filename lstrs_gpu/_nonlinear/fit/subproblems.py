"""The linear fits of a nonlinear one. Only this module calls the core."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._backends import selection
from ..._backends.vectors.space import Array, Product
from ..._driver.model import Model, Step
from ..._operators import adapters
from ..._projected.singular import SingularFit
from ..._result import Status
from ..._trs.settings import Settings
from ..box_model import BallModel
from ..norms import Norm
from ..point import Point
from .jacobian import Jacobian

# An SVD serves up to so many variables for a dense J, and for one that must first be made dense.
_LARGEST_DENSE, _LARGEST_MADE_DENSE = 500, 32
# It takes about so many copies of J, and J is made dense only up to so many bytes.
_COPIES, _MOST_BYTES_MADE = 4, 1 << 24


class LinearFit(NamedTuple):
    """The model ½‖r + Js‖² of the cost."""

    jacobian: Jacobian
    residual: Array


class Fits:
    def __init__(self, space: Any, norm: Norm, options: dict[str, Any]) -> None:
        self._space, self.norm, self._options = space, norm, options
        # Bad options are refused even where the SVD makes no use of them.
        settings = Settings.from_options(options, inexact=True)
        library = selection.library_for(selection.choose(settings.backend), "numpy", True)
        is_plain = settings.preconditioner in (None, "auto") and norm.is_diagonal
        self._may_use_svd = is_plain and space.on_host and library == "numpy"
        self._memory = settings.memory or np.inf
        #: The last model, whose preconditioner may serve again.
        self._earlier: Model | None = None

    def is_small(self, jacobian: Jacobian) -> bool:
        """Whether an SVD gives exact steps for less than iterations would give rough ones."""
        n, size = self._space.n, 8 * self._space.n * jacobian.range.n
        if not self._may_use_svd or _COPIES * size > self._memory:
            return False
        if adapters.is_dense(jacobian.given):
            return min(n, jacobian.range.n) <= _LARGEST_DENSE
        return n <= _LARGEST_MADE_DENSE and size <= _MOST_BYTES_MADE

    def product(self, fit: LinearFit, free: Array | None = None) -> Product:
        return lambda v: fit.jacobian.adjoint(fit.jacobian.forward(v))

    def for_steps(
        self, fit: LinearFit, point: Point, rtol: float, offset: Array | None = None
    ) -> BallModel:
        """On the point's free variables, after all variables have moved by ``offset``."""
        (jacobian, residual), free, space = fit, point.free, self._space
        data = -residual if offset is None else -residual - jacobian.forward(offset)
        if self.is_small(jacobian):
            return _SmallModel(jacobian.formed(), data, self.norm.diagonal, free)
        if free is not None and space.norm(1 - free):
            jacobian = jacobian.scaled(columns=free)
        if self._earlier is not None and self._earlier.preconditioner is None:
            self._earlier = None  # So that the new model can have its memory.
        options = {**self._options, **self.norm.options_on(free), "rtol": rtol, "certify": False}
        data = jacobian.range.for_user(data)
        self._earlier = Model(jacobian.given, data, self._earlier, free, is_fit=True, **options)
        return self._earlier


class _SmallModel:
    def __init__(
        self, jacobian: Jacobian, data: np.ndarray, diagonal: Array | None, free: Array | None
    ) -> None:
        matrix = np.asarray(jacobian.range.adopt(jacobian.given), np.float64)
        self._factors = np.ones(matrix.shape[1]) if diagonal is None else 1 / np.float64(diagonal)
        if free is not None:
            self._factors *= free
        self._fit = SingularFit(matrix * self._factors, data, jacobian.range.eps)

    def step(self, radius: float, truncated: bool = False) -> Step | Status:
        scaled, decrease, length = self._fit.solve(radius)
        return Step(scaled * self._factors, decrease, length)
