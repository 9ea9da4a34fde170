"""What ``scaling`` or ``metric`` says about the variables: lengths, and their typical sizes."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

from .._backends.vectors.space import Array, Product
from .._operators import adapters, arrays
from .._operators.metric import bind_metric, bind_metric_factor
from .._operators.scaling import Scaling, is_solver, make_scaling
from .._trs.box.restriction import restricted
from .variables import Variables

_SAMPLES, _FIRST_STREAM = 8, 40


class Norm:
    """The norm of the trust region: ‖s‖, ‖Cs‖ or √(sᵀMs)."""

    def __init__(self, variables: Variables, scaling: Any, metric: Any) -> None:
        if scaling is not None and metric is not None:
            raise ValueError("metric excludes scaling: give one of them")
        self._space, self._metric = variables.space, metric
        self.diagonal = _diagonal_of("scaling", scaling, variables)
        masses = _diagonal_of("metric", metric, variables)
        self._is_mass = masses is not None
        if masses is not None:
            self.diagonal, self._metric = self._space.xp.sqrt(masses), None
        self._scaling = scaling if self.diagonal is None else self._space.for_user(self.diagonal)

    @property
    def is_diagonal(self) -> bool:
        return self.diagonal is not None or not self.options

    def rescale(self, diagonal: Array) -> None:
        """Become ‖Ds‖, for a positive vector D."""
        self.diagonal, self._scaling = diagonal, self._space.for_user(diagonal)
        vars(self).pop("typical_sizes", None)

    @property
    def options(self) -> dict[str, Any]:
        """The norm as options of a subproblem."""
        given = {"scaling": self._scaling, "metric": self._metric}
        return {name: value for name, value in given.items() if value is not None}

    def options_on(self, free: Array | None) -> dict[str, Any]:
        """The same for a subproblem on the variables of a mask."""
        if free is None or self.diagonal is not None or not self.options:
            return self.options
        space, metric = self._space, self._metric
        if metric is None:
            metric = lambda v: space.for_user(self._metric_product(space.adopt(v)))  # noqa: E731
        return {"metric": restricted("metric", metric, space, free, self._metric_size)}

    @cached_property
    def _metric_size(self) -> float:
        return self.length(self._space.random_direction(0, _FIRST_STREAM)) ** 2

    def steepest_descent(self, gradient: Array) -> Array:
        """In this norm if it is diagonal, and otherwise in the plain one."""
        return -gradient if self.diagonal is None else -gradient / self.diagonal / self.diagonal

    def length(self, step: Array) -> float:
        space = self._space
        if self.diagonal is not None:
            return space.norm(self.diagonal * step)
        if not self.options:
            return space.norm(step)
        if self._inverse is not None:
            # Such a C offers no product. This is at most ‖Cs‖, and exact for a singular vector.
            return space.dot(step, step) / space.norm(self._inverse.solve_transpose(step))
        return math.sqrt(abs(space.dot(step, self._metric_product(step))))

    @cached_property
    def typical_sizes(self) -> Array | float:
        """How far each variable moves in a step of length 1."""
        xp = self._space.xp
        if self.diagonal is not None:
            sizes = 1 / xp.abs(self.diagonal)
            return xp.where(sizes < 1, sizes, 1 + 0 * sizes) if self._is_mass else sizes
        if not self.options:
            return 1.0
        if self._inverse is not None:
            return self._row_norms(self._inverse.solve)
        # Never above 1: a mass matrix is small because the cells are, not because x is large.
        rows = self._row_norms(self._metric_product)
        return 1 / xp.sqrt(xp.where(rows > 1, rows, 1 + 0 * rows))

    def _row_norms(self, multiply: Product) -> Array:
        """An estimate: the root mean square of products with Gaussian vectors."""
        space, streams = self._space, range(_FIRST_STREAM, _FIRST_STREAM + _SAMPLES)
        images = [multiply(space.gaussian(0, stream)) for stream in streams]
        unit = space.largest_entry(images[0]) or 1.0
        return unit * space.xp.sqrt(sum((image / unit) ** 2 for image in images) / _SAMPLES)

    @cached_property
    def _inverse(self) -> Scaling | None:
        """A scaling that is an object with ``solve``."""
        given, space = self._scaling, self._space
        return make_scaling(given, space, (space.n,)) if is_solver(given) else None

    @cached_property
    def _metric_product(self) -> Product:
        """v → Mv, where M is CᵀC for a scaling."""
        place = (self._space, (self._space.n,), 0.0, 0)
        if self._metric is not None:
            return bind_metric(self._metric, *place).apply
        return bind_metric_factor(self._scaling, *place).apply


def _diagonal_of(name: str, given: Any, variables: Variables) -> Array | None:
    """A scaling or a metric with one number for each variable, as a checked flat vector."""
    space = variables.space
    is_rows = isinstance(given, list | tuple) and name == "metric" and _is_square(given, space.n)
    # Operators and sparse matrices may be pytrees too.
    if variables.is_like_x0(given) and not (is_rows or hasattr(given, "shape")):
        vector = variables.spread(name, given)
    elif adapters.is_dense(given) or isinstance(given, list | tuple):
        given = arrays.real_array(name, given)
        if tuple(given.shape) not in (variables.shape, (space.n,)):
            return None
        vector = arrays.flat(space, given)
    else:
        return None
    if name == "scaling":
        # It raises where an entry is zero or not finite.
        make_scaling(vector, space, (space.n,))
    else:
        arrays.require_finite(name, space.norm(vector))
        if space.ranks.largest(float(space.xp.any(vector <= 0))):
            raise ValueError("metric is not positive definite: its diagonal must be positive")
    return space.copy(vector)


def _is_square(rows: Any, n: int) -> bool:
    return len(rows) == n and all(isinstance(row, list | tuple) and len(row) == n for row in rows)
