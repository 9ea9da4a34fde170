"""Derivatives from PyTorch and JAX, for a function of one flat array of theirs."""

from __future__ import annotations

import itertools
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol

from . import libraries

CUT_GRAPH = (
    "The likely cause is a cut in the graph, by detach(), item(), no_grad(), stop_gradient(), "
    "NumPy, or vector_to_parameters() and other writes to a module's parameters. Call a module "
    "through torch.func.functional_call, or pass jac"
)


class AutogradError(Exception):
    """The library cannot take this derivative."""


class Autograd(Protocol):
    def compiled_value(self, x: Any) -> Any:
        """The value from compiled code, or None where there is none."""

    def gradient(self, x: Any) -> Any: ...

    def hessian(self, x: Any) -> Callable[[Any], Any]:
        """The product with the Hessian at x."""


def of(library: str, function: Callable[..., Any], args: tuple[Any, ...]) -> Autograd | None:
    """The derivatives of ``function(x, *args)``, or None for a library that has none."""
    if library == "torch":
        return _Torch(function, args)
    return _Jax(function, args) if library == "jax" else None


class Linearised(Protocol):
    """The derivatives of a function whose value is a flat vector."""

    def compiled_value(self, x: Any) -> Any:
        """The value from compiled code, or None where there is none."""

    def products(self, x: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
        """Those with the Jacobian at x, and with its transpose."""


def linearised(
    library: str, function: Callable[..., Any], args: tuple[Any, ...]
) -> Linearised | None:
    """As ``of``, for a function whose value is a flat vector."""
    if library == "torch":
        return _Torch(function, args)
    return _JaxLinearised(function, args) if library == "jax" else None


def split(flat: Any, sizes: list[int]) -> list[Any]:
    """Consecutive pieces of a vector, which their user may overwrite."""
    if libraries.library_of(flat) == "torch" and flat.requires_grad:
        # The backward pass of each slice would fill a whole vector.
        return [piece.clone() for piece in flat.split(sizes)]
    ends = itertools.accumulate(sizes, initial=0)
    return [flat[first:last] for first, last in itertools.pairwise(ends)]


@contextmanager
def naming_mixed_types(precision: str) -> Iterator[None]:
    """Explains PyTorch's complaint that float32 has met float64 in the user's function."""
    try:
        yield
    except RuntimeError as error:
        text = str(error).lower()
        if "torch" in sys.modules and re.search(r"\bfloat\b", text) and "double" in text:
            raise TypeError(
                f"fun mixes float32 and float64 ({error}). x0 is {precision}: give the module "
                "and its data the same type, with .float() or .double()"
            ) from error
        raise


@contextmanager
def _translating_errors() -> Iterator[None]:
    """Each library has many ways to say that it cannot differentiate an operation."""
    try:
        yield
    except libraries.memory_errors():
        raise
    except (RuntimeError, TypeError, ValueError, AttributeError) as error:
        summary = str(error).strip().partition("\n")[0][:150]
        if "inference tensor" in summary.lower():
            summary = "fun uses tensors that were made under torch.inference_mode(); clone them"
        raise AutogradError(f"{type(error).__name__}: {summary}") from error


class _Torch:
    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self._function, self._args, self._torch = function, args, sys.modules["torch"]

    @contextmanager
    def _recording(self) -> Iterator[None]:
        """The caller may be within ``no_grad`` or ``inference_mode``."""
        with self._torch.inference_mode(False), self._torch.enable_grad(), _translating_errors():
            yield

    def _traced(self, x: Any, create_graph: bool) -> tuple[Any, Any]:
        """The leaf that stands for x, and the gradient."""
        gradient = None
        with self._recording():
            x = (x.clone() if x.is_inference() else x).requires_grad_()
            # A clone, so that the function may overwrite its argument.
            value = self._function(x.clone(), *self._args)
            if getattr(value, "requires_grad", False):
                options = {"create_graph": create_graph, "allow_unused": True}
                gradient = self._torch.autograd.grad(value.sum(), x, **options)[0]
        if gradient is None:
            raise ValueError(f"fun's value does not depend on x through autograd. {CUT_GRAPH}")
        return x, gradient

    def compiled_value(self, x: Any) -> Any:
        return None

    def gradient(self, x: Any) -> Any:
        return self._traced(x, False)[1]

    def hessian(self, x: Any) -> Callable[[Any], Any]:
        (x, gradient), grad = self._traced(x, True), self._torch.autograd.grad

        def product(p: Any) -> Any:
            if not gradient.requires_grad:
                return 0 * p
            with _translating_errors():
                # The clone gives memory to a tensor that PyTorch knows to be zero.
                return grad(gradient, x, p, retain_graph=True, materialize_grads=True)[0].clone()

        return product

    def products(self, x: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
        """Jᵀu is linear in u, so its derivative by u gives Jv. Neither calls the function again."""
        grad = self._torch.autograd.grad
        with self._recording():
            x = (x.clone() if x.is_inference() else x).requires_grad_()
            value, pulled = self._function(x.clone(), *self._args), None
            if value.requires_grad:
                weights = self._torch.zeros_like(value, requires_grad=True)
                pulled = grad(value, x, weights, create_graph=True, allow_unused=True)[0]
        if pulled is None:
            raise ValueError(f"fun's value does not depend on x through autograd. {CUT_GRAPH}")

        def product(output: Any, leaf: Any, p: Any) -> Any:
            with _translating_errors():
                p = p.to(output.dtype)
                return grad(output, leaf, p, retain_graph=True, materialize_grads=True)[0].clone()

        return partial(product, pulled, weights), partial(product, value, x)


class _JaxFunction:
    """Each derivative is taken in the first way that works: compiled if possible."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        jax = sys.modules["jax"]
        # Arrays stay arguments. As constants they would be copied into the compiled code.
        leaves, tree = jax.tree.flatten(args)
        self._data = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)}

        def value(x: Any, data: dict[int, Any]) -> Any:
            if not data:
                return function(x, *args)
            parts = [data.get(i, leaf) for i, leaf in enumerate(leaves)]
            return function(x, *jax.tree.unflatten(tree, parts))

        self._value, self._compiled = value, jax.jit(value)
        self._values = [self._compiled, lambda x, data: None]

    def _first_that_works(self, ways: list[Callable[..., Any]], x: Any) -> Any:
        while True:
            try:
                with _translating_errors():
                    return ways[0](x, self._data)
            except AutogradError:
                if len(ways) == 1:
                    raise
                del ways[0]

    def compiled_value(self, x: Any) -> Any:
        return self._first_that_works(self._values, x)


class _Jax(_JaxFunction):
    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        super().__init__(lambda *given: function(*given).sum(), args)
        jax = sys.modules["jax"]
        gradient = jax.grad(self._value)

        def forward(x: Any, data: dict[int, Any]) -> Any:
            return jax.linearize(lambda y: gradient(y, data), x)[1]

        def reverse(x: Any, data: dict[int, Any]) -> Any:
            return jax.vjp(lambda y: gradient(y, data), x)[1]

        def apply(linear: Any, p: Any) -> Any:
            return jax.tree.leaves(linear(p))[0]

        def prepared(linearize: Any, wrap: Callable[[Any], Any]) -> Callable[..., Any]:
            linearize, multiply = wrap(linearize), wrap(apply)

            def hessian(x: Any, data: dict[int, Any]) -> Callable[[Any], Any]:
                linear = linearize(x, data)

                def product(p: Any) -> Any:
                    with _translating_errors():
                        return multiply(linear, p)

                return product

            return hessian

        # The compiled gradient reuses the trace of the compiled value.
        self._gradients = [jax.jit(jax.grad(self._compiled)), gradient]
        # An operation with only a reverse rule has no forward derivative.
        self._hessians = [
            prepared(mode, wrap) for wrap in (jax.jit, lambda f: f) for mode in (forward, reverse)
        ]

    def gradient(self, x: Any) -> Any:
        return self._first_that_works(self._gradients, x)

    def hessian(self, x: Any) -> Callable[[Any], Any]:
        return self._first_that_works(self._hessians, x)


class _JaxLinearised(_JaxFunction):
    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        super().__init__(function, args)
        jax = sys.modules["jax"]

        def prepared(wrap: Callable[[Any], Any]) -> Callable[..., Any]:
            # As with PyTorch, Jv comes from the reverse rules, which every operation has.
            pull = wrap(lambda x, data: jax.vjp(lambda y: self._value(y, data), x))
            adjoint = wrap(lambda back, value, u: back(u.astype(value.dtype))[0])
            forward = wrap(lambda back, value, v: jax.vjp(back, value)[1]((v,))[0])

            def products(x: Any, data: dict[int, Any]) -> Any:
                value, back = pull(x, data)

                def product(multiply: Any, p: Any) -> Any:
                    with _translating_errors():
                        return multiply(back, value, p)

                return partial(product, forward), partial(product, adjoint)

            return products

        self._products = [prepared(jax.jit), prepared(lambda f: f)]

    def products(self, x: Any) -> tuple[Callable[[Any], Any], Callable[[Any], Any]]:
        return self._first_that_works(self._products, x)
