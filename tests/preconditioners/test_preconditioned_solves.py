import tracemalloc

import numpy as np
import pyamg
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, splu

from bench.inverse_problems import svd_solution
from bench.stiff_problems import diffusion, phase_field
from lstrs_gpu import Preconditioner, Stencil, Subproblem, least_squares, minimize, solve
from lstrs_gpu._backends.elimination import column_counts
from lstrs_gpu._backends.libraries import to_host
from lstrs_gpu._preconditioners import cholesky
from tests.support import problems
from tests.support.judge import assert_promise, dense, spectral_solution

BUILT_IN = ["jacobi", "cholesky", "multigrid"]
A, G, RADIUS, ENDS = problems.laplacian_problem((24, 25), hard=True)
MATRIX, EYE = A.tocsr(), scipy.sparse.eye_array(600)


def factors(matrix):
    return splu(scipy.sparse.csc_array(matrix))


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("form", ["stencil", "sparse", "dense"])
@pytest.mark.parametrize("case", ["easy", "hard", "zero", "sphere"])
def test_built_ins_keep_the_guarantee(name, form, case):
    given = {"stencil": A, "sparse": MATRIX, "dense": dense(A)}[form]
    g, radius = G * (case != "zero"), 3.0 if case == "easy" else RADIUS
    result = solve(given, g, radius, preconditioner=name, equality=case == "sphere")
    assert_promise(A, g, radius, result, extremes=ENDS, equality=case == "sphere")
    assert result.preconditioner == name
    assert 0 < result.preconditioner_calls <= result.matvecs < (2000 if name == "jacobi" else 100)


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_library(library, name, dtype):
    A, g, radius, _ = diffusion((19, 18), jump=3.0)
    g = g.astype(dtype)
    for form in (A, A.tocsr()):
        assert_promise(A, g, radius, solve(form, library.put(g), radius, preconditioner=name))


@pytest.mark.parametrize("g", [G, 0 * G], ids=["hard", "zero"])
def test_a_good_definite_one_takes_under_100_products(g):
    good = Preconditioner(factors(MATRIX + (0.01 - ENDS[0]) * EYE).solve, definite=True)
    result = solve(A.matvec, g, RADIUS, preconditioner=good)
    assert_promise(A, g, RADIUS, result, extremes=ENDS)
    assert (result.matvecs < 100, result.certificate) == (True, "probe")


def test_scipys_habits_and_for_shift():
    A, g, radius, _ = diffusion((30, 30))
    shifted, shifts = A.tocsr() + scipy.sparse.eye_array(900), []

    def for_shift(shift):
        shifts.append(shift)
        return factors(A.tocsr() + shift * scipy.sparse.eye_array(900))

    for given in (
        factors(shifted).solve,
        LinearOperator(A.shape, factors(shifted).solve),
        pyamg.ruge_stuben_solver(shifted).aspreconditioner(),
        np.linalg.inv(shifted.toarray()),
        Preconditioner(for_shift=for_shift),
    ):
        result = solve(A.matvec, g, radius, preconditioner=given)
        assert_promise(A, g, radius, result)
        assert result.preconditioner_calls < 50
    assert 1 <= len(shifts) <= 4


HARMFUL = {
    "own indefinite inverse": factors(MATRIX).solve,
    "zero": lambda v: 0 * v,
    "singular": lambda v: v * (np.arange(600) % 2),
    "negative": lambda v: -v,
    "constant": lambda v: np.ones(600),
    "shuffle": lambda v: np.roll(v, 17),
    "huge": lambda v: 1e250 * v,
}


@pytest.mark.parametrize("name", HARMFUL)
def test_a_harmful_one_costs_only_time(name):
    result = solve(A, G, RADIUS, preconditioner=HARMFUL[name])
    assert_promise(A, G, RADIUS, result, extremes=ENDS)


def test_nan_is_named_at_first_and_survived_later():
    with pytest.raises(ValueError, match="preconditioner gave NaN"):
        solve(A, G, RADIUS, preconditioner=lambda v: v * np.nan)
    calls = iter(range(10**6))
    late = Preconditioner(lambda v: v * (1 if next(calls) < 5 else np.nan), definite=True)
    assert_promise(A, G, RADIUS, solve(A, G, RADIUS, preconditioner=late), extremes=ENDS)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"preconditioner": "ilu"}, ValueError, "must be one of"),
        ({"preconditioner": 3}, TypeError, "the preconditioner must be"),
        ({"preconditioner": np.eye(3)}, ValueError, "has shape"),
        ({"preconditioner": "jacobi", "eigensolver": "irlm"}, ValueError, "eigensolver"),
        ({"preconditioner": "multigrid", "A": A.matvec}, TypeError, "needs the entries"),
        ({"preconditioner": "jacobi", "scaling": factors(EYE)}, ValueError, "scaling must be"),
        ({"preconditioner": "cholesky", "memory": 40 * G.nbytes}, ValueError, "memory leaves"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, error, cause):
    with pytest.raises(error, match=cause):
        solve(**{"A": A, "g": G, "radius": 1.0, **options})


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("diagonal", [True, False])
def test_with_a_scaling(name, diagonal):
    C = np.diag(np.linspace(1, 3, 600)) + (not diagonal) * 0.3 * np.eye(600, k=1)
    inverse = np.linalg.inv(C)
    expected = spectral_solution(inverse.T @ dense(A) @ inverse, inverse.T @ G, 50.0)[0]
    scaling = np.diag(C) if diagonal else scipy.sparse.csr_array(C)
    result = solve(A, G, 50.0, scaling=scaling, preconditioner=name)
    assert (result.success, result.objective) == (True, pytest.approx(expected, rel=1e-8))


def test_auto_switches_only_where_it_pays():
    A, g, radius, _ = diffusion((90, 90))
    beam = Stencil(3000, [1, -4, 6, -4, 1]).tocsr()
    assert solve(A, g, radius).matvecs < solve(A, g, radius, preconditioner=None).matvecs / 3
    assert solve(beam, np.ones(3000), 1e9).preconditioner == "cholesky"
    assert solve(*problems.laplacian_problem((90, 90))[:3]).preconditioner is None
    for options in ({"memory": 20 * g.nbytes}, {"eigensolver": "irlm"}):
        arguments = {"A": A, "g": g, "radius": radius, "max_matvecs": 2000, **options}
        assert solve(**arguments).preconditioner is None


@pytest.fixture
def factorisations(monkeypatch):
    made, factor = [], cholesky.Cholesky._factor
    monkeypatch.setattr(cholesky.Cholesky, "_factor", lambda *a: made.append(1) or factor(*a))
    return made


def test_a_subproblem_keeps_the_factor_and_the_space(factorisations):
    A, g, radius, _ = diffusion((30, 30))
    problem = Subproblem(A.tocsr(), g, preconditioner="cholesky")
    first, made = problem.solve(radius), len(factorisations)
    second = problem.solve(0.999 * radius)
    assert_promise(A, g, 0.999 * radius, second)
    assert second.matvecs < first.matvecs
    assert len(factorisations) == made


def test_minimize_reuses_a_factor(factorisations):
    L = Stencil.laplacian((16, 16, 16)).tocsr() * 100
    result = minimize(
        lambda x: x @ L @ x / 2 + np.cosh(x - 1).sum(),
        np.zeros(16**3),
        jac=lambda x: L @ x + np.sinh(x - 1),
        hess=lambda x: L + scipy.sparse.diags_array(np.cosh(x - 1)),
        preconditioner="cholesky",
    )
    assert np.linalg.norm(L @ result.x + np.sinh(result.x - 1)) <= 1e-5
    assert len(factorisations) < result.nit / 2


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("size", [{"radius": 30.0}, {"noise": 9.0}])
def test_least_squares(name, size):
    rng = np.random.default_rng(0)
    K = scipy.sparse.random_array((200, 150), density=0.05, rng=rng) * np.geomspace(1, 1e-2, 150)
    b = rng.standard_normal(200)
    result = least_squares(K, b, preconditioner=name, **size)
    expected = svd_solution(K.toarray(), b, **size)[0]
    assert (result.success, result.preconditioner) == (True, name)
    assert np.linalg.norm(to_host(result.x) - expected) < 1e-4 * np.linalg.norm(expected)


@pytest.mark.parametrize(("name", "vectors"), [("jacobi", 34), ("multigrid", 42)])
def test_the_work_space_of_the_manual(name, vectors):
    A, g, radius, _ = phase_field((300, 310))
    solve(A, g, radius, preconditioner=name, max_matvecs=30)
    for memory, allowed in ((None, vectors), (28 * g.nbytes, 28)):
        tracemalloc.start()
        solve(A, g, radius, preconditioner=name, max_matvecs=60, memory=memory)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak <= allowed * g.nbytes


@pytest.mark.parametrize("seed", range(8))
def test_the_fill_is_counted_exactly(seed):
    matrix = abs(problems.ragged_matrix(150, seed)) + 1e3 * scipy.sparse.eye_array(150)
    order = np.random.default_rng(seed).permutation(150) if seed % 2 else np.arange(150)
    expected = np.count_nonzero(np.linalg.cholesky(matrix[order][:, order].toarray()), axis=0)
    assert np.array_equal(column_counts(matrix, order), expected)
