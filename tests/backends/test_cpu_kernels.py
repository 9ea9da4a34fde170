"""The Numba kernels against the reference backend."""

import dataclasses

import numba
import numpy as np
import pytest
import scipy.sparse

from bench.peers import cg_told
from lstrs_gpu import Stencil, solve
from lstrs_gpu._backends.cpu import structure, team
from lstrs_gpu._backends.cpu.backend import CpuBackend
from lstrs_gpu._backends.cpu.bands import Bands
from lstrs_gpu._backends.cpu.rows import Rows, Slices
from lstrs_gpu._backends.host import HostBackend
from lstrs_gpu._backends.krylov.watch import Watch
from lstrs_gpu._backends.matrices import csr
from lstrs_gpu._operators.adapters import bind
from lstrs_gpu._operators.scaling import bind_scaled, make_scaling
from tests.support import problems
from tests.support.reference import assert_matches_reference

precisions = pytest.mark.parametrize("precision", [np.float64, np.float32])


def fused(A, precision=np.float64):
    return bind(A, CpuBackend(precision, A.shape[0]), np.inf)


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


def scaled(A, diagonal):
    space = CpuBackend(np.float64, A.shape[0])
    return bind_scaled(A, make_scaling(diagonal, space, diagonal.shape), space, np.inf)


@pytest.mark.parametrize("kind", ["plain", "periodic", "diagonal", "strays", "stencil"])
def test_a_diagonal_scaling_leaves_constant_bands_constant(kind):
    A = Stencil.laplacian((251, 253), boundary="neumann") if kind == "stencil" else banded(kind)
    rng, n = np.random.default_rng(0), A.shape[0]
    diagonal = rng.uniform(0.2, 5, n) * rng.choice([-1e-6, 1e-6], n)
    operator, D = scaled(A, diagonal), scipy.sparse.diags_array(1 / diagonal)
    assert operator.sweeper.form.varying is None
    assert_matches_reference(operator, D @ A.tocsr() @ D)


def test_a_scaling_that_jumps_at_the_grids_edge_keeps_small_rows_accurate():
    A, diagonal = banded("plain"), np.tile(np.geomspace(1, 1e12, 253), 251)
    D, v = scipy.sparse.diags_array(1 / diagonal), np.random.default_rng(0).random(A.shape[0])
    error = scaled(A, diagonal).apply(v) - D @ A @ D @ v
    assert (abs(error) <= 1e-14 * abs(D @ A @ D).sum(axis=1)).all()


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


@precisions
@pytest.mark.parametrize(("kind", "layout"), [("varying", Bands), ("shuffled", Slices)])
def test_a_long_run_changes_layout_and_replays_to_the_same_bits(kind, layout, precision):
    A, rng = banded(kind, side=90), np.random.default_rng(0)
    start, weights = rng.standard_normal(A.shape[0]), rng.standard_normal(61)
    start /= np.linalg.norm(start)
    weights[-1], combinations = 0.0, []
    for kept_batches in range(4):
        operator = fused(A, precision)
        recurrence = operator.recurrence(lambda: start.astype(precision))
        for batch, count in enumerate((7, 12, 42)):
            assert isinstance(operator.sweeper.form, Rows)
            recurrence.advance(count, keep=batch < kept_batches)
        assert isinstance(operator.sweeper.form, layout)
        combinations.append(recurrence.combine(weights))
    # The Lanczos relation A V y = V T y holds however much orthogonality has been lost.
    off = recurrence.betas[:-1]
    T = scipy.sparse.diags_array([off, recurrence.alphas, off], offsets=[-1, 0, 1])
    error = np.linalg.norm(A @ combinations[0] - recurrence.combine(T @ weights))
    assert error <= 50 * np.finfo(precision).eps * abs(A).sum(axis=1).max()
    assert all(np.array_equal(other, combinations[0]) for other in combinations)


@pytest.mark.parametrize("kind", ["plain", "shuffled", "function"])
def test_a_watch_ends_the_batch_where_cg_converges(kind):
    A = banded("plain" if kind == "function" else kind)
    start = np.random.default_rng(0).standard_normal(A.shape[0])
    start /= np.linalg.norm(start)
    plain = bind(A.__matmul__, HostBackend(np.float64, A.shape[0]), np.inf)
    operator = plain if kind == "function" else fused(A)
    converging, indefinite = (operator.recurrence(start.copy) for _ in range(2))
    converging.advance(200, True, Watch(shift=0.5, carry=0.0, excess=1e6, patience=0))
    indefinite.advance(200, True, Watch(shift=-4.0, carry=0.0, excess=1e6, patience=9))
    assert len(converging.alphas) == cg_told(A, start, 0.5, rtol=1e-6)()[1]
    assert len(indefinite.alphas) == 9


def test_the_statistics_see_entries_that_only_trade_places_or_signs():
    A = banded("plain", side=70)
    for change in ([(0, 1, 2.0), (3, 2, 2.0)], [(0, 1, 1.0), (2, 3, 1.0)], [(5, 6, -1 - 1e-15)]):
        matrix = A.copy()
        for row, column, value in change:
            matrix[row, column] = value
        found = structure.csr_statistics(CpuBackend(np.float64, A.shape[0]), matrix)
        assert found.asymmetry == abs(matrix - matrix.T).max() > 0


@precisions
def test_the_statistics_see_any_one_bit_that_differs_from_its_mirror(precision):
    A, rng = banded("plain", side=20).astype(precision), np.random.default_rng(0)
    # No single bit turns these values into an infinity or a NaN.
    A.data *= 0.3 / 1024
    off_diagonal = np.flatnonzero(A.indices != A.tocoo().row)
    for bit in np.repeat(range(8 * A.data.itemsize), 10).tolist():
        matrix = A.copy()
        matrix.data.view(f"u{A.data.itemsize}")[rng.choice(off_diagonal)] ^= 1 << bit
        assert structure.csr_statistics(CpuBackend(precision, A.shape[0]), matrix).asymmetry > 0


def test_the_statistics_match_scipy():
    A = problems.ragged_matrix(60001)
    for matrix in (A, scipy.sparse.tril(A).tocsr(), scipy.sparse.triu(A).tocsr()):
        found = structure.csr_statistics(CpuBackend(np.float64, 60001), matrix)
        assert dataclasses.astuple(found) == pytest.approx(
            dataclasses.astuple(csr.statistics(matrix))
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
