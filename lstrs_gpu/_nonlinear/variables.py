"""The variables as the user holds them, one array or a nest of arrays, and as one flat vector."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._backends import autograd, libraries
from .._backends.placement import make_backend
from .._backends.system.ranks import Ranks
from .._backends.vectors.space import Array
from .._operators import arrays, distributed, opaque
from .._warnings import warn
from . import nests

_RECIPE = (
    "Pass dict(model.named_parameters()) as x0, and call the model in fun as "
    "torch.func.functional_call(model, parameters, inputs)"
)


class Variables:
    """Converts between flat vectors and the structure, shapes and library of ``x0``."""

    def __init__(self, x0: Any, ranks: Ranks, keeps_fields: bool = True) -> None:
        self._was_generator = isinstance(x0, Iterator)
        x0 = _collected(x0)
        #: Whether the user's code takes our vectors as they are.
        self.is_plain = type(x0) is np.ndarray and x0.ndim == 1
        x0, self._wrap = distributed.local_part(x0)
        self.nest = None if self.is_plain else nests.nest_of(x0, keeps_fields)
        if self.nest is not None:
            leaves = _variable_leaves(self.nest)
            model = _leading_array(leaves)
            self._shapes = [tuple(arrays.real_array(f"x0{p}", v).shape) for p, v in leaves.items()]
        else:
            x0 = model = arrays.real_array("x0", x0)
            self._shapes = [tuple(x0.shape) or (1,)]
        self._sizes = [math.prod(shape) for shape in self._shapes]
        self.shape = self._shapes[0] if self.nest is None else (sum(self._sizes),)
        self.library, precision = libraries.library_of(model), arrays.precision_of("x0", model)
        self.space = space = make_backend(self.library, model, precision, sum(self._sizes), ranks)
        if not space.size:
            raise ValueError("x0 is empty")
        with space.activated():
            flat = arrays.flat(space, x0) if self.nest is None else self.joined("x0", x0)
            self.start = space.copy(flat)
            arrays.require_finite("x0", space.norm(self.start))

    @classmethod
    def for_function(
        cls, x0: Any, ranks: Ranks, fun: Callable[[Any], Any], start: Callable[[Variables], Array]
    ) -> Variables:
        """A named tuple of numbers keeps its fields, unless ``fun`` takes it for an array.

        ``start`` gives a point within the bounds, at which ``fun`` may be tried.
        """
        variables = cls(x0, ranks)
        if variables.nest is not None and nests.has_named_numbers(x0):
            try:
                fun(variables.for_user(start(variables)))
            except (TypeError, ValueError, AttributeError, IndexError, ArithmeticError) as error:
                as_arrays = cls(x0, ranks, keeps_fields=False)
                try:
                    fun(as_arrays.for_user(start(as_arrays)))
                except AttributeError:
                    raise error from None
                return as_arrays
        return variables

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """A block for the first call of the user's function, in which a wrong x0 shows."""
        try:
            with autograd.naming_mixed_types(self.space.precision.__name__):
                yield
        except (TypeError, ValueError, AttributeError) as error:
            if not (self._was_generator and self.library == "torch"):
                raise
            raise TypeError(
                f"x0 is a generator, so fun got a list of tensors, and failed ({error}). {_RECIPE}"
            ) from error

    def for_user(self, v: Array, as_derivative: bool = False) -> Any:
        """A copy of v, in the form of x0."""
        if self.is_plain:
            return v.copy()
        return self.shaped(self.space.for_user(self.space.copy(v)), as_derivative)

    def shaped(self, flat: Array, as_derivative: bool = False) -> Any:
        """A flat array of the user's library in the form of x0. Autograd can follow this."""
        xp = libraries.namespace_of(flat)
        if self.nest is None:
            return self._wrap(flat if len(self.shape) == 1 else xp.reshape(flat, self.shape))
        pieces = autograd.split(flat, self._sizes)
        return self.nest.filled(map(xp.reshape, pieces, self._shapes), as_derivative)

    def from_user(self, name: str, value: Any) -> Array:
        """What the user's code returned, as a new flat vector."""
        if self.is_like_x0(value):
            return self.joined(name, value)
        value = distributed.local_slice(value) if distributed.is_pylops_array(value) else value
        return self.space.copy(opaque.checked_vector(name, value, self.space))

    def is_like_x0(self, value: Any) -> bool:
        """Whether x0 is nested, and ``value`` is a container too."""
        return self.nest is not None and nests.is_container(value)

    def joined(self, name: str, value: Any) -> Array:
        """A nest like x0 as a new flat vector."""
        assert self.nest is not None
        parts = list(self.nest.matched(name, value))
        if self.space.itemsize == 8:
            kinds = (libraries.kind_of(part) for _, part in parts if libraries.is_array(part))
            self.space.saw_float32 |= "float32" in kinds
        return self.flattened(parts, spreads=False)

    def spread(self, name: str, value: Any, default: float | None = None) -> Array:
        """As ``joined``, but a number stands for a whole part, and so does None for ``default``."""
        assert self.nest is not None
        parts = self.nest.matched(name, value, is_number_or_none)
        return self.flattened((path, default if part is None else part) for path, part in parts)

    def flattened(self, parts: Iterable[tuple[str, Any]], spreads: bool = True) -> Array:
        """From a path and a value for each array of variables."""
        space, pieces = self.space, []
        for (path, leaf), shape in zip(parts, self._shapes, strict=True):
            leaf = arrays.real_array(path, leaf)
            if tuple(leaf.shape) != shape and not (spreads and leaf.ndim == 0):
                raise ValueError(f"{path} has shape {tuple(leaf.shape)}, but x0 has {shape} there")
            piece = arrays.flat(space, libraries.namespace_of(leaf).reshape(leaf, (-1,)))
            pieces.append(piece if leaf.ndim else space.zeros(math.prod(shape)) + piece)
        return space.xp.concat(pieces)


def is_number_or_none(value: Any) -> bool:
    return value is None or isinstance(value, numbers.Real) or getattr(value, "ndim", 1) == 0


def _collected(x0: Any) -> Any:
    """A generator, or PyTorch's ParameterList or ParameterDict, as a plain container."""
    if callable(getattr(x0, "named_parameters", None)):
        if not any(base.__name__.startswith("Parameter") for base in type(x0).__mro__):
            raise TypeError(f"x0 is a {type(x0).__name__}, and not its parameters. {_RECIPE}")
        return dict(x0.items()) if hasattr(x0, "items") else list(x0)
    if not isinstance(x0, Iterator):
        return x0
    items = list(x0)
    if any(isinstance(item, tuple) and item and isinstance(item[0], str) for item in items):
        raise TypeError(f"x0 is a generator of names and values. {_RECIPE}")
    return items


def _variable_leaves(nest: nests.Nest) -> dict[str, Any]:
    leaves = {leaf.path: leaf.given for leaf in nest.leaves() if not leaf.is_fixed}
    if not leaves and any(libraries.is_array(leaf.given) for leaf in nest.leaves()):
        raise ValueError("x0 has no variables: its arrays hold integers, or have been frozen")
    tracked = {getattr(leaf, "requires_grad", None): path for path, leaf in leaves.items()}
    if True in tracked and False in tracked:
        warn(
            f"x0{tracked[False]} does not require a gradient, but is a variable like the rest. "
            "To keep it fixed, leave it out of x0, or make it a frozen torch.nn.Parameter"
        )
    return leaves


def _leading_array(leaves: dict[str, Any]) -> Array:
    """An array of the nest with the library, device and float type that all of them share."""
    held = {
        path: leaf
        for path, leaf in leaves.items()
        if libraries.is_array(leaf) and not isinstance(leaf, np.generic)
    }
    floats = {path: leaf for path, leaf in held.items() if libraries.kind_of(leaf) != "integer"}
    for path, leaf in held.items():
        arrays.require_real(f"x0{path}", leaf)
    for what, describe, among in (
        ("library", libraries.library_of, held),
        ("device", lambda leaf: str(leaf.device), held),
        ("float type", libraries.kind_of, floats),
    ):
        found = {describe(leaf): path for path, leaf in among.items()}
        if len(found) > 1:
            kinds = " and ".join(f"x0{path} has {kind}" for kind, path in found.items())
            raise TypeError(f"the arrays of x0 must share one {what}, but {kinds}")
    return next(iter((floats or held).values()), np.zeros(0))
