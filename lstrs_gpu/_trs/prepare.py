"""From the user's A and g to a checked problem on a backend."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._backends import libraries
from .._backends.backend import Backend
from .._backends.system.ranks import Ranks
from .._backends.vectors.space import Array
from .._backends.vectors.workspace import layout_room
from .._operators import adapters, arrays, complex_data, distributed
from .._operators.explicit import NotSymmetricError
from .._operators.scaling import bind_scaled, scaled_operator
from .problem import Predecessor, Problem
from .region import bind_region
from .settings import Settings


def restorer(space: Backend, model: Array, shape: tuple[int, ...]) -> Callable[[Array], Any]:
    """Gives a vector ``shape``, and the library and device of ``model``."""
    return lambda x: libraries.move_like(
        x if len(shape) == 1 else space.xp.reshape(x, shape), model
    )


def snapshot(g: Any) -> Any:
    """A copy of g, which the user is free to change once a ``Subproblem`` has been made."""
    if distributed.is_pylops_array(g):
        return g.copy()
    g = arrays.numeric_array("g", g)
    with libraries.device_of(g):
        return libraries.detached(g) * 1


def prepare(
    A: Any,
    g: Any,
    settings: Settings,
    ranks: Ranks,
    earlier: Predecessor | None = None,
    precision: type[np.floating] | None = None,
) -> Problem:
    """With ``earlier`` it runs where that did, and gives x in that float type."""
    A, g, wrap = distributed.unwrap(A, g)
    A, g = adapters.as_matrix("A", A, allow_complex=True), arrays.numeric_array("g", g)
    shape = tuple(g.shape)
    if ranks.count == 1:
        adapters.require_matching(A, shape)
    is_complex = complex_data.is_complex(A) or complex_data.is_complex(g) or settings.is_complex
    distributed.require_agreement(ranks, "whether the data is complex", is_complex)
    if not is_complex:
        return _prepare_real(A, g, settings, ranks, wrap, earlier, precision)
    A, g, settings = (
        complex_data.realified("A", A),
        complex_data.as_real(g),
        settings.on_pairs(shape),
    )
    try:
        return _prepare_real(
            A,
            g,
            settings,
            ranks,
            lambda x: wrap(complex_data.as_complex(x, shape)),
            earlier,
            precision,
        )
    except NotSymmetricError:
        raise ValueError(
            "A is not Hermitian. A complex symmetric matrix is not, and its objective would not "
            "be real. To make it Hermitian, use (A + A.conj().T) / 2"
        ) from None


def _prepare_real(
    A: Any,
    g: Array,
    settings: Settings,
    ranks: Ranks,
    wrap: Callable[[Array], Any],
    earlier: Predecessor | None,
    precision: type[np.floating] | None,
) -> Problem:
    shape = tuple(g.shape)
    if ranks.count > 1:
        agreed = (settings.shared, str(g.dtype))
        distributed.require_agreement(ranks, "the options and g's type", agreed)
    space = adapters.space_for(
        A,
        "g",
        g,
        math.prod(shape),
        settings.backend,
        ranks,
        settings.pins_data,
        precision,
        earlier.space.name if earlier else None,
    )
    if earlier is not None and earlier.space.itemsize < space.itemsize:
        space.saw_float32 = True  # What passed for symmetric in float32 still does.
    with space.activated():
        room = layout_room(space, settings.memory)
        vector, region = arrays.flat(space, g), bind_region(settings, space, shape, room)
        scaling = region.scaling
        if ranks.count > 1:
            operator = distributed.bind(A, shape, space, room)
            operator = operator if scaling is None else scaled_operator(operator, scaling)
        elif scaling is None:
            operator = adapters.bind(A, space, room)
        else:
            operator = bind_scaled(A, scaling, space, room)
        if scaling is not None:
            arrays.require_finite("g", space.norm(vector), space)
            vector = scaling.transformed("g", vector, space)
        restore = restorer(space, g, shape)
        return Problem(operator, vector, settings, lambda x: wrap(restore(x)), region, earlier)
