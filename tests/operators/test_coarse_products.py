"""Operators that keep fewer bits than their type has."""

from types import SimpleNamespace

import numpy as np
import pytest

from lstrs_gpu._backends.host import HostBackend
from lstrs_gpu._operators import adapters, rectangular
from lstrs_gpu._operators.precision import is_coarse, product_precision


def rounded(v, bits):
    fraction, exponent = np.frexp(v)
    return np.ldexp(np.round(fraction * 2**bits) / 2**bits, exponent).astype(np.float32)


def coarse(matrix, bits):
    return lambda v: rounded(matrix @ rounded(v, bits), bits)


def normal_operator(K, adjoint, bits):
    given = SimpleNamespace(shape=K.shape, matvec=coarse(K, bits), rmatvec=coarse(adjoint, bits))
    pair = rectangular.bind(given, K.shape[:1], HostBackend(np.float32, len(K)), 0.0)
    return rectangular.NormalOperator(pair)


@pytest.mark.parametrize("bits", [8, 11, 24], ids=["bfloat16", "tf32", "float32"])
@pytest.mark.parametrize("shape", [(2, 3), (9, 7), (90, 60)], ids=str)
def test_the_adjoint_test_tells_rounding_from_a_mistake(shape, bits):
    for seed in range(25):
        K = np.random.default_rng(seed).standard_normal(shape)
        operator = normal_operator(K, K.T, bits)
        operator.require_true_adjoint(seed)
        assert operator.products == 2 or bits < 24
        # Of only three rows, two may be as alike as bfloat16's rounding allows.
        for wrong in [-K.T, 2 * K.T] + [K.T[::-1]] * (K.size > 6 or bits > 8):
            with pytest.raises(ValueError, match="adjoint"):
                normal_operator(K, wrong, bits).require_true_adjoint(seed)


def test_a_function_that_is_not_linear_is_not_excused():
    affine = SimpleNamespace(shape=(50, 50), matvec=lambda v: v + 1, rmatvec=lambda u: u)
    pair = rectangular.bind(affine, (50,), HostBackend(np.float32, 50), 0.0)
    with pytest.raises(ValueError, match="adjoint"):
        rectangular.NormalOperator(pair).require_true_adjoint(0)


@pytest.mark.parametrize("bits", [8, 11, 24])
def test_the_precision_is_measured_once(bits):
    K, space = np.random.default_rng(0).standard_normal((60, 60)), HostBackend(np.float32, 60)
    for operator in adapters.bind(coarse(K + K.T, bits), space, 0.0), normal_operator(K, K.T, bits):
        precision = product_precision(operator, 0)
        assert 2.0**-bits / 4 < precision < 4 * 2.0**-bits
        assert is_coarse(precision, space) == (bits < 24)
        assert product_precision(operator, 0) == precision
        assert operator.products == 2 * operator.check_cost
