"""Derivatives from PyTorch and JAX, for a function of one of their arrays."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

from . import libraries


class _Torch:
    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function, self._torch = function, sys.modules["torch"]

    def _traced(self, x: Any, create_graph: bool) -> Any:
        with self._torch.enable_grad():
            # A clone, so that the function may overwrite its argument.
            value = self._function(x.requires_grad_().clone())
            if not getattr(value, "requires_grad", False):
                raise ValueError("fun's value does not depend on x through autograd; pass jac")
            return self._torch.autograd.grad(value.sum(), x, create_graph=create_graph)[0]

    def gradient(self, x: Any) -> Any:
        return self._traced(x, False)

    def hessian(self, x: Any) -> Callable[[Any], Any]:
        gradient, grad = self._traced(x, True), self._torch.autograd.grad
        if not gradient.requires_grad:
            return lambda p: 0 * p
        return lambda p: grad(gradient, x, p, retain_graph=True, materialize_grads=True)[0]


class _Jax:
    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._jax = sys.modules["jax"]
        self.gradient = self._jax.grad(lambda x: function(x).sum())

    def hessian(self, x: Any) -> Callable[[Any], Any]:
        return self._jax.linearize(self.gradient, x)[1]


def of(array: Any, function: Callable[[Any], Any]) -> Any:
    """An object with ``gradient(x)`` and ``hessian(x)``, or None for a library that has neither."""
    kind = {"torch": _Torch, "jax": _Jax}.get(libraries.library_of(array))
    return kind and kind(function)
