"""The command line's arrays: read from files, with the shape that each needs settling any doubt."""

from __future__ import annotations

import dataclasses
import math
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .._files.options import Options
from .._files.readings import Readings, Shape
from .._files.variables import MissingVariable
from . import messages

_WORDS = ("ones", "random")
_READING = ("variable", "header", "labels", "decimal", "skip_empty", "triplets")
_SYMBOLS = {"metric": ("M",), "scaling": ("L", "C"), "lower": ("lb",), "upper": ("ub",)}


def paths(arguments: Namespace) -> list[Path]:
    """Every file that is read."""
    vector = None if arguments.vector in (None, *_WORDS) else Path(arguments.vector)
    others = (arguments.metric, arguments.scaling, arguments.lower, arguments.upper)
    return [path for path in (arguments.matrix, vector, *others) if isinstance(path, Path)]


def quadratic(arguments: Namespace) -> tuple[Any, np.ndarray]:
    """A and g. g keeps its shape, which may be that of a grid."""
    matrices = Readings(arguments.matrix, _options(arguments))
    if not any(map(_is_square, matrices.shapes)):
        shape = matrices.choose(_is_square, messages.warn).shape
        if len(shape) != 2:
            raise ValueError(f"{arguments.matrix} holds an array of shape {shape}, not a matrix")
        raise ValueError(f"A must be square, but it is rectangular, {shape[0]} x {shape[1]}")
    vectors = _vector_file(arguments, "g")

    def fits(shape: Shape) -> bool:
        return _is_square(shape) and _can_have_size(vectors, shape[0])

    if any(map(fits, matrices.shapes)):
        A = matrices.choose(fits, messages.warn)
    else:
        A = matrices.choose(_is_square, lambda _: None)
    return A, _vector(arguments, "g", vectors, A.shape[0])


def fit(arguments: Namespace) -> tuple[Any, np.ndarray]:
    """K and b."""
    matrices, vectors = (
        Readings(arguments.matrix, _options(arguments)),
        _vector_file(arguments, "b"),
    )
    K = matrices.choose(
        lambda shape: len(shape) > 0 and _can_have_size(vectors, shape[0]), messages.warn
    )
    if K.ndim not in (1, 2):
        raise ValueError(f"{arguments.matrix} holds an array of shape {K.shape}, not a matrix")
    b = _vector(arguments, "b", vectors, K.shape[0]).ravel()
    if K.ndim == 1:
        K = K[None, :] if b.size == 1 else K[:, None]
    return K, b


def region(arguments: Namespace, n: int) -> dict[str, Any]:
    """Those of the solver's ``metric``, ``scaling`` and ``bounds`` that were asked for."""
    found: dict[str, Any] = {}
    if arguments.metric:
        needed = f"{n} x {n}, or {n} numbers for its diagonal"
        metric = _extra(arguments, "metric", lambda shape: shape in ((n, n), (n,)), needed)
        found["metric"] = scipy.sparse.diags_array(metric).tocsr() if metric.ndim == 1 else metric
    if arguments.scaling:
        needed = f"{n} columns, or {n} numbers for its diagonal"
        found["scaling"] = _extra(
            arguments, "scaling", lambda shape: len(shape) <= 2 and shape[-1:] == (n,), needed
        )
    if arguments.lower is not None or arguments.upper is not None:
        found["bounds"] = (
            _bound(arguments, "lower", -math.inf, n),
            _bound(arguments, "upper", math.inf, n),
        )
    return found


def _bound(arguments: Namespace, name: str, default: float, n: int) -> float | np.ndarray:
    given: Path | float | None = getattr(arguments, name)
    if not isinstance(given, Path):
        return default if given is None else given
    needed = f"{n} numbers, or one"
    bound = _dense(_extra(arguments, name, lambda shape: math.prod(shape) in (n, 1), needed))
    return np.broadcast_to(bound.ravel(), n).copy()


def _extra(arguments: Namespace, name: str, fits: Callable[[Shape], bool], needed: str) -> Any:
    """The array of the flag ``name``. In a file of several, it is the variable of that name."""
    path, is_bound = getattr(arguments, name), name in ("lower", "upper")
    names = (name, *_SYMBOLS[name])
    options = Options(vector=is_bound, infinite=is_bound, flags=None, usual_names=names)
    array = Readings(path, options).choose(fits, messages.warn)
    if not fits(array.shape):
        raise ValueError(f"--{name} {path} has shape {array.shape}, but needs {needed}")
    return array


def _options(arguments: Namespace) -> Options:
    return Options(**{name: getattr(arguments, name) for name in _READING})


def _vector_file(arguments: Namespace, name: str) -> Readings | None:
    """None if the vector is a word."""
    if arguments.vector in _WORDS:
        return None
    told = {option: getattr(arguments, f"vector_{option}") for option in _READING}
    options = Options(**told, vector=True, flags="--vector-")
    if arguments.vector is not None:
        return Readings(Path(arguments.vector), options)
    try:
        own = dataclasses.replace(options, variable=options.variable or name)
        return Readings(arguments.matrix, own)
    except MissingVariable:
        if options.variable:
            raise
        raise ValueError(
            f"a vector {name} is needed, and {arguments.matrix} holds none: "
            f"give {name.upper()} as a file, or as 'ones' or 'random'"
        ) from None


def _vector(arguments: Namespace, name: str, file: Readings | None, n: int) -> np.ndarray:
    if file is None:
        random = np.random.default_rng(arguments.seed)
        return np.ones(n) if arguments.vector == "ones" else random.standard_normal(n)
    vector = file.choose(lambda shape: math.prod(shape) == n, messages.warn)
    if math.prod(vector.shape) not in (n, 1):
        raise ValueError(f"{name} has shape {vector.shape}, but the matrix has {n} rows")
    return _dense(vector)


def _can_have_size(vectors: Readings | None, n: int) -> bool:
    return vectors is None or n in map(math.prod, vectors.shapes)


def _is_square(shape: Shape) -> bool:
    return len(shape) == 2 and shape[0] == shape[1]


def _dense(array: Any) -> np.ndarray:
    return array.toarray() if scipy.sparse.issparse(array) else array
