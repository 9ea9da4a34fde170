"""The options of ``solve``, and how it ends when it cannot succeed."""

import dataclasses
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

from bench.peers import cg_told
from lstrs_gpu import Status, Stencil, solve
from tests.support import problems
from tests.support.judge import assert_promise, dense, spectral_solution

EIGENSOLVERS = ["lanczos", "irlm", "eigsh", "dense"]


def assert_honest_failure(A, g, radius, result, status):
    assert (result.success, result.status, result.certificate) == (False, status, "none")
    assert np.linalg.norm(result.x) <= radius * (1 + 1e-14)
    objective = result.x @ (A @ result.x) / 2 + g @ result.x
    assert objective <= 0
    assert result.objective == pytest.approx(objective)


@pytest.mark.parametrize("eigensolver", EIGENSOLVERS)
@pytest.mark.parametrize("vectors", [None, 10])
def test_max_matvecs_is_never_exceeded(eigensolver, vectors):
    A, g, radius, extremes = problems.laplacian_problem((24, 25), hard=True)
    matrix, calls = A.tocsr(), []
    memory = vectors and eigensolver == "lanczos" and vectors * g.nbytes
    for limit in (1, 2, 3, 10, 50, 130, 200, 280, 400, 500):
        calls.clear()
        options = {"max_matvecs": limit, "eigensolver": eigensolver, "memory": memory or None}
        result = solve(lambda v: calls.append(1) or matrix @ v, g, radius, **options)
        assert result.matvecs == len(calls) <= limit
        if result.success:
            assert_promise(A, g, radius, result, extremes=extremes)
        else:
            assert_honest_failure(A, g, radius, result, Status.MAX_MATVECS)
            assert result.objective < 0 or limit < 10 or eigensolver != "lanczos"


@pytest.mark.parametrize("eigensolver", EIGENSOLVERS)
def test_a_callback_sees_the_history_and_can_stop(eigensolver):
    A, g, radius, _ = problems.laplacian_problem((20, 20), hard=True)
    seen = []
    whole = solve(A, g, radius, eigensolver=eigensolver, callback=seen.append)
    assert tuple(seen) == whole.history
    for last in {0, len(seen) // 2, len(seen) - 1}:
        left = iter(range(last))
        result = solve(A, g, radius, eigensolver=eigensolver, callback=lambda _, i=left: next(i))
        assert_honest_failure(A, g, radius, result, Status.STOPPED)
        assert result.objective < 0


@pytest.mark.parametrize("eigensolver", EIGENSOLVERS)
@pytest.mark.parametrize("limit", [1, 6])
def test_an_unconverged_point_stays_on_the_sphere(eigensolver, limit):
    for g in (np.ones(50), np.zeros(50)):
        options = {"equality": True, "max_matvecs": limit, "eigensolver": eigensolver}
        result = solve(Stencil.laplacian(50), g, 1e4, **options)
        assert (result.success, np.linalg.norm(result.x)) == (False, pytest.approx(1e4))


def test_a_lower_bound_spares_the_probe_and_a_wrong_one_is_caught():
    A, g, radius, extremes = problems.laplacian_problem((30, 30))
    probed, bounded = solve(A.matvec, g, radius), solve(A.matvec, g, radius, lower_bound=-5.0)
    assert (probed.certificate, bounded.certificate) == ("probe", "bound")
    assert bounded.matvecs < probed.matvecs
    assert_promise(A, g, radius, bounded, extremes=extremes)
    with pytest.raises(ValueError, match=r"lower_bound=0\.0 is wrong"):
        solve(A.matvec, g, radius, lower_bound=0.0)


@pytest.mark.parametrize("side", [10, 32, 100])
@pytest.mark.parametrize("factor", [1e-3, 0.1, 1.0])
def test_products_stay_near_those_of_cg(side, factor):
    A, g, radius, _ = problems.laplacian_problem((side, side))
    for form in (A, A.matvec):
        result = solve(form, g, factor * radius, certify=False)
        assert result.matvecs <= 1.15 * cg_told(A.tocsr(), g, result.multiplier)()[1] + 3


@pytest.mark.parametrize("n", [900, 6000])
@pytest.mark.parametrize("distinct", [40, 75, 130])
def test_a_sudden_convergence_is_not_overshot(n, distinct):
    """With few distinct eigenvalues the residual stands still, and then drops at once."""
    A = scipy.sparse.diags_array(np.resize(np.linspace(1e-4, 1, distinct), n)).tocsr()
    g = np.random.default_rng(0).standard_normal(n)
    result = solve(A, g, 1e3 * np.linalg.norm(g), certify=False)
    assert result.matvecs <= 1.15 * cg_told(A, g, result.multiplier)()[1] + 3


@pytest.mark.parametrize("form", ["stencil", "csr", "shuffled", "thin"])
@pytest.mark.parametrize("hard", [False, True])
def test_ten_vectors_of_memory_are_enough(form, hard):
    grid = (150, 150, 3) if form == "thin" else (250, 260)
    A, g, radius, extremes = problems.laplacian_problem(grid, hard)
    if form in ("csr", "shuffled"):
        A = A.tocsr()
    if form == "shuffled":
        order = (
            np.random.default_rng(0).permuted(np.arange(g.size).reshape(-1, 100), axis=1).ravel()
        )
        A, g = A[order][:, order].sorted_indices(), g[order]
    solve(A, g, radius, memory=10 * g.nbytes, max_matvecs=20)
    tracemalloc.start()
    result = solve(A, g, radius, memory=10 * g.nbytes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_promise(A, g, radius, result, extremes=extremes)
    assert peak <= 10 * g.nbytes


@pytest.mark.parametrize("side", [30, 80])
def test_the_second_pass_gives_the_same_bits_as_a_stored_basis(side):
    A, g, radius, _ = problems.laplacian_problem((side, side), hard=True)
    for form in (A, A.tocsr(), A.matvec):
        stored = solve(form, g, radius, memory=1e9, preconditioner=None)
        replayed = solve(form, g, radius, memory=12 * g.nbytes, preconditioner=None)
        partly = solve(form, g, radius, memory=40 * g.nbytes, preconditioner=None)
        assert np.array_equal(stored.x, replayed.x)
        assert stored.matvecs < partly.matvecs < replayed.matvecs
        assert np.array_equal(stored.x, partly.x)


@pytest.mark.parametrize("eigensolver", EIGENSOLVERS)
@pytest.mark.parametrize("size", [1.0, 1e-3])
@pytest.mark.parametrize("options", [{}, {"certify": False}, {"lower_bound": -50.0}])
def test_an_unsymmetric_operator_never_succeeds(eigensolver, size, options):
    rng = np.random.default_rng(0)
    matrix = np.diag(rng.uniform(1, 2, 200)) + size * rng.standard_normal((200, 200)) / 14
    for radius in (1e-9, 1.0, 1e3):
        result = solve(matrix.__matmul__, np.ones(200), radius, eigensolver=eigensolver, **options)
        assert (result.success, result.status) == (False, Status.NOT_SYMMETRIC)


@pytest.mark.parametrize("eigensolver", EIGENSOLVERS)
@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_an_operator_that_returns_nan_never_succeeds(eigensolver, poison):
    A, g, radius, _ = problems.laplacian_problem((9, 9))
    clean = solve(A.matvec, g, radius, eigensolver=eigensolver).matvecs
    for when in (0, 1, 5, clean // 2, clean - 1):
        calls = iter(range(10**6))

        def multiply(v, when=when, calls=calls):
            return A @ v if next(calls) < when else np.full_like(v, poison)

        result = solve(multiply, g, radius, eigensolver=eigensolver)
        assert (result.success, result.status) == (False, Status.NOT_FINITE)
        assert np.linalg.norm(result.x) <= radius * (1 + 1e-14)


def test_noisy_products_fail_at_a_tight_rtol_and_pass_at_a_loose_one():
    A, g, radius, extremes = problems.laplacian_problem((30, 30))

    def noisy(v):
        return (A @ v).astype(np.float32)

    assert not solve(noisy, g, radius, rtol=1e-12).success
    assert_promise(A, g, radius, solve(noisy, g, radius, rtol=1e-4), rtol=1e-4, extremes=extremes)


def test_the_result_is_frozen_prints_and_pickles():
    result = solve([[2, 0], [0, 1]], [1, 1], 5)
    assert result.x.dtype == np.float64
    assert np.allclose(result.x, [-0.5, -1])
    assert "status: interior" in str(result)
    assert pickle.loads(pickle.dumps(result)).status is Status.INTERIOR
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.success = False


class Triangular:
    def __init__(self, matrix):
        self.matrix = matrix

    def solve(self, v):
        return np.linalg.solve(self.matrix, v)

    def solve_transpose(self, v):
        return np.linalg.solve(self.matrix.T, v)


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("form", ["vector", "dense", "sparse", "factors", "object"])
@pytest.mark.parametrize("equality", [False, True])
def test_scaling_against_a_dense_reference(form, hard, equality):
    rng = np.random.default_rng(3)
    inner, g, radius, _ = problems.laplacian_problem((7, 8), hard)
    C = np.diag(rng.uniform(1, 30, 56)) + (form != "vector") * np.eye(56, k=1)
    sparse = scipy.sparse.csc_array(C)
    given = {
        "vector": np.diag(C),
        "dense": C,
        "sparse": sparse,
        "factors": scipy.sparse.linalg.splu(sparse),
        "object": Triangular(C),
    }[form]
    result = solve(C.T @ dense(inner) @ C, C.T @ g, radius, scaling=given, equality=equality)
    assert_promise(inner, g, radius, dataclasses.replace(result, x=C @ result.x))
    assert result.objective == pytest.approx(spectral_solution(inner, g, radius)[0], rel=1e-8)


def test_scaling_on_every_library(library):
    A, g, radius, _ = problems.laplacian_problem((6, 5))
    diagonal = np.linspace(1, 3, 30)
    expected = spectral_solution(dense(A) / np.outer(diagonal, diagonal), g / diagonal, radius)[0]
    for C in (diagonal, np.diag(diagonal)):
        result = solve(A, library.put(g), radius, scaling=library.put(C))
        assert result.objective == pytest.approx(expected, rel=1e-8)


NEUMANN = Stencil.laplacian((5, 6), boundary="neumann").tocsr() * 0.1


@pytest.mark.parametrize(
    "C", [np.arange(30.0), np.ones((30, 30)), NEUMANN, NEUMANN.toarray(), NEUMANN * 0]
)
def test_a_singular_scaling_is_refused(C):
    with pytest.raises(ValueError, match="scaling is singular"):
        solve(np.eye(30), np.ones(30), 1.0, scaling=C)


@pytest.mark.parametrize("equality", [False, True])
@pytest.mark.parametrize("shift", [1e-2, 1.0, 30.0, 1e3, 1e6])
def test_a_long_first_batch_ends_with_an_easy_problem(shift, equality):
    A, g = Stencil.laplacian((12, 12), diagonal=-3.0), np.random.default_rng(0).standard_normal(144)
    radius = np.linalg.norm(np.linalg.solve(A.tocsr().toarray() + (3 + shift) * np.eye(144), g))
    result = solve(A, g, radius, equality=equality, certify=False)
    assert result.multiplier == pytest.approx(3 + shift, rel=1e-6)
    assert result.matvecs <= 1.15 * cg_told(A.tocsr(), g, 3 + shift)()[1] + 3
