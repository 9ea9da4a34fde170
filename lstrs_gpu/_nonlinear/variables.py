"""The variables as the user holds them, one array or a nest of arrays, and as one flat vector."""

from __future__ import annotations

import copy
import itertools
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from .._backends import autograd, libraries
from .._backends.placement import make_backend
from .._backends.system.ranks import Ranks
from .._backends.vectors.space import Array
from .._operators import arrays, distributed, opaque


class Variables:
    """Converts between flat vectors and the structure, shapes and library of ``x0``."""

    def __init__(self, x0: Any, ranks: Ranks) -> None:
        # A module's parameters(), or PyTorch's ParameterList or ParameterDict.
        if isinstance(x0, Iterator) or (isinstance(x0, Iterable) and hasattr(x0, "parameters")):
            x0 = dict(x0.items()) if hasattr(x0, "items") else list(x0)
        #: Whether the user's code takes our vectors as they are.
        self.is_plain = type(x0) is np.ndarray and x0.ndim == 1
        x0, self._wrap = distributed.local_part(x0)
        self.is_nested = _is_nest(x0)
        if self.is_nested:
            # Only its containers matter. A list of leaves must not pass for a list of numbers.
            self._nest = _rebuilt(x0, itertools.repeat(...))
            leaves = {path: arrays.real_array(f"x0{path}", leaf) for path, leaf in _leaves(x0)}
            model = _leading_array(dict(_leaves(x0)))
            self._shapes = [tuple(leaf.shape) for leaf in leaves.values()]
        else:
            x0 = model = arrays.real_array("x0", x0)
            self._shapes = [tuple(x0.shape) or (1,)]
        self._sizes = [math.prod(shape) for shape in self._shapes]
        self.shape = (sum(self._sizes),) if self.is_nested else self._shapes[0]
        self.library, precision = libraries.library_of(model), arrays.precision_of("x0", model)
        self.space = space = make_backend(self.library, model, precision, sum(self._sizes), ranks)
        if not space.size:
            raise ValueError("x0 is empty")
        with space.activated():
            flat = self.joined("x0", x0) if self.is_nested else arrays.flat(space, x0)
            self.start = space.copy(flat)
            arrays.require_finite("x0", space.norm(self.start))

    def for_user(self, v: Array) -> Any:
        """A copy of v, in the form of x0."""
        if self.is_plain:
            return v.copy()
        return self.shaped(self.space.for_user(self.space.copy(v)))

    def shaped(self, flat: Array) -> Any:
        """A flat array of the user's library in the form of x0. Autograd can follow this."""
        xp = libraries.namespace_of(flat)
        if not self.is_nested:
            return self._wrap(flat if len(self.shape) == 1 else xp.reshape(flat, self.shape))
        pieces = autograd.split(flat, self._sizes)
        return _rebuilt(self._nest, map(xp.reshape, pieces, self._shapes))

    def from_user(self, name: str, value: Any) -> Array:
        """What the user's code returned, as a new flat vector."""
        if self.is_like_x0(value):
            return self.joined(name, value)
        value = distributed.local_slice(value) if distributed.is_pylops_array(value) else value
        return self.space.copy(opaque.checked_vector(name, value, self.space))

    def is_like_x0(self, value: Any) -> bool:
        """Whether x0 is nested, and ``value`` is a container too."""
        return self.is_nested and isinstance(value, Mapping | list | tuple)

    def joined(self, name: str, nest: Any, fill: bool = False) -> Array:
        """A nest like x0 as a new flat vector. With ``fill``, a number stands for a whole array."""
        space, pieces = self.space, []
        for (path, leaf), shape in zip(_matched(self._nest, nest, name), self._shapes, strict=True):
            leaf = arrays.real_array(path, leaf)
            if tuple(leaf.shape) != shape and not (fill and leaf.ndim == 0):
                raise ValueError(f"{path} has shape {tuple(leaf.shape)}, but x0 has {shape} there")
            space.saw_float32 |= space.itemsize == 8 and libraries.kind_of(leaf) == "float32"
            piece = arrays.flat(space, libraries.namespace_of(leaf).reshape(leaf, (-1,)))
            pieces.append(piece if leaf.ndim else space.zeros(math.prod(shape)) + piece)
        return space.xp.concat(pieces)


def _is_nest(value: Any) -> bool:
    """A list that NumPy reads as one regular array of numbers is that array, and no nest."""
    if isinstance(value, Mapping):
        return True
    return isinstance(value, list | tuple) and _regular_shape(value) is None


def _regular_shape(value: Any) -> tuple[int, ...] | None:
    if isinstance(value, numbers.Number):
        return ()
    if isinstance(value, list | tuple):
        shapes = {_regular_shape(item) for item in value} or {()}
        inner = shapes.pop()
        return None if shapes or inner is None else (len(value), *inner)
    if isinstance(value, Mapping) or libraries.library_of(value) != "numpy":
        return None
    return np.shape(value)


def _children(node: Any) -> list[tuple[Any, Any]] | None:
    """The keys and values of a container. Within a nest, a list of plain numbers is an array."""
    if isinstance(node, Mapping):
        return list(node.items())
    if node is None:
        return []
    if isinstance(node, list | tuple) and not (node and _holds_only_numbers(node)):
        return list(enumerate(node))
    return None


def _holds_only_numbers(node: Any) -> bool:
    if isinstance(node, list | tuple):
        return all(map(_holds_only_numbers, node)) and _regular_shape(node) is not None
    return isinstance(node, numbers.Number)


def _leaves(node: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    children = _children(node)
    if children is None:
        yield path, node
    for key, child in children or ():
        yield from _leaves(child, f"{path}[{key!r}]")


def _matched(nest: Any, value: Any, path: str) -> Iterator[tuple[str, Any]]:
    """The parts of ``value`` that stand where ``nest`` has its leaves, and their paths."""
    if nest is None:
        return
    children = _children(nest)
    if children is None:
        yield path, value
        return
    if isinstance(nest, Mapping):
        fits = isinstance(value, Mapping) and value.keys() == nest.keys()
    else:
        fits = isinstance(value, list | tuple) and len(value) == len(nest)
    if not fits:
        parts = f"the keys {list(nest)}" if isinstance(nest, Mapping) else f"{len(nest)} parts"
        raise ValueError(f"{path} must have the structure of x0, which has {parts} there")
    for key, child in children:
        yield from _matched(child, value[key], f"{path}[{key!r}]")


def _rebuilt(node: Any, leaves: Iterator[Any]) -> Any:
    """Containers like those of ``node``, around new leaves."""
    children = _children(node)
    if children is None:
        return next(leaves)
    parts = {key: _rebuilt(child, leaves) for key, child in children}
    if isinstance(node, dict):
        rebuilt = copy.copy(node)
        rebuilt.update(parts)
        return rebuilt
    if isinstance(node, list | tuple):
        return getattr(node, "_make", type(node))(parts.values())
    return None if node is None else parts


def _leading_array(leaves: dict[str, Any]) -> Array:
    """An array of the nest with the library, device and float type that all of them share."""
    held = {
        path: leaf
        for path, leaf in leaves.items()
        if libraries.is_array(leaf) and not isinstance(leaf, np.generic)
    }
    floats = {path: leaf for path, leaf in held.items() if libraries.kind_of(leaf) != "integer"}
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
