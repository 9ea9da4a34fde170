"""How precise a function's products really are, and the adjoint test that allows for it.

On a GPU, convolutions and matrix products in float32 may keep only ten bits (TF32).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._backends.matrices.operator import Operator
from .._backends.vectors.space import Array, Product, Space
from . import arrays

# A few roundings to bfloat16, the coarsest type in use. Beyond it, a function is not linear.
COARSEST = 2.0**-6
# On a few entries, rounding errors may all be small by chance, so more multiples are tried.
_FEW_ENTRIES = 32
# Rounding shows in an inner product with a random vector as a normal error.
_DEVIATIONS = 8
# A wrong adjoint may pass one test by chance, once the allowance is wide.
_PAIRS_WHEN_COARSE = 4
_FIRST_STREAM, _SPARE_STREAMS = 5, 9000


def product_precision(operator: Operator, seed: int) -> float:
    """The relative error of a product. It is measured once, by two products with the operator."""
    if operator.relative_precision is None:
        space = operator.space
        v = space.random_direction(seed, _SPARE_STREAMS)
        operator.relative_precision = _rounding(operator.lend, space, space, v, operator.apply(v))
    return operator.relative_precision


def is_coarse(precision: float, space: Space) -> bool:
    """Whether a measured precision is worse than long sums in the working type explain."""
    return precision > 100 * space.eps


def _rounding(multiply: Product, source: Space, target: Space, v: Array, image: Array) -> float:
    """‖f(cv) − c·f(v)‖ / ‖c·f(v)‖, where c is no power of two and so changes every rounding."""
    size, error = target.norm(image), 0.0
    if not 0 < size < math.inf:
        return target.eps
    for trial in range(1 if min(source.size, target.size) >= _FEW_ENTRIES else 4):
        c = math.exp(-(trial + 1) / 7)
        again = multiply(source.scale(source.copy(v), c))
        error = max(error, target.norm(target.combine((1 / c, -1.0), (again, image))))
    return max(error / size, target.eps)


class AdjointTest(NamedTuple):
    passed: bool
    #: uᵀ(K v) and (Kᵀu)ᵀv, of the last unit vectors tried.
    one: float
    other: float
    #: At most ‖K‖.
    norm: float
    #: The relative error of a product, if a defect made it worth measuring.
    precision: float | None


def adjoint_test(
    name: str, forward: Product, adjoint: Product, domain: Space, range_: Space, seed: int
) -> AdjointTest:
    """The dot-product test on random vectors. It takes two products, unless it sees a defect."""
    precision, norm = None, 0.0
    for pair in range(_PAIRS_WHEN_COARSE):
        stream = _SPARE_STREAMS + 2 * pair if pair else _FIRST_STREAM
        v, u = domain.random_direction(seed, stream), range_.random_direction(seed, stream + 1)
        image = range_.copy(forward(v))
        preimage = domain.copy(adjoint(u))
        sizes = range_.norm(image), domain.norm(preimage)
        arrays.require_finite(f"the product with {name}", sum(sizes), domain)
        typical = sizes[0] / math.sqrt(range_.size) + sizes[1] / math.sqrt(domain.size)
        one, other, norm = range_.dot(u, image), domain.dot(v, preimage), max(norm, *sizes)
        domain.saw_float32 |= range_.saw_float32
        eps = float(np.finfo(np.float32).eps) if domain.saw_float32 else domain.eps
        allowed = max(1e-6, 3000 * eps)
        if precision is None:
            if abs(one - other) <= allowed * typical:
                break
            precision = max(
                _rounding(forward, domain, range_, v, image),
                _rounding(adjoint, range_, domain, u, preimage),
            )
        allowed = max(allowed, _DEVIATIONS * min(precision, COARSEST))
        if abs(one - other) > allowed * typical:
            return AdjointTest(False, one, other, norm, precision)
    return AdjointTest(True, one, other, norm, precision)
