"""A checked problem on its backend, with g reduced to a direction and a length."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, cast

from .._backends import libraries
from .._backends.backend import Backend
from .._backends.matrices.operator import Operator
from .._backends.system.ranks import Ranks
from .._backends.vectors.space import Array
from .._backends.vectors.workspace import Workspace, layout_room
from .._eigen.lanczos import LanczosBasis
from .._operators import adapters, arrays, complex_data, distributed
from .._operators.explicit import NotSymmetricError
from .._operators.scaling import Scaling, bind_scaled, make_scaling, scaled_operator
from .._result import Result
from .settings import Settings


class Problem:
    """All that depends on A and g but not on the radius."""

    #: In least squares, ‖b‖ and the noise level.
    b_norm: float | None = None
    noise: float | None = None
    #: How many random vectors the preconditioned probe has drawn.
    tries = 0
    #: Whether its solutions are only steps, which claim nothing.
    is_rough = False

    def __init__(
        self,
        operator: Operator,
        g: Array,
        settings: Settings,
        restore: Callable[[Array], Any],
        scaling: Scaling | None = None,
    ) -> None:
        """``restore`` turns a flat vector into what the user expects as x."""
        self.operator, self.settings, self.scaling = operator, settings, scaling
        self.space = space = cast(Backend, operator.space)
        self._restore = restore
        self.rtol = settings.rtol or (1e-4 if space.itemsize == 4 or space.saw_float32 else 1e-8)
        #: The asymmetry that passes as noise: a loose rtol admits finite-difference products.
        self.asymmetry = min(self.rtol, 1e-6)
        self.least_multiplier = -math.inf if settings.equality else 0.0
        self.workspace = Workspace(space, settings.memory, operator.held_bytes)
        self.has_callback = space.ranks.largest(settings.callback is not None) > 0
        self.g_norm = space.norm(g)
        arrays.require_finite("g", self.g_norm, space)
        self.g_direction = space.divide(space.copy(g), self.g_norm)
        #: The user's bound on the eigenvalues, if it carries over to this operator.
        self.stated_bound = settings.lower_bound
        if scaling is not None and self.stated_bound is not None:
            self.stated_bound = scaling.carry_bound(self.stated_bound)

    def new_basis(self, start: Callable[[], Array], reused: bool = False) -> LanczosBasis:
        return LanczosBasis(self.operator, start, self.workspace, self.asymmetry, reused)

    def measure(
        self, direction: Array, norm: float, multiplier: float, unit: float
    ) -> tuple[float, float, float]:
        """At x = norm·direction, by a real product: the residual over ‖x‖·unit, the objective,
        and the misfit if there is one."""
        space, product = self.space, self.operator.apply(direction)
        found = space.dots(direction, product, self.g_direction)
        weights = (1 / unit, self.g_norm / norm / unit, multiplier / unit)
        if not 1 / unit < space.huge:
            product, weights = space.scale(product, unit**-0.5), (unit**-0.5, *weights[1:])
        _, size = space.combine_dots(weights, (product, self.g_direction, direction), out=product)
        curvature, slope, residual = space.fetch([*found, *size]).tolist()
        return residual, norm * (norm * curvature / 2 + self.g_norm * slope), math.nan

    def objective_at_zero(self) -> float:
        return 0.0

    def report(self, misfit: float, **fields: Any) -> Result:
        return Result(**fields)

    def to_user(self, x: Array) -> Any:
        return self._restore(x if self.scaling is None else self.scaling.solve(x))


def restorer(space: Backend, model: Array, shape: tuple[int, ...]) -> Callable[[Array], Any]:
    """Gives a vector ``shape``, and the library and device of ``model``."""
    return lambda x: libraries.move_like(
        x if len(shape) == 1 else space.xp.reshape(x, shape), model
    )


def prepare(A: Any, g: Any, settings: Settings, ranks: Ranks) -> Problem:
    A, g, wrap = distributed.unwrap(A, g)
    A, g = adapters.as_matrix("A", A, allow_complex=True), arrays.numeric_array("g", g)
    shape = tuple(g.shape)
    if ranks.count == 1:
        adapters.require_matching(A, shape)
    is_complex = complex_data.is_complex(A) or complex_data.is_complex(g)
    distributed.require_agreement(ranks, "whether the data is complex", is_complex)
    if not is_complex:
        return _prepare_real(A, g, settings, ranks, wrap)
    A, g, settings = (
        complex_data.realified("A", A),
        complex_data.as_real(g),
        settings.on_pairs(shape),
    )
    try:
        return _prepare_real(
            A, g, settings, ranks, lambda x: wrap(complex_data.as_complex(x, shape))
        )
    except NotSymmetricError:
        raise ValueError(
            "A is not Hermitian. A complex symmetric matrix is not, and its objective would not "
            "be real. To make it Hermitian, use (A + A.conj().T) / 2"
        ) from None


def _prepare_real(
    A: Any, g: Array, settings: Settings, ranks: Ranks, wrap: Callable[[Array], Any]
) -> Problem:
    shape = tuple(g.shape)
    if ranks.count > 1:
        agreed = (settings.shared, str(g.dtype))
        distributed.require_agreement(ranks, "the options and g's type", agreed)
    space = adapters.space_for(
        A, "g", g, math.prod(shape), settings.backend, ranks, settings.pins_data
    )
    with space.activated():
        room = layout_room(space, settings.memory)
        vector, scaling = arrays.flat(space, g), make_scaling(settings.scaling, space, shape)
        if ranks.count > 1:
            operator = distributed.bind(A, shape, space, room)
            operator = operator if scaling is None else scaled_operator(operator, scaling)
        elif scaling is None:
            operator = adapters.bind(A, space, room)
        else:
            operator = bind_scaled(A, scaling, space, room)
        if scaling is not None:
            arrays.require_finite("g", space.norm(vector), space)
            vector = scaling.solve_transpose(vector)
        restore = restorer(space, g, shape)
        return Problem(operator, vector, settings, lambda x: wrap(restore(x)), scaling)
