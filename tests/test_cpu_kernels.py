"""The Numba kernels against the reference backend."""

import dataclasses

import numba
import numpy as np
import pytest
import scipy.sparse

from lstrs_gpu import Stencil, solve
from lstrs_gpu._backends.cpu import structure, team
from lstrs_gpu._backends.cpu.bands import Bands
from lstrs_gpu._backends.cpu.rows import Rows, Slices
from lstrs_gpu._backends.cpu.space import FusedSpace
from lstrs_gpu._operators.adapters import bind
from lstrs_gpu._operators.sparse import survey_small
from tests.support import problems
from tests.support.reference import assert_matches_reference

precisions = pytest.mark.parametrize("precision", [np.float64, np.float32])


def fused(A, precision=np.float64):
    return bind(A, FusedSpace(precision, A.shape[0]), np.inf)


def banded(kind, side=251):
    rng, matrix = np.random.default_rng(0), Stencil.laplacian((side, side + 2)).tocsr()
    n = matrix.shape[0]
    if kind in ("periodic", "neumann"):
        return Stencil.laplacian((side, side + 2), boundary=kind).tocsr()
    if kind == "varying":
        scale = scipy.sparse.diags_array(rng.uniform(1, 2, n))
        matrix = scale @ matrix @ scale
    if kind == "diagonal":
        matrix = matrix + scipy.sparse.diags_array(rng.standard_normal(n))
    if kind == "strays":
        places = rng.integers(n, size=(2, 300))
        matrix = matrix + scipy.sparse.csr_array((np.ones(300), tuple(places)), (n, n))
    if kind == "shuffled":
        order = rng.permuted(np.arange(n).reshape(side, -1), axis=1).ravel()
        matrix = (matrix + scipy.sparse.diags_array(rng.random(n)))[order][:, order]
    return ((matrix + matrix.T) / 2).tocsr().sorted_indices()


@precisions
@pytest.mark.parametrize("boundary", problems.BOUNDARIES)
@pytest.mark.parametrize("grid", [(33,), (70001,), (2, 3001), (131, 257), (41, 43, 47)], ids=str)
def test_stencils(grid, boundary, precision):
    for A in (problems.random_stencil(grid, boundary), Stencil.laplacian(grid, boundary=boundary)):
        assert_matches_reference(fused(A, precision), A.tocsr())


@precisions
@pytest.mark.parametrize("kind", ["plain", "periodic", "neumann", "varying", "diagonal", "strays"])
def test_banded_matrices_are_spotted(kind, precision):
    operator = fused(banded(kind), precision)
    assert isinstance(operator.sweeper.form, Bands)
    assert_matches_reference(operator, banded(kind))


@precisions
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("wide", [False, True])
def test_matrices_without_bands_are_sliced(precision, weighted, wide):
    A = banded("shuffled")
    if weighted:
        scale = scipy.sparse.diags_array(np.random.default_rng(0).uniform(1, 2, A.shape[0]))
        A = (scale @ A @ scale).tocsr()
    if wide:
        order = np.random.default_rng(0).permutation(A.shape[0])
        A = A[order][:, order]
    operator = fused(A, precision)
    assert isinstance(operator.sweeper.form, Slices)
    assert_matches_reference(operator, A)


@precisions
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("n", [40, 513, 60001])
def test_ragged_matrices(n, index, precision):
    A = problems.ragged_matrix(n)
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    operator = fused(A, precision)
    assert isinstance(operator.sweeper.form, Rows)
    assert_matches_reference(operator, A)


def test_the_survey_matches_scipy():
    A = problems.ragged_matrix(60001)
    for matrix in (A, scipy.sparse.tril(A).tocsr(), scipy.sparse.triu(A).tocsr()):
        found = structure.survey_csr(FusedSpace(np.float64, 60001), matrix)
        assert dataclasses.astuple(found) == pytest.approx(
            dataclasses.astuple(survey_small(matrix))
        )


@pytest.mark.parametrize("kind", ["plain", "periodic", "varying", "shuffled"])
def test_the_same_bits_at_any_thread_count(kind, monkeypatch):
    A = banded(kind, side=420)
    g, answers = np.random.default_rng(0).standard_normal(A.shape[0]), []
    for threads, memory in [(1, 1e9), (2, 1e9), (1, 20 * g.nbytes), (2, None), (5, 20 * g.nbytes)]:
        monkeypatch.setattr(team, "allowed_threads", lambda threads=threads: threads)
        result = solve(A, g, 300.0, memory=memory)
        assert result.success
        answers.append(result.x)
    assert np.array_equal(answers[0], answers[1])
    assert np.array_equal(answers[0], answers[3])
    assert np.array_equal(answers[2], answers[4])


def test_numbas_thread_setting_is_followed_and_left_alone():
    before = numba.get_num_threads()
    try:
        numba.set_num_threads(1)
        assert team.allowed_threads() == 1
        assert solve(banded("plain"), np.ones(251 * 253), 1.0).success
        assert numba.get_num_threads() == 1
    finally:
        numba.set_num_threads(before)
