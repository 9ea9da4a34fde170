"""From the user's K and b to a checked least-squares problem on a backend."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._backends.backend import Backend
from ..._backends.system.ranks import Ranks
from ..._backends.vectors.space import Array
from ..._backends.vectors.workspace import layout_room
from ..._krylov.eigensolvers import choose_eigensolver
from ..._operators import adapters, arrays, complex_data, distributed, rectangular, sparse
from ..._operators.rectangular import NormalOperator
from ..._operators.scaling import SingularScalingError, is_diagonal, is_solver
from ..._operators.stencil import Stencil
from ..box.bounds import checked_box, restricts
from ..prepare import restorer
from ..problem import Predecessor
from ..region import Region, bind_region, region_by_products
from ..settings import Settings
from .problem import FitProblem


def prepare_fit(
    K: Any,
    b: Any,
    x0: Any,
    sides: tuple[Any, Any] | None,
    settings: Settings,
    ranks: Ranks,
    earlier: Predecessor | None = None,
    precision: type[np.floating] | None = None,
) -> FitProblem:
    """``sides`` are the lower and the upper bounds, as the user gave them."""
    if bounded := sides is not None and restricts(*sides, ranks):
        if settings.equality:
            raise ValueError("bounds do not go with equality: the problem would not be convex")
        if choose_eigensolver(settings.eigensolver) is not None:
            raise ValueError("bounds go only with eigensolver 'auto' or 'lanczos'")
    problem = _prepare_any(K, b, x0, settings, ranks, bounded)
    if sides is not None:
        with problem.space.activated():
            box = checked_box(problem.space, *sides, problem.shape)
        problem.bounds = box if bounded else None
    return problem


def _prepare_any(
    K: Any, b: Any, x0: Any, settings: Settings, ranks: Ranks, bounded: bool
) -> FitProblem:
    """Complex data becomes a real problem of twice the size."""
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
    is_complex = any(map(complex_data.is_complex, (K, b, x0))) or settings.is_complex
    distributed.require_agreement(ranks, "whether the data is complex", is_complex)
    if not is_complex:
        return _prepare_real(K, b, x0, shape, settings, ranks, wrap, bounded)
    rectangular.require_operator(K)
    if ranks.count == 1 and K.shape[0] != math.prod(b.shape):
        raise ValueError(f"b has {math.prod(b.shape)} entries, but K has shape {tuple(K.shape)}")
    if isinstance(K, Stencil) or sparse.is_sparse(K) or adapters.is_dense(K):
        K, paired, spent = complex_data.realified("K", K), True, 0
    else:
        K, paired, spent = complex_data.realified_pair(K, b)
    b = complex_data.as_real(b)
    if paired and bounded:
        raise TypeError("bounds need real variables, but the problem is complex")
    if paired:
        x0, settings = None if x0 is None else complex_data.as_real(x0), settings.on_pairs(shape)
        problem = _prepare_real(
            K,
            b,
            x0,
            (-1,),
            settings,
            ranks,
            lambda x: wrap(complex_data.as_complex(x, shape)),
        )
    else:
        problem = _prepare_real(K, b, x0, shape, settings, ranks, wrap, bounded)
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
    bounded: bool = False,
) -> FitProblem:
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
        bind = _bind_region_of_box if bounded else _bind_region
        region = bind(settings, pair.domain, shape, layout_room(range_, settings.memory))
        scaling = region.scaling
        operator = NormalOperator(pair if scaling is None else pair.scaled(scaling))
        if (settings.max_matvecs or math.inf) < (least := 3 + (x0 is not None)):
            raise ValueError(f"max_matvecs must be at least {least} for this least squares")
        if settings.preconditioner not in (None, "auto"):
            operator.entries = operator.normal_entries()
        if pair.is_code:
            operator.require_true_adjoint(settings.seed)
        restore, vector = restorer(pair.domain, b, shape), arrays.flat(range_, b)
        domain, centre = pair.domain, None
        if x0 is not None:
            if math.prod(x0.shape) != domain.n:
                raise ValueError(f"x0 has shape {tuple(x0.shape)}, but K has {domain.n} columns")
            centre = domain.copy(arrays.flat(domain, arrays.real_array("x0", x0)))
            arrays.require_finite("x0", domain.norm(centre), domain)
            arrays.require_unflushed("b", range_.norm(vector), range_)
            vector = range_.combine((1.0, -1.0), (vector, pair.forward(centre)))
            operator.products += 1
        return FitProblem(
            operator,
            vector,
            settings,
            lambda x: wrap(restore(x)),
            region,
            shape,
            centre,
        )


def _bind_region(settings: Settings, space: Backend, shape: tuple[int, ...], room: float) -> Region:
    """In a fit, a scaling with no inverse is a metric with a null space."""
    try:
        return bind_region(settings, space, shape, room)
    except SingularScalingError:
        if is_solver(settings.scaling):
            raise
    return region_by_products(settings, space, shape, room)


def _bind_region_of_box(
    settings: Settings, space: Backend, shape: tuple[int, ...], room: float
) -> Region:
    """Only a diagonal change of variables takes a box to a box. Any other scaling is a metric."""
    given = settings.scaling
    if is_solver(given):
        raise TypeError("with bounds, scaling must give products with C, and not only solves")
    given = arrays.numeric_array("scaling", given) if isinstance(given, list | tuple) else given
    if given is None or is_diagonal(given, space, shape):
        return _bind_region(settings, space, shape, room)
    return region_by_products(settings, space, shape, room)
