"""Pictures of results. They need the extra ``plot``."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

from ._api.least_squares import LeastSquaresResult
from ._extras import require
from ._files.output import replacing
from ._result import Result
from ._trs.fit.result import axis_names, checked_norm, curve_past_corner

_LABELS = {
    "lanczos": "estimated residual",
    "cg": "estimated residual (CG)",
    "search": "estimated residual (search)",
    "probe": "chance that the probe errs",
    "check": "measured residual",
}
_MOST_POINTS = 20_000


def new_figure(path: Path | None) -> Any:
    """A figure that needs no screen. It fails at once if it could not be saved to ``path``."""
    figure = require("matplotlib.figure", "plot", "Plotting").Figure(layout="constrained")
    known = figure.canvas.get_supported_filetypes()
    if path is not None and path.suffix[1:].lower() not in known:
        raise ValueError(f"cannot draw {path}: name a .png, .svg or .pdf file")
    return figure


def _save(figure: Any, path: Path) -> None:
    with replacing(path) as file:
        try:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=110)
        except (RuntimeError, OverflowError) as error:
            raise ValueError(f"cannot draw {path}: {error}") from error


def plot_solution(result: Result, x: np.ndarray, path: Path) -> None:
    """Convergence beside x, which is drawn on its grid if it has one."""
    figure = new_figure(path)
    figure.set_size_inches(11, 4.2)
    left, right = figure.subplots(1, 2)
    _draw_convergence(left, result)
    x = np.squeeze(x)
    if x.ndim < 2:
        stride = max(x.size // _MOST_POINTS, 1)
        right.plot(np.arange(0, x.size, stride), x.ravel()[::stride], linewidth=0.8)
        right.set(title="x", xlabel="index")
    else:
        plane = x[tuple(extent // 2 for extent in x.shape[:-2])]
        limit = float(np.abs(plane).max()) or 1.0
        figure.colorbar(right.imshow(plane, cmap="RdBu_r", vmin=-limit, vmax=limit), ax=right)
        right.set_title("x" if x.ndim == 2 else "x, middle plane")
    _save(figure, path)


def _draw_convergence(axes: Any, result: Result) -> None:
    for phase, label in _LABELS.items():
        points = [(r.matvecs, r.residual) for r in result.history if r.phase == phase]
        if points := [point for point in points if point[1] > 0]:
            style = "*" if phase == "check" else ".-"
            axes.semilogy(*zip(*points, strict=True), style, label=label, markersize=8)
    widths = [(r.matvecs, r.alpha_upper - r.alpha_lower) for r in result.history]
    if widths := [point for point in widths if point[1] > 0]:
        axes.semilogy(*zip(*widths, strict=True), ".-", label="width of the interval for α")
    axes.set(xlabel="products", title=f"{result.status.value}, certificate: {result.certificate}")
    axes.grid(alpha=0.3)
    if axes.lines:
        axes.legend()


def plot_l_curve(result: LeastSquaresResult, path: str | os.PathLike[str] | None = None) -> Any:
    """Draw the L-curve of a fit, with its solution marked. It needs the extra ``plot``.

    Parameters
    ----------
    result : LeastSquaresResult
        Its `~LeastSquaresResult.l_curve` gives the curve. Where that ends before the corner, more
        products with K continue it, provided that K still exists and the fit ran on one rank.
    path : str or path, optional
        A ``.png``, ``.svg`` or ``.pdf`` file to save the figure in.

    Returns
    -------
    matplotlib.figure.Figure
        It needs no screen.

    Raises
    ------
    ValueError
        If the result has no L-curve, or the file's format is unknown.

    Examples
    --------
    >>> import numpy as np
    >>> from lstrs_gpu import least_squares, plot_l_curve
    >>> result = least_squares(np.diag([1.0, 0.1, 0.01]), np.ones(3), 20.0)
    >>> plot_l_curve(result).axes[0].get_xlabel()
    '‖Kx − b‖'
    """
    target = None if path is None else Path(path)
    figure, curve = new_figure(target), curve_past_corner(result)
    axes = figure.subplots()
    axes.loglog(curve.misfits, curve.norms, label="Tikhonov solutions")
    if (norm := checked_norm(result)) > 0:
        axes.loglog(result.misfit, norm, "o", label=f"μ = {result.multiplier:.3g}")
    misfit_name, norm_name = axis_names(result)
    axes.set(xlabel=misfit_name, ylabel=norm_name, title="L-curve")
    axes.grid(alpha=0.3)
    axes.legend()
    if target is not None:
        _save(figure, target)
    return figure
