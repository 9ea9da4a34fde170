"""Comparing a fused operator with the plain array-API backend."""

import numpy as np

from lstrs_gpu._backends.libraries import to_host
from lstrs_gpu._backends.matrices.operator import Operator
from lstrs_gpu._backends.vectors.space import Space

STEPS = 7


def assert_matches_reference(operator, matrix):
    """The product, a batch of Lanczos steps, and their combination, stored and replayed."""
    space, rng = operator.space, np.random.default_rng(0)
    start = rng.standard_normal(space.n)
    start /= np.linalg.norm(start)
    tolerance = 500 * space.eps
    size = abs(matrix).sum(axis=1).max()
    product = to_host(operator.apply(space.adopt(start)))
    assert np.linalg.norm(product - matrix @ start) <= tolerance * size

    steps = min(STEPS, space.n // 3 + 1)
    plain = Operator(Space(np, "cpu", np.float64, space.n), matrix.__matmul__)
    expected, weights = plain.recurrence(start.copy), rng.standard_normal(steps)
    expected.advance(steps, keep=True)
    combinations = []
    for kept in (steps, steps // 2, 0):
        fused = operator.recurrence(lambda: space.copy(space.adopt(start)))
        for count, keep in ((kept, True), (steps - kept, False)):
            if count:
                fused.advance(count, keep)
        assert np.allclose(fused.alphas, expected.alphas, rtol=0, atol=tolerance * size)
        assert np.allclose(fused.betas, expected.betas, rtol=0, atol=tolerance * size)
        combinations += [to_host(fused.combine(weights)) for _ in range(2)]
    assert np.linalg.norm(combinations[0] - expected.combine(weights)) <= 20 * tolerance
    assert all(np.array_equal(other, combinations[0]) for other in combinations)
