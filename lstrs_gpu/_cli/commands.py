"""``solve`` and ``least-squares``, from files to files."""

from __future__ import annotations

import dataclasses
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .. import _plots
from .._backends.placement import LARGEST_UNFUSED
from .._backends.selection import choose
from .._backends.system.compiling import may_compile
from .._files import output
from .._files.load import read
from .._files.options import Ambiguous, Options
from .._files.variables import MissingVariable
from .._result import Progress, Result
from .._solver.api import solve
from .._uses.least_squares import least_squares
from . import codes, reporting

_WORDS = ("ones", "random")
# The entries that a solve may sweep with nothing compiled: about the time that loading the kernels
# takes, and a tenth of that to compile them. It is a count, so the bits depend on no cache.
_UNCOMPILED_WORK, _FEWEST_PRODUCTS = 1.5e9, 100


class _Outgrown(Exception):
    """The solve is long enough to repay the kernels."""


def run_solve(arguments: Namespace) -> int:
    _check_outputs(arguments)
    matrix = _read(arguments.matrix, _reading(arguments), lambda A: A.shape == A.shape[::-1])
    if matrix.ndim != 2:
        raise ValueError(f"{arguments.matrix} holds an array of shape {matrix.shape}, not a matrix")
    if matrix.shape[0] != matrix.shape[1]:
        rows, columns = matrix.shape
        raise ValueError(f"A must be square, but it is rectangular, {rows} x {columns}")
    g = _vector(arguments, "g", matrix.shape[0])
    with reporting.Watcher() as watcher:
        options = {**_options(arguments), "eigensolver": arguments.eigensolver}
        result = _solved(arguments, partial(solve, **options), matrix, g.ravel(), watcher)
    x = result.x.reshape(g.shape)
    code = _finish(arguments, result, x, watcher)
    if arguments.plot:
        _plots.plot_solution(result, x.real, arguments.plot)
    return code


def run_fit(arguments: Namespace) -> int:
    _check_outputs(arguments)
    matrix = read(arguments.matrix, _reading(arguments))
    if matrix.ndim not in (1, 2):
        raise ValueError(f"{arguments.matrix} holds an array of shape {matrix.shape}, not a matrix")
    b = _vector(arguments, "b", matrix.shape[0]).ravel()
    if matrix.ndim == 1:
        matrix = matrix[None, :] if b.size == 1 else matrix[:, None]
    with reporting.Watcher() as watcher:
        options = {**_options(arguments), "noise": arguments.noise}
        result = _solved(arguments, partial(least_squares, **options), matrix, b, watcher)
    code = _finish(
        arguments, result, result.x, watcher, noise=arguments.noise, misfit=result.misfit
    )
    if arguments.plot:
        _plots.plot_l_curve(result, arguments.plot)
    return code


def _options(arguments: Namespace) -> dict[str, Any]:
    names = ("rtol", "backend", "max_matvecs", "memory", "seed")
    chosen = None if arguments.preconditioner == "none" else arguments.preconditioner
    return {"preconditioner": chosen, **{name: getattr(arguments, name) for name in names}}


def _solved(
    arguments: Namespace, solver: Any, matrix: Any, vector: np.ndarray, watcher: Any
) -> Any:
    """First with nothing to compile, for as long as that should be the quicker way."""
    if arguments.out:
        output.require_format(arguments.out, "c" in (matrix.dtype.kind, vector.dtype.kind))
    budget = _UNCOMPILED_WORK / (matrix.size + 8 * max(matrix.shape))

    def watch(record: Progress) -> None:
        watcher(record)
        if record.matvecs > budget:
            raise _Outgrown

    run = partial(solver, matrix, vector, arguments.radius)
    may_need_kernels = scipy.sparse.issparse(matrix) and max(matrix.shape) > LARGEST_UNFUSED
    if (
        may_need_kernels
        and budget >= _FEWEST_PRODUCTS
        and choose(arguments.backend).name in (None, "numpy")
    ):
        token = may_compile.set(False)
        try:
            with suppress(_Outgrown):
                return run(callback=watch)
        finally:
            may_compile.reset(token)
    return run(callback=watcher)


def _reading(arguments: Namespace, vector: bool = False) -> Options:
    names = ("variable", "header", "labels", "decimal", "skip_empty", "triplets")
    return Options(**{n: getattr(arguments, "vector_" * vector + n) for n in names}, vector=vector)


def _read(path: Path, options: Options, fits: Callable[[Any], bool]) -> Any:
    """Where a file can be read in two ways, and only one has the shape needed, that is meant."""
    try:
        return read(path, options)
    except Ambiguous as doubt:
        readings = []
        for answer in (True, False) if doubt.name and path.is_file() else ():
            with suppress(ValueError):
                readings.append(read(path, dataclasses.replace(options, **{doubt.name: answer})))  # type: ignore[arg-type]
        if len(fitting := [array for array in readings if fits(array)]) == 1 < len(readings):
            return fitting[0]
        raise


def _check_outputs(arguments: Namespace) -> None:
    others = [arguments.matrix]
    if arguments.vector not in (None, *_WORDS):
        others.append(Path(arguments.vector))
    if arguments.out == output.STANDARD_OUTPUT:
        if arguments.json:
            raise ValueError("--out - and --json cannot both have standard output")
    elif arguments.out:
        output.require_writable("--out", arguments.out, others)
        others.append(arguments.out)
    if arguments.plot:
        output.require_writable("--plot", arguments.plot, others)
        _plots.new_figure(arguments.plot)


def _vector(arguments: Namespace, name: str, n: int) -> np.ndarray:
    if arguments.vector == "ones":
        return np.ones(n)
    if arguments.vector == "random":
        return np.random.default_rng(arguments.seed).standard_normal(n)
    options = _reading(arguments, vector=True)
    if arguments.vector is not None:
        vector = _read(Path(arguments.vector), options, lambda v: np.prod(v.shape) == n)
    else:
        try:
            vector = read(
                arguments.matrix, dataclasses.replace(options, variable=options.variable or name)
            )
        except MissingVariable:
            if arguments.vector_variable:
                raise
            raise ValueError(
                f"a vector {name} is needed, and {arguments.matrix} holds none: "
                f"give {name.upper()} as a file, or as 'ones' or 'random'"
            ) from None
    if np.prod(vector.shape) != n and np.prod(vector.shape) != 1:
        raise ValueError(f"{name} has shape {vector.shape}, but the matrix has {n} rows")
    return vector.toarray() if scipy.sparse.issparse(vector) else vector


def _finish(
    arguments: Namespace, result: Result, x: np.ndarray, watcher: reporting.Watcher, **more: Any
) -> int:
    fields = reporting.summary(
        result, n=x.size, radius=arguments.radius, norm=float(scipy.linalg.norm(x.ravel())), **more
    )
    fields.update(seconds=watcher.seconds, out=arguments.out and str(arguments.out))
    interrupted = watcher.interrupted and not result.success
    if interrupted:
        fields["message"] = "Interrupted: x is the best feasible point so far, and is unconverged."
    if arguments.out:
        output.save(arguments.out, x)
    report = reporting.as_json(fields) if arguments.json else reporting.as_text(fields)
    print(report, file=sys.stderr if arguments.out == output.STANDARD_OUTPUT else sys.stdout)
    if result.success:
        return codes.SUCCESS
    print(f"lstrs-gpu: unconverged. {fields['message']}", file=sys.stderr)
    return codes.INTERRUPTED if interrupted else codes.UNCONVERGED
