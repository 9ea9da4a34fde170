"""``solve`` and ``least-squares``, from files to files."""

from __future__ import annotations

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .. import _plots, least_squares, solve
from .._files import output
from .._files.load import read
from .._files.variables import MissingVariable
from .._result import Result
from . import reporting

_WORDS = ("ones", "random")


def run_solve(arguments: Namespace) -> int:
    _check_outputs(arguments)
    matrix = read(arguments.matrix, arguments.variable, vector=False)
    if matrix.ndim != 2:
        raise ValueError(f"{arguments.matrix} holds an array of shape {matrix.shape}, not a matrix")
    if matrix.shape[0] != matrix.shape[1]:
        rows, columns = matrix.shape
        raise ValueError(f"A must be square, but it is rectangular, {rows} x {columns}")
    g = _vector(arguments, "g", matrix.shape[0])
    with reporting.Watcher() as watcher:
        options = {**_options(arguments), "eigensolver": arguments.eigensolver}
        result = solve(matrix, g.ravel(), arguments.radius, callback=watcher, **options)
    x = result.x.reshape(g.shape)
    code = _finish(arguments, result, x, watcher)
    if arguments.plot:
        _plots.plot_solution(result, x, arguments.plot)
    return code


def run_fit(arguments: Namespace) -> int:
    _check_outputs(arguments)
    matrix = read(arguments.matrix, arguments.variable, vector=False)
    if matrix.ndim not in (1, 2):
        raise ValueError(f"{arguments.matrix} holds an array of shape {matrix.shape}, not a matrix")
    b = _vector(arguments, "b", matrix.shape[0]).ravel()
    if matrix.ndim == 1:
        matrix = matrix[None, :] if b.size == 1 else matrix[:, None]
    with reporting.Watcher() as watcher:
        options = {**_options(arguments), "noise": arguments.noise}
        result = least_squares(matrix, b, arguments.radius, callback=watcher, **options)
    code = _finish(
        arguments, result, result.x, watcher, noise=arguments.noise, misfit=result.misfit
    )
    if arguments.plot:
        _plots.plot_l_curve(result, arguments.plot)
    return code


def _options(arguments: Namespace) -> dict[str, Any]:
    names = ("rtol", "backend", "max_matvecs", "memory", "seed")
    return {name: getattr(arguments, name) for name in names}


def _check_outputs(arguments: Namespace) -> None:
    others = [arguments.matrix]
    if arguments.vector not in (None, *_WORDS):
        others.append(Path(arguments.vector))
    if arguments.out:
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
    if arguments.vector is not None:
        vector = read(Path(arguments.vector), arguments.vector_variable, vector=True)
    else:
        try:
            vector = read(arguments.matrix, arguments.vector_variable or name, vector=True)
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
    print(reporting.as_json(fields) if arguments.json else reporting.as_text(fields))
    if result.success:
        return reporting.SUCCESS
    print(f"lstrs-gpu: unconverged. {fields['message']}", file=sys.stderr)
    return reporting.INTERRUPTED if interrupted else reporting.UNCONVERGED
