"""From the user's K and b to a checked least-squares problem on a backend."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
from ..box.box import Box
from ..prepare import restorer
from ..problem import Predecessor
from ..region import Region, bind_region, region_by_products
from ..settings import Settings
from .problem import FitProblem


class _Extras(NamedTuple):
    """The arrays that may come beside K and b."""

    x0: Array | None
    sigma: Array | None
    start: Array | None


class _Origin(NamedTuple):
    """For a problem that is posed anew: what it continues, and in which float type."""

    earlier: Predecessor | None
    precision: type[np.floating] | None


def prepare_fit(
    K: Any,
    b: Any,
    x0: Any,
    sides: tuple[Any, Any] | None,
    settings: Settings,
    ranks: Ranks,
    earlier: Predecessor | None = None,
    precision: type[np.floating] | None = None,
    *,
    sigma: Any = None,
    start: Any = None,
) -> FitProblem:
    """``sides`` are the lower and the upper bounds, as the user gave them."""
    if bounded := sides is not None and restricts(*sides, ranks):
        if settings.equality:
            raise ValueError("bounds do not go with equality: the problem would not be convex")
        if choose_eigensolver(settings.eigensolver) is not None:
            raise ValueError("bounds go only with eigensolver 'auto' or 'lanczos'")
    given, origin = _Extras(x0, sigma, start), _Origin(earlier, precision)
    problem = _prepare_any(K, b, given, settings, ranks, origin, bounded)
    if sides is not None:
        with (space := problem.space).activated():
            # In the float type of the answer, so that rounding x keeps it within the bounds.
            box = checked_box(problem.answer_space, *sides, problem.shape)
            box = Box(space, space.adopt(box.lower), space.adopt(box.upper))
        problem.bounds = box if bounded else None
    return problem


def _prepare_any(
    K: Any, b: Any, given: _Extras, settings: Settings, ranks: Ranks, origin: _Origin, bounded: bool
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
    x0, sigma, start = given = _Extras._make(map(_local_array, given._fields, given))
    if sigma is not None:
        _require_deviations(sigma, tuple(b.shape))
    shape = _shape_of_x(K, tuple(b.shape), given, ranks)
    is_complex = any(map(complex_data.is_complex, (K, b, x0))) or settings.is_complex
    distributed.require_agreement(ranks, "whether the data is complex", is_complex)
    if not is_complex:
        return _prepare_real(K, b, given, shape, settings, ranks, origin, wrap, bounded)
    rectangular.require_operator(K)
    if ranks.count == 1 and K.shape[0] != math.prod(b.shape):
        raise ValueError(f"b has {math.prod(b.shape)} entries, but K has shape {tuple(K.shape)}")
    if isinstance(K, Stencil) or sparse.is_sparse(K) or adapters.is_dense(K):
        K, paired, spent = complex_data.realified("K", K), True, 0
    else:
        K, paired, spent = complex_data.realified_pair(K, b)
    b = complex_data.as_real(b)
    if sigma is not None and sigma.shape:
        given = given._replace(sigma=complex_data.doubled(sigma, keeps_signs=True))
    if paired and bounded:
        raise TypeError("bounds need real variables, but the problem is complex")
    if paired:
        x0, start = (None if x is None else complex_data.as_real(x) for x in (x0, start))
        given, settings = given._replace(x0=x0, start=start), settings.on_pairs(shape)
        problem = _prepare_real(
            K,
            b,
            given,
            (-1,),
            settings,
            ranks,
            origin,
            lambda x: wrap(complex_data.as_complex(x, shape)),
        )
    else:
        problem = _prepare_real(K, b, given, shape, settings, ranks, origin, wrap, bounded)
    problem.operator.products += spent
    return problem


def _local_array(name: str, given: Any) -> Array | None:
    return None if given is None else arrays.numeric_array(name, distributed.local_part(given)[0])


def _require_deviations(sigma: Array, shape: tuple[int, ...]) -> None:
    """``shape`` is that of b."""
    arrays.require_real("sigma", sigma)
    if tuple(sigma.shape) not in ((), shape, (math.prod(shape),)):
        raise ValueError(
            f"sigma must be a number, or have b's shape {shape}, not {tuple(sigma.shape)}"
        )
    arrays.require_finite("sigma", arrays.largest_entry(sigma))
    if math.prod(sigma.shape) and not (least := arrays.smallest_entry(sigma)) > 0:
        raise ValueError(f"sigma must be positive, but it holds {least}")


def _shape_of_x(K: Any, shape: tuple[int, ...], given: _Extras, ranks: Ranks) -> tuple[int, ...]:
    """From the ``shape`` of b. x is flat, (-1,), unless b is shaped like an image."""
    if isinstance(K, Stencil):
        return shape
    # PyLops operators say which shapes their images have.
    stated = tuple(getattr(K, "dimsd", ()))
    if len(shape) > 1 and shape == stated:
        return tuple(K.dims)
    if not shape or sum(extent > 1 for extent in shape) < 2:
        adapters.require_vector("b", shape)
        return (-1,)
    rectangular.require_operator(K)
    if len(stated) > 1 or math.prod(shape) != K.shape[0]:
        needed = f"the shape {stated}" if len(stated) > 1 else f"{K.shape[0]} entries"
        raise ValueError(f"b must be a vector or an image with {needed}, not of shape {shape}")
    if ranks.count > 1:
        return (-1,)
    like_x = [tuple(x.shape) for x in (given.x0, given.start) if x is not None]
    known = [*like_x, tuple(getattr(K, "dims", ())), shape]
    return next((own for own in known if len(own) > 1 and math.prod(own) == K.shape[1]), (-1,))


def _like_x(name: str, given: Array, domain: Backend) -> Array:
    """As a new flat vector."""
    if math.prod(given.shape) != domain.n:
        raise ValueError(f"{name} has shape {tuple(given.shape)}, but K has {domain.n} columns")
    vector = domain.copy(arrays.flat(domain, arrays.real_array(name, given)))
    arrays.require_finite(name, domain.norm(vector), domain)
    return vector


def _prepare_real(
    K: Any,
    b: Array,
    given: _Extras,
    shape: tuple[int, ...],
    settings: Settings,
    ranks: Ranks,
    origin: _Origin,
    wrap: Callable[[Array], Any],
    bounded: bool = False,
) -> FitProblem:
    """``shape`` is that of x."""
    (x0, sigma, start), (earlier, precision) = given, origin
    distributed.require_agreement(
        ranks, "the options and b's type", (settings.shared, str(b.dtype))
    )
    place = settings.backend, ranks, settings.pins_data, precision, earlier and earlier.space.name
    range_ = adapters.space_for(K, "b", b, math.prod(b.shape), *place)
    if earlier is not None and earlier.space.itemsize < range_.itemsize:
        range_.saw_float32 = True  # What passed for symmetric in float32 still does.
    with range_.activated():
        pair = rectangular.bind(K, tuple(b.shape), range_, layout_room(range_, settings.memory))
        vector = arrays.flat(range_, b)
        if sigma is not None:
            weights = 1 / (range_.zeros() + arrays.flat(range_, sigma))
            arrays.require_finite("1/sigma", range_.largest_entry(weights), range_)
            pair, vector = pair.weighted(weights), vector * weights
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
        restore, centre = restorer(pair.domain, b, shape), None
        if x0 is not None:
            centre = _like_x("x0", x0, pair.domain)
            arrays.require_unflushed("b", range_.norm(vector), range_)
            vector = range_.combine((1.0, -1.0), (vector, pair.forward(centre)))
            operator.products += 1
        problem = FitProblem(
            operator,
            vector,
            settings,
            lambda x: wrap(restore(x)),
            region,
            shape,
            centre,
            earlier,
        )
        problem.start = None if start is None else _like_x("start", start, pair.domain)
        return problem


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
    if given is None or settings.units is not None or is_diagonal(given, space, shape):
        return _bind_region(settings, space, shape, room)
    return region_by_products(settings, space, shape, room)
