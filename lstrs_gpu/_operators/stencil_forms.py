"""A ``Stencil`` as the backends see it, and the bounds on its eigenvalues."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from operator import mul

import numpy as np

from .._backends.backend import Backend
from .._backends.matrices.operator import Operator
from .._backends.matrices.statistics import Entries, MatrixStatistics
from .._backends.matrices.stencil_form import StencilForm
from .._backends.vectors.space import Array
from .stencil import Stencil, coefficients_of
from .stencil_grids import StencilGrids

_SYMBOL_SAMPLES = 1 << 15


def describe(
    operator: Operator,
    stencil: Stencil,
    form: StencilForm,
    first: int = 0,
    row_sums: Callable[..., Array] | None = None,
) -> None:
    """Tell an operator what else is known of it. It has the planes from ``first`` on."""
    space, statistics = operator.space, operator.statistics
    assert statistics is not None and isinstance(space, Backend)
    coefficients = coefficients_of(stencil)
    if coefficients.varying is None:
        operator.sharper_bound = partial(symbol_bound, form, statistics)
    own = slice(first, first + space.n // math.prod(form.grid[1:]))
    points = slice(*(end * math.prod(form.grid[1:]) for end in (own.start, own.stop)))
    arrays = len(form.couplings) + (form.diagonal is not None)
    grids = StencilGrids(coefficients, form, space, own)
    operator.entries = Entries(
        count=form.n * (1 + len(form.taps) + 2 * len(form.couplings)),
        streamed=form.n * (arrays + len(form.taps) // 8),
        statistics=statistics,
        block=lambda: stencil.tocsr()[points, points],
        diagonal=lambda: (
            space.zeros() + form.centre + (0 if form.diagonal is None else form.diagonal)
        ),
        row_sums=row_sums,
        reach=partial(_band_width, form, space.ranks.count),
        stencil=grids,
        grid=grids.finest,
    )


def _band_width(form: StencilForm, ranks: int) -> int:
    """With the longest axis first, about so wide is the band of one rank's part."""
    shifts = [shift for shift, _ in (*form.taps, *form.couplings)]
    axis = form.grid.index(max(form.grid))
    planes = max((abs(shift[axis]) for shift in shifts), default=0)
    # A ring is folded flat.
    planes *= 2 if form.boundaries[axis] == "periodic" else 1
    return planes * form.n // (form.grid[axis] * ranks)


def stencil_statistics(stencil: Stencil, form: StencilForm, space: Backend) -> MatrixStatistics:
    """``form`` is that of the whole grid, with this rank's part of the arrays."""
    if (statistics := coefficients_of(stencil).statistics) is not None:
        return statistics
    low = high = 0.0
    if form.diagonal is not None:
        xp, ranks = space.xp, space.ranks
        low = ranks.smallest(float(xp.min(form.diagonal)) if space.n else math.inf)
        high = ranks.largest(float(xp.max(form.diagonal)) if space.n else -math.inf)
    low, high = low + form.centre, high + form.centre
    others = sum(abs(weight) for _, weight in form.taps)
    largest, least = max(abs(low), abs(high)) + others, form.least_row_sum(low, high)
    if set(form.boundaries) == {"dirichlet"}:
        entry, diagonal = max(abs(low), abs(high)), low
    else:
        # Taps that fold back onto the diagonal change it by at most their sum.
        entry, diagonal = 0.0, low + others
    return MatrixStatistics(low - others, largest, entry, diagonal, smallest_row_sum=least)


def symbol_bound(form: StencilForm, statistics: MatrixStatistics) -> float:
    """A lower bound on the eigenvalues, from the symbol Σ w·cos(shift·ω).

    A periodic or Neumann operator has the symbol's values at known frequencies as its
    eigenvalues. A Dirichlet one is a block of the periodic operator on a wider grid.
    """
    if not form.taps:
        return statistics.lower_bound
    lowest_centre = statistics.lower_bound + sum(abs(weight) for _, weight in form.taps)
    if "dirichlet" in form.boundaries and all(sum(map(abs, s)) == 1 for s, _ in form.taps):
        # Nearest neighbours alone: between walls, the eigenvectors are sines.
        cosines = [
            math.cos(math.pi / (extent + 1)) if boundary == "dirichlet" else 1.0
            for extent, boundary in zip(form.grid, form.boundaries, strict=True)
        ]
        return lowest_centre - sum(abs(w * sum(map(mul, s, cosines))) for s, w in form.taps)
    shifts = np.array([shift for shift, _ in form.taps])
    weights = np.array([weight for _, weight in form.taps])
    boundaries, extents = np.array(form.boundaries), np.array(form.grid)
    walls = boundaries == "dirichlet"
    periods = extents + np.where(
        walls, np.abs(shifts).max(axis=0), extents * (boundaries == "neumann")
    )
    cap = 2 * round(min(_SYMBOL_SAMPLES, form.n / 4 + 64) ** (1 / len(extents)) / 2)
    samples = np.minimum(periods, cap)
    frequencies = np.ix_(*(2 * np.pi * np.arange(count) / count for count in samples))
    symbol = np.zeros(samples)
    for shift, weight in form.taps:
        symbol += weight * np.cos(sum(s * f for s, f in zip(shift, frequencies, strict=True)))
    # The gradient vanishes at the true minimum, so sampling errs only to second order.
    half_steps = np.where(samples < periods, np.pi / samples, 0.0)
    margin = float(np.abs(weights) @ (np.abs(shifts) @ half_steps) ** 2) / 2
    return lowest_centre + float(symbol.min()) - margin
