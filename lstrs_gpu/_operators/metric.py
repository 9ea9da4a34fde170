"""M in xᵀMx ≤ Δ², from the user's ``metric``, or as LᵀL from a ``scaling`` L.

Only products are taken, so nothing is factored and all of it stays on the device.
"""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse

from .._backends import libraries
from .._backends.backend import Backend
from .._backends.matrices.operator import Operator
from .._backends.matrices.statistics import Entries
from .._backends.vectors.space import Array
from . import adapters, arrays, complex_data, distributed, precision, rectangular, scaling
from .explicit import NotSymmetricError
from .pylops_views import SliceView, is_distributed_operator
from .rectangular import NormalOperator, Rectangular
from .stencil import Stencil

_PROBE_STREAM = 9100


def is_metric_factor(given: Any, space: Backend, shape: tuple[int, ...]) -> bool:
    """Whether a ``scaling`` is an L that only ``bind_metric_factor`` takes, by its kind and shape.

    Anything else goes to ``make_scaling``, which may still find it singular. ``shape`` is x's.
    """
    if given is None:
        return False
    given = scaling.as_given(given)
    if adapters.is_matrix(given):
        by_products = (
            len(given.shape) == 2
            and not scaling.is_diagonal(given, space, shape)
            and (space.ranks.count > 1 or tuple(given.shape) != (space.n, space.n))
        )
    else:
        by_products = is_code_factor(given) or isinstance(given, Stencil)
    distributed.require_agreement(space.ranks, "the kind of scaling", by_products)
    return by_products


def is_code_factor(given: Any) -> bool:
    """Whether a ``scaling`` is an operator that offers only products, and so cannot be moved."""
    if isinstance(given, complex_data.OnPairs):
        return True
    return adapters.is_code(given) and hasattr(given, "shape") and not scaling.is_solver(given)


def bind_metric(
    given: Any, space: Backend, shape: tuple[int, ...], room: float, seed: int
) -> Operator:
    """M on x's backend. ``room`` is the work space that a faster layout of its entries may take."""
    given = scaling.as_given(_local("metric", given, space), "metric")
    if scaling.is_diagonal(given, space, shape):
        given = _diagonal_rows(arrays.flat(space, arrays.real_array("metric", given)), space)
    elif adapters.is_dense(given) and given.ndim == 1:
        raise ValueError(f"metric has {given.shape[0]} entries, but x has {space.n}")
    given = adapters.as_matrix("metric", given)
    _require_fitting("metric", given, space, shape, square=True)
    try:
        if space.ranks.count == 1:
            operator = adapters.bind(given, space, room, "metric")
        else:
            operator = distributed.bind(given, (space.n,), space, room, "metric")
    except NotSymmetricError as error:
        raise ValueError(
            "metric is not symmetric (or, if complex, not Hermitian): mirrored entries differ by "
            f"up to {error.size:.3g}"
        ) from None
    if operator.statistics is None:
        _require_symmetric_products(operator, seed)
    elif (
        operator.statistics.smallest_diagonal < -100 * space.eps * operator.statistics.largest_entry
    ):
        raise ValueError("metric is not positive definite: it has a negative diagonal entry")
    _require_positive_on_average(operator, seed)
    return operator


def _diagonal_rows(diagonal: Array, space: Backend) -> Any:
    """This rank's rows of a diagonal matrix."""
    first, places = int(distributed.slice_starts(space)[space.ranks.rank]), np.arange(space.n + 1)
    parts = (libraries.to_host(diagonal), first + places[:-1], places)
    return scipy.sparse.csr_array(parts, shape=(space.n, space.size))


def _require_symmetric_products(operator: Operator, seed: int) -> None:
    space = operator.space
    test = precision.adjoint_test("metric", operator.lend, operator.lend, space, space, seed)
    if not test.passed:
        raise ValueError(
            "metric is not symmetric (or, if complex, not Hermitian): "
            f"uᵀ(M v) = {test.one:.9g}, but (M u)ᵀv = {test.other:.9g}"
        )
    operator.relative_precision = test.precision
    operator.prove_norm(test.norm)


def _require_positive_on_average(operator: Operator, seed: int) -> None:
    """One random vector shows a metric of the wrong sign, such as a negative Laplacian."""
    space = operator.space
    v = space.random_direction(seed, _PROBE_STREAM)
    image, size = operator.power_step(v)
    if space.dot(v, image) < -precision.COARSEST:
        raise ValueError(
            f"metric is not positive definite: vᵀM v = {size * space.dot(v, image):.3g} for a "
            "unit vector v"
        )


def precision_of(metric: Operator) -> float:
    """The relative error of its products, which the user's code may take in a coarser type."""
    space = metric.space
    eps = float(np.finfo(np.float32).eps) if space.saw_float32 else space.eps
    return max(metric.relative_precision or 0.0, eps)


def require_semidefinite(metric: Operator, value: float) -> None:
    """``value`` is vᵀM v for a v of about length 1, as the products gave it."""
    if value < -1000 * precision_of(metric) * metric.norm_seen:
        raise ValueError("metric is not positive semidefinite: vᵀM v is negative for some v")


class FactoredMetric(NormalOperator):
    """LᵀL, never formed. ``forward`` and ``adjoint`` give the products with L and Lᵀ."""

    @cached_property
    def entries(self) -> Entries | None:  # type: ignore[override]
        """Made at the first use, for which all ranks must come together."""
        return self.normal_entries()


def bind_metric_factor(
    given: Any, space: Backend, shape: tuple[int, ...], room: float, seed: int
) -> FactoredMetric:
    """LᵀL on x's backend, for any ``scaling`` that has products: a singular C will do too."""
    given = scaling.as_given(_local("scaling", given, space))
    if scaling.is_diagonal(given, space, shape):
        pair = _diagonal_pair(arrays.flat(space, arrays.real_array("scaling", given)), space)
    else:
        given = adapters.as_matrix("scaling", given)
        rectangular.require_operator(given, "scaling")
        _require_fitting("scaling", given, space, shape, square=False)
        if isinstance(given, Stencil):
            pair = rectangular.bind(given, (space.n,), space, room, "scaling")
        else:
            range_ = space.resized(int(given.shape[0]))
            pair = rectangular.bind(given, (range_.n,), range_, room, "scaling", space)
    operator = FactoredMetric(pair)
    operator.symmetric = not pair.is_code
    size = operator.require_true_adjoint(seed, "scaling", "L")
    if size and not math.sqrt(space.tiny / space.eps) < size < math.sqrt(space.huge):
        raise ValueError(
            f"scaling is of size {size:.0e}, whose square is beyond the range of "
            f"{space.precision.__name__}; rescale it, and the radius with it"
        )
    return operator


def in_units(metric: Operator, units: scaling.Scaling, seed: int) -> Operator:
    """D⁻¹M D⁻¹, with a good part of its norm proved."""
    if isinstance(metric, FactoredMetric):
        scaled: Operator = FactoredMetric(metric.pair.scaled(units))
    else:
        scaled = scaling.scaled_operator(metric, units)
    scaled.symmetric, scaled.relative_precision = metric.symmetric, metric.relative_precision
    scaled.power_step(scaled.power_step(metric.space.random_direction(seed, _PROBE_STREAM))[0])
    return scaled


def _diagonal_pair(diagonal: Array, space: Backend) -> Rectangular:
    def columns() -> Any:
        return scaling.diagonal_matrix(diagonal)

    product, sizes = diagonal.__mul__, partial(space.xp.abs, diagonal)
    return Rectangular(space, space, product, product, columns=columns, lengths=lambda _: sizes())


def _local(name: str, given: Any, space: Backend) -> Any:
    """An operator as one on this rank's real vectors."""
    paired = isinstance(given, complex_data.OnPairs)
    operator = given.operator if paired else given
    if is_distributed_operator(operator):
        operator = SliceView(name, operator, space, space.n // 2 if paired else space.n)
    return complex_data.paired_operator(name, operator) if paired else operator


def _require_fitting(
    name: str, given: Any, space: Backend, shape: tuple[int, ...], square: bool
) -> None:
    """Under MPI a matrix holds this rank's rows, and an operator acts on this rank's slice."""
    if isinstance(given, Stencil):
        as_grid = sum(extent > 1 for extent in shape) > 1 and space.ranks.count == 1
        if given.shape[0] != space.size or (as_grid and shape != given.grid):
            raise ValueError(f"{name} has the grid {given.grid}, but x has shape {shape}")
    elif hasattr(given, "shape"):
        columns = space.size if adapters.is_matrix(given) else space.n
        rows = space.n if square else given.shape[0]
        if tuple(given.shape) != (rows, columns):
            wanted = f"({rows}, {columns})" if square else f"({space.n},) or (any, {columns})"
            raise ValueError(f"{name} must have shape {wanted}, not {tuple(given.shape)}")
