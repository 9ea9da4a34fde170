"""Least squares as a trust-region problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .._backends.ranks import Ranks
from .._backends.space import Array
from .._backends.workspace import layout_room
from .._operators import adapters, arrays, distributed, rectangular
from .._operators.rectangular import NormalOperator
from .._operators.scaling import Scaling, make_scaling
from .._operators.stencil import Stencil
from .._result import Result
from .problem import Problem, restorer
from .settings import Settings


class FittingProblem(Problem):
    """A = KᵀK and g = −Kᵀb, with the objective ½‖Kx − b‖²."""

    operator: NormalOperator
    b_norm: float
    #: ‖Kx − b‖ of the last result.
    misfit = math.nan

    def __init__(
        self,
        operator: NormalOperator,
        b: Array,
        settings: Settings,
        restore: Callable[[Array], Any],
        scaling: Scaling | None,
    ) -> None:
        range_ = operator.pair.range
        self.b_norm = range_.norm(b)
        arrays.require_finite("b", self.b_norm, range_)
        #: u₁ = −b/‖b‖, so that v₁ is the direction of g.
        self.left = range_.scale(range_.divide(range_.copy(b), self.b_norm), -1.0)
        g = operator.space.copy(operator.adjoint(self.left))
        arrays.require_finite("the product with K", operator.space.norm(g), range_)
        super().__init__(operator, g, settings, restore, scaling)
        self.first_entry, self.g_norm = self.g_norm, self.g_norm * self.b_norm
        if self.first_entry and not 1e-145 < self.first_entry < 1e150:
            raise ValueError(
                f"K is of size {self.first_entry:.0e}, whose square is beyond the range of "
                "floats; rescale the problem"
            )

    def measure(
        self, direction: Array, norm: float, multiplier: float, unit: float
    ) -> tuple[float, float, float]:
        operator, range_, root = self.operator, self.operator.pair.range, math.sqrt(unit)
        terms = (operator.forward(direction), self.left)
        residual, found = range_.mix((1 / root, self.b_norm / norm / root), terms)
        size = float(found[0])
        gradient = operator.adjoint(range_.divide(residual, size))
        found = self.space.mix((size / root, multiplier / unit), (gradient, direction))[1]
        misfit = size * root * norm
        return float(found[0]), misfit * misfit / 2, misfit

    def report(self, misfit: float, **fields: Any) -> Result:
        self.misfit = misfit
        return Result(**fields)

    def objective_at_zero(self) -> float:
        return self.b_norm * self.b_norm / 2


def prepare_fit(K: Any, b: Any, settings: Settings, ranks: Ranks) -> FittingProblem:
    local_b, wrap = distributed.local_part(b)
    if distributed.is_pylops_operator(K):
        if local_b is b:
            raise TypeError("with a pylops-mpi operator, b must be a DistributedArray")
        K = rectangular.LocalView(K, b)
        wrap = K.wrap_x
    elif local_b is not b and not isinstance(K, Stencil):
        raise TypeError("with a DistributedArray as b, K must be a pylops-mpi operator")
    K, b = adapters.as_matrix("K", K), arrays.real_array("b", local_b)
    shape = tuple(b.shape)
    # PyLops operators say which shapes their images have.
    shaped = len(shape) > 1 and shape == tuple(getattr(K, "dimsd", ()))
    if not (shaped or isinstance(K, Stencil)):
        adapters.require_vector("b", shape)
    distributed.require_agreement(
        ranks, "the options and b's type", (settings.shared, str(b.dtype))
    )
    range_ = adapters.space_for(
        K, "b", b, math.prod(shape), settings.backend, ranks, settings.pins_data
    )
    with range_.activated():
        pair = rectangular.bind(K, shape, range_, layout_room(range_, settings.memory))
        if not isinstance(K, Stencil):
            shape = tuple(K.dims) if shaped else (pair.domain.n,)
        scaling = make_scaling(settings.scaling, pair.domain, shape)
        operator = NormalOperator(pair if scaling is None else pair.scaled(scaling))
        if (settings.max_matvecs or math.inf) < 3:
            raise ValueError("max_matvecs must be at least 3 for least squares")
        if settings.preconditioner not in (None, "auto"):
            operator.entries = operator.normal_entries()
        if pair.is_code:
            operator.require_true_adjoint(settings.seed)
        restore = restorer(pair.domain, b, shape)
        vector = arrays.flat(range_, b)
        return FittingProblem(operator, vector, settings, lambda x: wrap(restore(x)), scaling)
