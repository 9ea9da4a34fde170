"""Nested parameters: lists, tuples, dicts and JAX's pytrees, with arrays as their leaves.

A leaf is a variable, or is fixed and passes through as it is.
"""

from __future__ import annotations

import copy
import numbers
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._backends import libraries


@dataclass
class Nest:
    """A container or a leaf of x0."""

    path: str
    #: The leaf itself, or the container.
    given: Any
    children: dict[Any, Nest] | None = None
    #: Makes a container like this one around new children.
    rebuild: Callable[[list[Any]], Any] = field(default=list)
    is_fixed: bool = False

    def leaves(self) -> Iterator[Nest]:
        if self.children is None:
            yield self
        for child in (self.children or {}).values():
            yield from child.leaves()

    def filled(self, variables: Iterator[Any], as_derivative: bool = False) -> Any:
        """The structure around new variables. In a derivative the fixed float arrays are zero."""
        if self.children is not None:
            return self.rebuild(
                [c.filled(variables, as_derivative) for c in self.children.values()]
            )
        if not self.is_fixed:
            return next(variables)
        if as_derivative and _is_float_array(self.given):
            return libraries.namespace_of(self.given).zeros_like(self.given)
        return self.given

    def matched(
        self, name: str, value: Any, covers: Callable[[Any], bool] = lambda part: False
    ) -> Iterator[tuple[str, Any]]:
        """For each variable, the part of ``value`` that stands in its place, and its path.

        A part that ``covers`` accepts stands for all the variables below it.
        """
        if self.children is None or covers(value):
            yield from ((name + leaf.path, value) for leaf in self.leaves() if not leaf.is_fixed)
            return
        parts = _parts(value)
        if parts is None or parts[0].keys() != self.children.keys():
            if all(leaf.is_fixed for leaf in self.leaves()):
                return
            if isinstance(self.given, list | tuple):
                found = f"{len(self.children)} parts"
            else:
                is_mapping = isinstance(self.given, Mapping)
                found = f"the keys {list(self.children)}" if is_mapping else _named(self.given)
            raise ValueError(
                f"{name}{self.path} must have the structure of x0, which has {found} there"
            )
        for key, child in self.children.items():
            yield from child.matched(name, parts[0][key], covers)


def is_container(value: Any) -> bool:
    return _parts(value) is not None


def nest_of(x0: Any, keeps_fields: bool) -> Nest | None:
    """None for one array, which a regular list of numbers is too.

    Unless it ``keeps_fields``, a named tuple of numbers counts as such a list.
    """
    if not is_container(x0) or _regular_shape(x0, keeps_fields) is not None:
        return None
    nest = _parsed(x0, "", keeps_fields, None)
    leaves = list(nest.leaves())
    # Beside the floats of PyTorch or JAX, an integer array is an index or a counter. Among
    # NumPy's it is a start that was typed without decimal points.
    if any(_is_float_array(x.given) and libraries.library_of(x.given) != "numpy" for x in leaves):
        for leaf in leaves:
            if not leaf.is_fixed and _is_array(leaf.given):
                leaf.is_fixed = libraries.kind_of(leaf.given) == "integer"
    return nest


def has_named_numbers(node: Any) -> bool:
    """Whether it holds a named tuple that could also be read as one array."""
    if hasattr(node, "_fields") and _regular_shape(node, False) is not None:
        return True
    is_plain = isinstance(node, Mapping | list | tuple) and _regular_shape(node, True) is None
    parts = _parts(node) if is_plain else None
    return parts is not None and any(map(has_named_numbers, parts[0].values()))


def _parsed(node: Any, path: str, keeps_fields: bool, owner: Any) -> Nest:
    """``owner`` is the nearest pytree of a class of its own that holds the node."""
    parts = _parts(node)
    if parts is None:
        return Nest(path, node, is_fixed=_is_fixed(node, owner))
    if owner is None and node and _holds_only_numbers(node, keeps_fields):
        return Nest(path, node)
    owner = owner if isinstance(node, Mapping | list | tuple) else node
    children = {
        key: _parsed(part, path + (f"[{key!r}]" if owner is not node else key), keeps_fields, owner)
        for key, part in parts[0].items()
    }
    return Nest(path, node, children, parts[1])


def _parts(node: Any) -> tuple[dict[Any, Any], Callable[[list[Any]], Any]] | None:
    """The children of a container, and the function that makes one like it."""
    if isinstance(node, list | tuple):
        return dict(enumerate(node)), getattr(node, "_make", type(node))
    if isinstance(node, Mapping):
        return dict(node), lambda parts: _mapping_like(node, dict(zip(node, parts, strict=True)))
    if not _is_pytree(node):
        return None
    trees = sys.modules["jax"].tree_util
    pairs, tree = trees.tree_flatten_with_path(node, is_leaf=lambda part: part is not node)
    return {trees.keystr(path): part for path, part in pairs}, tree.unflatten


def _is_pytree(node: Any) -> bool:
    """Whether JAX has registered it as a container."""
    jax = sys.modules.get("jax")
    if jax is None or node is None or isinstance(node, np.ndarray | numbers.Number):
        return False
    return not jax.tree_util.all_leaves([node])


def _mapping_like(model: Mapping[Any, Any], parts: dict[Any, Any]) -> Any:
    if not isinstance(model, dict):
        return type(model)(parts) if _is_pytree(model) else parts  # type: ignore[call-arg]
    rebuilt = copy.copy(model)
    rebuilt.update(parts)
    return rebuilt


def _is_fixed(leaf: Any, owner: Any) -> bool:
    if leaf is None or isinstance(leaf, bool):
        return True
    if libraries.library_of(leaf) == "torch":
        return isinstance(leaf, sys.modules["torch"].nn.Parameter) and not leaf.requires_grad
    if _is_array(leaf):
        is_random_key = str(leaf.dtype).startswith("key")
        return is_random_key or (owner is not None and libraries.kind_of(leaf) == "integer")
    if owner is None:
        return False
    # A model holds sizes and functions too. Equinox also takes plain floats for settings.
    is_equinox = any(base.__module__.startswith("equinox") for base in type(owner).__mro__)
    return is_equinox or not isinstance(leaf, float | complex | np.inexact)


def _is_array(value: Any) -> bool:
    return libraries.is_array(value) and not isinstance(value, np.generic)


def _is_float_array(value: Any) -> bool:
    return _is_array(value) and "float" in str(value.dtype)


def _regular_shape(value: Any, keeps_fields: bool) -> tuple[int, ...] | None:
    if isinstance(value, numbers.Number):
        return ()
    if isinstance(value, list | tuple):
        if keeps_fields and hasattr(value, "_fields"):
            return None
        shapes = {_regular_shape(item, keeps_fields) for item in value} or {()}
        inner = shapes.pop()
        return None if shapes or inner is None else (len(value), *inner)
    if is_container(value) or libraries.library_of(value) != "numpy":
        return None
    return np.shape(value)


def _holds_only_numbers(node: Any, keeps_fields: bool) -> bool:
    if isinstance(node, list | tuple):
        is_regular = _regular_shape(node, keeps_fields) is not None
        return is_regular and all(_holds_only_numbers(item, keeps_fields) for item in node)
    return isinstance(node, numbers.Number)


def _named(container: Any) -> str:
    return f"a {type(container).__name__}"
