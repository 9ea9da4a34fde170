"""Least squares as a trust-region problem."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from .._backends.system.ranks import Ranks
from .._backends.vectors.space import Array
from .._backends.vectors.workspace import layout_room
from .._operators import adapters, arrays, complex_data, distributed, rectangular, sparse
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
        if self.first_entry and not 1e-300 < self.g_norm < 1e300:
            raise ValueError("Kᵀb is beyond the range of floats; rescale the problem")

    def measure(
        self, direction: Array, norm: float, multiplier: float, unit: float
    ) -> tuple[float, float, float]:
        operator, range_, root = self.operator, self.operator.pair.range, math.sqrt(unit)
        # Kx − b in units of its larger term, so that neither weight overflows.
        terms, larger = (operator.forward(direction), self.left), max(root * norm, self.b_norm)
        residual, found = range_.combine_dots((norm / larger, self.b_norm / larger), terms)
        size = float(found[0])
        gradient = operator.adjoint(range_.divide(residual, size))
        weights = (size * (larger / root / norm / root), multiplier / unit)
        found, misfit = self.space.combine_dots(weights, (gradient, direction))[1], size * larger
        return float(found[0]), misfit * misfit / 2, misfit

    def report(self, misfit: float, **fields: Any) -> Result:
        self.misfit = misfit
        return Result(**fields)

    def objective_at_zero(self) -> float:
        return self.b_norm * self.b_norm / 2


def prepare_fit(K: Any, b: Any, x0: Any, settings: Settings, ranks: Ranks) -> FittingProblem:
    local_b, wrap = distributed.local_part(b)
    if distributed.is_pylops_operator(K):
        if local_b is b:
            raise TypeError("with a pylops-mpi operator, b must be a DistributedArray")
        K = rectangular.LocalView(K, b)
        wrap = K.wrap_x
    elif local_b is not b and not isinstance(K, Stencil):
        raise TypeError("with a DistributedArray as b, K must be a pylops-mpi operator")
    K, b = adapters.as_matrix("K", K, allow_complex=True), arrays.numeric_array("b", local_b)
    x0 = None if x0 is None else arrays.numeric_array("x0", distributed.local_part(x0)[0])
    # PyLops operators say which shapes their images have.
    shaped = len(b.shape) > 1 and tuple(b.shape) == tuple(getattr(K, "dimsd", ()))
    if not (shaped or isinstance(K, Stencil)):
        adapters.require_vector("b", tuple(b.shape))
    shape = tuple(b.shape) if isinstance(K, Stencil) else tuple(K.dims) if shaped else (-1,)
    is_complex = any(map(complex_data.is_complex, (K, b, x0)))
    distributed.require_agreement(ranks, "whether the data is complex", is_complex)
    if not is_complex:
        return _prepare_real(K, b, x0, shape, settings, ranks, wrap)
    rectangular.require_operator(K)
    if ranks.count == 1 and K.shape[0] != math.prod(b.shape):
        raise ValueError(f"b has {math.prod(b.shape)} entries, but K has shape {tuple(K.shape)}")
    if isinstance(K, Stencil) or sparse.is_sparse(K) or adapters.is_dense(K):
        K, paired, spent = complex_data.realified("K", K), True, 0
    else:
        K, paired, spent = complex_data.realified_pair(K, b)
    b = complex_data.as_real(b)
    if paired:
        x0, settings = None if x0 is None else complex_data.as_real(x0), settings.on_pairs(shape)
        problem = _prepare_real(
            K, b, x0, (-1,), settings, ranks, lambda x: wrap(complex_data.as_complex(x, shape))
        )
    else:
        problem = _prepare_real(K, b, x0, shape, settings, ranks, wrap)
    problem.operator.products += spent
    return problem


def _prepare_real(
    K: Any,
    b: Array,
    x0: Array | None,
    shape: tuple[int, ...],
    settings: Settings,
    ranks: Ranks,
    wrap: Callable[[Array], Any],
) -> FittingProblem:
    """``shape`` is that of x."""
    distributed.require_agreement(
        ranks, "the options and b's type", (settings.shared, str(b.dtype))
    )
    range_ = adapters.space_for(
        K, "b", b, math.prod(b.shape), settings.backend, ranks, settings.pins_data
    )
    with range_.activated():
        pair = rectangular.bind(K, tuple(b.shape), range_, layout_room(range_, settings.memory))
        shape = (pair.domain.n,) if shape == (-1,) else shape
        scaling = make_scaling(settings.scaling, pair.domain, shape)
        operator = NormalOperator(pair if scaling is None else pair.scaled(scaling))
        if (settings.max_matvecs or math.inf) < (least := 3 + (x0 is not None)):
            raise ValueError(f"max_matvecs must be at least {least} for this least squares")
        if settings.preconditioner not in (None, "auto"):
            operator.entries = operator.normal_entries()
        if pair.is_code:
            operator.require_true_adjoint(settings.seed)
        restore, vector = restorer(pair.domain, b, shape), arrays.flat(range_, b)
        if x0 is None:
            return FittingProblem(operator, vector, settings, lambda x: wrap(restore(x)), scaling)
        domain = pair.domain
        if math.prod(x0.shape) != domain.n:
            raise ValueError(f"x0 has shape {tuple(x0.shape)}, but K has {domain.n} columns")
        centre = domain.copy(arrays.flat(domain, arrays.real_array("x0", x0)))
        arrays.require_finite("x0", domain.norm(centre), domain)
        vector = range_.combine((1.0, -1.0), (vector, pair.forward(centre)))
        operator.products += 1
        return FittingProblem(
            operator, vector, settings, lambda x: wrap(restore(x + centre)), scaling
        )
