"""A whole new backend, as docs/architecture.md describes it: inner products summed exactly."""

import math

import numpy as np
import pytest

from lstrs_gpu import least_squares, solve
from lstrs_gpu._backends import placement
from lstrs_gpu._backends.backend import Backend
from tests.support import problems
from tests.support.judge import assert_promise


class ExactSums(Backend):
    calls = 0

    def local_dot(self, a, b):
        ExactSums.calls += 1
        return np.float64(math.fsum(a * b))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    def make(model, precision, n, ranks, structured):
        return ExactSums(np, "cpu", precision, n, ranks)

    monkeypatch.setitem(placement.MAKERS, "numpy", make)
    ExactSums.calls = 0
    yield
    assert ExactSums.calls


@pytest.mark.parametrize("eigensolver", ["lanczos", "irlm", "eigsh"])
@pytest.mark.parametrize("hard", [False, True])
def test_whole_solves(eigensolver, hard):
    A, g, radius, _ = problems.laplacian_problem((11, 12), hard)
    for form in (A, A.tocsr(), A.tocsr().toarray(), A.tocsr().__matmul__):
        assert_promise(A, g, radius, solve(form, g, radius, eigensolver=eigensolver))


def test_sparse_least_squares_with_a_sparse_scaling():
    K, b = problems.ragged_matrix(60)[:, :40], np.ones(60)
    C = problems.laplacian_problem((40,))[0].tocsr() ** 2
    result = least_squares(K, b, 0.5, scaling=C)
    gradient = K.T @ (K @ result.x - b) + result.multiplier * (C.T @ (C @ result.x))
    assert np.linalg.norm(C @ result.x) == pytest.approx(0.5)
    assert np.linalg.norm(gradient) < 1e-6
