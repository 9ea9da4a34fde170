"""The command line's arrays: read from files, whose shapes must agree and so settle most doubts."""

from __future__ import annotations

import dataclasses
import math
import operator
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._files.options import Doubt, Options, Verdict
from .._files.readings import Readings, Shape
from .._files.variables import MissingVariable
from . import messages

_WORDS = ("ones", "random")
_BOUNDS = ("lower", "upper")
_READING = ("variable", "header", "labels", "decimal", "skip_empty", "skip_first_row", "triplets")


class _Role(NamedTuple):
    """What a file beside the matrix must hold, if the matrix has m rows and n columns."""

    fits: Callable[[int, int, Shape], bool]
    needs: str
    #: Its usual names in a file of several arrays, beside that of its flag.
    symbols: tuple[str, ...] = ()


_BOUND = _Role(lambda _, n, shape: math.prod(shape) in (n, 1), "{n} numbers, or one")
_ROLES = {
    "vector": _Role(lambda m, _, shape: math.prod(shape) == m, "{m} numbers"),
    "metric": _Role(
        lambda _, n, shape: shape in ((n, n), (n,)),
        "{n} x {n}, or {n} numbers for its diagonal",
        ("M",),
    ),
    "scaling": _Role(
        lambda _, n, shape: len(shape) <= 2 and shape[-1:] == (n,),
        "{n} columns, or {n} numbers for its diagonal",
        ("L", "C"),
    ),
    "lower": _BOUND._replace(symbols=("lb",)),
    "upper": _BOUND._replace(symbols=("ub",)),
    "sigma": _Role(lambda m, _, shape: math.prod(shape) in (m, 1), "{m} numbers, or one"),
}
#: The flags that take a file, each of which has flags of its own for reading it.
FILE_FLAGS = tuple(name for name in _ROLES if name != "vector")


class Problem(NamedTuple):
    matrix: Any
    #: g or b. It keeps its shape, which may be that of a grid.
    vector: np.ndarray
    #: Those of the solver's ``metric``, ``scaling``, ``bounds`` and ``sigma`` that were asked for.
    region: dict[str, Any]


def paths(arguments: Namespace) -> list[Path]:
    """Every file that is read."""
    vector = None if arguments.vector in (None, *_WORDS) else Path(arguments.vector)
    others = (getattr(arguments, name) for name in FILE_FLAGS)
    return [path for path in (arguments.matrix, vector, *others) if isinstance(path, Path)]


def quadratic(arguments: Namespace) -> Problem:
    """A, which is square, and g."""
    matrix = Readings(arguments.matrix, _options(arguments, ""))

    def size(shape: Shape) -> Shape | None:
        return shape if len(shape) == 2 and shape[0] == shape[1] else None

    _require_matrix(matrix, size)
    return _settle(arguments, matrix, size, _other_files(arguments, "g"), "g")


def fit(arguments: Namespace) -> Problem:
    """K and b. A flat K is a column, unless b is one number."""
    matrix = Readings(arguments.matrix, _options(arguments, ""))
    others = _other_files(arguments, "b")
    is_row = "vector" in others and math.prod(others["vector"].shapes[0]) == 1

    def size(shape: Shape) -> Shape | None:
        if len(shape) == 1:
            return (1, *shape) if is_row else (*shape, 1)
        return shape if len(shape) == 2 else None

    _require_matrix(matrix, size)
    problem = _settle(arguments, matrix, size, others, "b")
    return problem._replace(vector=problem.vector.ravel())


def _require_matrix(matrix: Readings, size: Callable[[Shape], Shape | None]) -> None:
    array, doubts = matrix.choose(lambda shape: size(shape) is not None, headed=False)
    if size(array.shape):
        return
    _tell(matrix, doubts)
    if array.ndim != 2:
        raise ValueError(f"{matrix.path} holds an array of shape {array.shape}, not a matrix")
    raise ValueError("A must be square, but it is rectangular, {} x {}".format(*array.shape))


def _settle(
    arguments: Namespace,
    matrix: Readings,
    size: Callable[[Shape], Shape | None],
    others: dict[str, Readings],
    symbol: str,
) -> Problem:
    """Take the reading of each file that agrees with all the others.

    ``size`` gives the rows and columns for which a reading of the matrix stands, if it can serve.
    """

    def agrees(names: list[str], shape: Shape) -> bool:
        return (found := size(shape)) is not None and all(
            any(_ROLES[name].fits(found[0], found[1], own) for own in others[name].shapes)
            for name in names
        )

    # A file that agrees with no reading has no say here, and is refused below.
    heard: list[str] = []
    for name in others:
        if any(agrees([*heard, name], shape) for shape in matrix.shapes):
            heard.append(name)
    # Two files do not both begin with the names that pandas makes up by chance.
    files = (matrix, *others.values())
    made_up = sum(file.usual.shows(Verdict.MADE_UP_NAMES) for file in files) > 1
    A, doubts = matrix.choose(partial(agrees, heard), made_up)
    m, n = size(A.shape) or ()
    arrays, left_open = {}, [(matrix, doubts)]
    for name, file in others.items():
        fits: Callable[[Shape], bool] = partial(_ROLES[name].fits, m, n)
        if name in _BOUNDS and (n,) in file.shapes:
            # The bounds 0 and 0.5 on two unknowns are not a header above one bound for both.
            fits = partial(operator.eq, (n,))
        arrays[name], doubts = file.choose(fits, made_up)
        left_open.append((file, doubts))
        if not fits(shape := arrays[name].shape):
            _tell(*left_open[0])
            _tell(file, doubts)
            if name == "vector":
                raise ValueError(f"{symbol} has shape {shape}, but the matrix has {m} rows")
            needs = _ROLES[name].needs.format(m=m, n=n)
            raise ValueError(f"--{name} {file.path} has shape {shape}, but needs {needs}")
    # Numbers are data by default. The command stops where they are more likely names.
    for file, doubts in left_open:
        stops = [Verdict.UNDECIDED, Verdict.LIKELY_NAMES]
        partner = others.get("vector", matrix) if file is matrix else matrix
        if others and not partner.usual.shows(Verdict.HARDLY_NAMES):
            stops.append(Verdict.MADE_UP_NAMES)
        for doubt in doubts:
            if doubt.verdict in stops:
                raise ValueError(f"{file.path}: {doubt.message}")
    for pair in left_open:
        _tell(*pair)
    if "vector" not in arrays:
        random = np.random.default_rng(arguments.seed)
        arrays["vector"] = np.ones(m) if arguments.vector == "ones" else random.standard_normal(m)
    A = A.reshape(m, n) if A.ndim == 1 else A
    return Problem(A, _dense(arrays["vector"]), _region(arguments, arrays, n))


def _tell(file: Readings, doubts: list[Doubt]) -> None:
    for doubt in doubts:
        messages.warn(f"{file.path}: {doubt.message}")


def _region(arguments: Namespace, arrays: dict[str, Any], n: int) -> dict[str, Any]:
    def bound(name: str, default: float) -> float | np.ndarray:
        if name in arrays:
            return np.broadcast_to(arrays[name].ravel(), n).copy()
        return default if getattr(arguments, name) is None else getattr(arguments, name)

    region: dict[str, Any] = {
        name: arrays[name] for name in ("metric", "scaling") if name in arrays
    }
    if "metric" in region and region["metric"].ndim == 1:
        region["metric"] = scipy.sparse.diags_array(region["metric"]).tocsr()
    if arguments.lower is not None or arguments.upper is not None:
        region["bounds"] = bound("lower", -math.inf), bound("upper", math.inf)
    if arguments.sigma is not None:
        sigma = np.ravel(_dense(arrays.get("sigma", arguments.sigma)))
        region["sigma"] = sigma.item() if sigma.size == 1 else sigma
    return region


def _options(arguments: Namespace, prefix: str, **more: Any) -> Options:
    told = {option: getattr(arguments, prefix + option) for option in _READING}
    return Options(**told, **more, flags="--" + prefix.replace("_", "-"))


def _other_files(arguments: Namespace, symbol: str) -> dict[str, Readings]:
    files = {} if arguments.vector in _WORDS else {"vector": _vector_file(arguments, symbol)}
    for name in FILE_FLAGS:
        if isinstance(path := getattr(arguments, name), Path):
            is_bound, names = name in _BOUNDS, (name, *_ROLES[name].symbols)
            is_vector = is_bound or name == "sigma"
            more = {"vector": is_vector, "infinite": is_bound, "usual_names": names}
            files[name] = Readings(path, _options(arguments, f"{name}_", **more))
    return files


def _vector_file(arguments: Namespace, symbol: str) -> Readings:
    options = _options(arguments, "vector_", vector=True)
    if arguments.vector is not None:
        return Readings(Path(arguments.vector), options)
    try:
        own = dataclasses.replace(options, variable=options.variable or symbol)
        return Readings(arguments.matrix, own)
    except MissingVariable:
        if options.variable:
            raise
        raise ValueError(
            f"a vector {symbol} is needed, and {arguments.matrix} holds none: "
            f"give {symbol.upper()} as a file, or as 'ones' or 'random'"
        ) from None


def _dense(array: Any) -> np.ndarray:
    return array.toarray() if scipy.sparse.issparse(array) else array
