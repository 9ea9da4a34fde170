"""``solve`` and ``least-squares``, from files to files."""

from __future__ import annotations

import math
import sys
from argparse import Namespace
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from .. import _plots
from .._api.least_squares import LeastSquaresResult, least_squares
from .._api.solve import solve
from .._backends.placement import LARGEST_UNFUSED
from .._backends.selection import choose
from .._backends.system.compiling import may_compile
from .._files import output
from .._result import Progress, Result
from . import codes, inputs, messages, reporting

# The entries that a solve may sweep with nothing compiled: about the time that loading the kernels
# takes, and a tenth of that to compile them. It is a count, so the bits depend on no cache.
_UNCOMPILED_WORK, _FEWEST_PRODUCTS = 1.5e9, 100


class _Outgrown(Exception):
    """The solve is long enough to repay the kernels."""


def run_solve(arguments: Namespace) -> int:
    if arguments.lower is not None or arguments.upper is not None:
        raise ValueError(
            "solve takes no bounds, because with an indefinite A nothing can certify a global "
            "minimum within them; least-squares takes --lower and --upper"
        )
    _check_outputs(arguments)
    matrix, g, region = inputs.quadratic(arguments)
    with reporting.Watcher() as watcher:
        options = {**_options(arguments), **region, "eigensolver": arguments.eigensolver}
        result = _solved(arguments, partial(solve, **options), matrix, g.ravel(), watcher)
    x = result.x.reshape(g.shape)
    code = _finish(arguments, result, x, watcher, **_norms(x.ravel(), region))
    if arguments.plot:
        _plots.plot_solution(result, x.real, arguments.plot)
    return code


def run_fit(arguments: Namespace) -> int:
    _check_outputs(arguments)
    matrix, b, region = inputs.fit(arguments)
    with reporting.Watcher() as watcher:
        size = {"noise": arguments.noise, "multiplier": arguments.multiplier}
        options = {**_options(arguments), **region, **size}
        result = _solved(arguments, partial(least_squares, **options), matrix, b, watcher)
    more = {**_norms(result.x, region), "noise": result.noise, "misfit": result.misfit}
    code = _finish(arguments, result, result.x, watcher, **more)
    if arguments.plot:
        _plot_fit(result, arguments.plot)
    return code


def _plot_fit(result: LeastSquaresResult, path: Path) -> None:
    try:
        result.l_curve(points=1)
    except ValueError:
        messages.warn(f"this fit gives no L-curve, so {path} shows its convergence and x")
        _plots.plot_solution(result, result.x.real, path)
    else:
        _plots.plot_l_curve(result, path)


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


def _check_outputs(arguments: Namespace) -> None:
    others = inputs.paths(arguments)
    if arguments.out == output.STANDARD_OUTPUT:
        if arguments.json:
            raise ValueError("--out - and --json cannot both have standard output")
    elif arguments.out:
        output.require_writable("--out", arguments.out, others)
        others.append(arguments.out)
    if arguments.plot:
        output.require_writable("--plot", arguments.plot, others)
        _plots.new_figure(arguments.plot)


def _norms(x: np.ndarray, region: dict[str, Any]) -> dict[str, float]:
    """``norm`` is the one that the radius limits."""
    euclidean = float(scipy.linalg.norm(x))
    if "metric" in region:
        unit = x / (euclidean or 1.0)
        norm = euclidean * math.sqrt(max(np.vdot(unit, region["metric"] @ unit).real, 0.0))
    elif "scaling" in region:
        C = region["scaling"]
        norm = float(scipy.linalg.norm(C * x if C.ndim == 1 else C @ x))
    else:
        return {"norm": euclidean}
    return {"norm": norm, "euclidean_norm": euclidean}


def _finish(
    arguments: Namespace, result: Result, x: np.ndarray, watcher: reporting.Watcher, **more: Any
) -> int:
    fields = reporting.summary(result, n=x.size, radius=arguments.radius, **more)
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
