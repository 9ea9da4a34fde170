import numpy as np
import pytest

from lstrs_gpu._backends.host import HostBackend
from lstrs_gpu._backends.krylov.recurrence import PlainRecurrence
from lstrs_gpu._backends.krylov.short_recurrence import ShortRecurrence
from lstrs_gpu._backends.matrices.operator import Operator


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("size", [1.0, 1e-18, 1e18])
def test_short_steps_are_the_plain_ones_to_the_bit(precision, size):
    rng, n = np.random.default_rng(0), 300
    diagonal, start = (size * rng.normal(size=n)).astype(precision), np.full(n, n**-0.5, precision)
    operator, weights = Operator(HostBackend(precision, n), diagonal.__mul__), rng.normal(size=40)
    short, plain = ShortRecurrence(operator, start.copy), PlainRecurrence(operator, start.copy)
    for recurrence in (short, plain):
        recurrence.advance(15, keep=True)
        recurrence.advance(25, keep=False)
    assert len(short.alphas) == 40
    assert (short.alphas, short.betas) == (plain.alphas, plain.betas)
    assert np.array_equal(short.combine(weights), plain.combine(weights))
