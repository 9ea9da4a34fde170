"""The Lanczos factorisations as layers of their own, and eigensolvers that misbehave."""

import tracemalloc

import numpy as np
import pytest

from bench.paper_problems import PRODUCT_ROWS
from lstrs_gpu import IRLM, Eigsh, Status, solve
from lstrs_gpu._backends.host import HostBackend
from lstrs_gpu._backends.libraries import to_host
from lstrs_gpu._backends.matrices.operator import Operator
from lstrs_gpu._backends.placement import backend_of
from lstrs_gpu._backends.vectors.workspace import Workspace
from lstrs_gpu._krylov.lanczos import LanczosBasis
from lstrs_gpu._krylov.thick_restart import ThickRestartLanczos
from lstrs_gpu._operators.bordered import Bordered
from tests.support import problems
from tests.support.judge import assert_promise, dense

SPECTRA = {
    "spread": np.linspace(-1, 1, 120),
    "repeated": np.repeat([-1.0, 0.0, 2.0], 40),
    "clustered": np.append(-1 + 1e-7 * np.arange(4), np.linspace(0, 1, 116)),
    "identity": np.ones(120),
    "zero": np.zeros(120),
    "tiny": np.array([3.0, -1.0]),
}


@pytest.mark.parametrize("name", SPECTRA)
def test_thick_restart_keeps_its_relation_and_finds_the_lowest(name, library):
    A = problems.matrix_of(problems.Reflected(SPECTRA[name], np.random.default_rng(0)))
    matrix = library.put(A)
    space = backend_of(matrix, np.float64, len(A))
    lanczos = ThickRestartLanczos(space.adopt(matrix).__matmul__, space, 16, seed=0)
    lanczos.begin(space.random_direction(0))
    for _ in range(25):
        if 0 < lanczos.steps < len(A):
            lanczos.restart(6)
        while lanczos.steps < lanczos.size:
            lanczos.expand(5)
        rows, k = to_host(lanczos.rows)[: len(A)], lanczos.steps
        assert np.allclose(rows @ rows.T, np.eye(len(rows)), rtol=0, atol=1e-13)
        relation = rows.T @ lanczos.projected[: len(rows), :k]
        assert np.allclose(A @ rows[:k].T, relation, rtol=0, atol=1e-12)
    lowest = np.linalg.eigvalsh(lanczos.matrix)[:2]
    assert np.allclose(lowest, np.sort(SPECTRA[name])[:2], rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", SPECTRA)
def test_the_growing_basis_is_orthonormal_and_stops_at_a_breakdown(name):
    A, space = np.diag(SPECTRA[name]), HostBackend(np.float64, SPECTRA[name].size)
    operator = Operator(space, A.__matmul__)
    basis = LanczosBasis(operator, lambda: space.random_direction(0), Workspace(space, None), 0.0)
    while not basis.exhausted:
        basis.extend(7, 1000)
    V = np.array([basis.combine(column) for column in np.eye(basis.steps)]).T
    T = np.diag(basis.alphas) + np.diag(basis.betas[:-1], 1) + np.diag(basis.betas[:-1], -1)
    assert np.allclose(V.T @ V, np.eye(basis.steps), rtol=0, atol=1e-13)
    assert np.allclose(A @ V, V @ T, rtol=0, atol=1e-13)


def test_the_bordered_operator(library):
    rng = np.random.default_rng(0)
    A, g, y = np.diag(rng.random(5)), rng.random(5), rng.random(6)
    matrix = library.put(A)
    operator = Operator(backend_of(matrix, np.float64, 5), lambda v: matrix @ v)
    bordered = Bordered(operator, library.put(g), 3.0, unit=2.0)
    bordered.alpha = 7.0
    expected = np.block([[np.array([[14.0]]), 3 * g], [3 * g[:, None], A]]) @ y / 2
    assert np.allclose(to_host(bordered.apply(library.put(y))), expected)


@pytest.mark.parametrize("row", PRODUCT_ROWS, ids=lambda row: row.name)
@pytest.mark.parametrize("eigensolver", ["irlm", "eigsh"])
def test_the_guarantee_on_the_papers_problems(row, eigensolver):
    multiply, g, radius, extremes = row.make(1)
    result = solve(multiply, g, radius, rtol=1e-6, eigensolver=eigensolver)
    assert_promise(multiply, g, radius, result, rtol=1e-6, extremes=extremes)


@pytest.mark.parametrize("row", PRODUCT_ROWS, ids=lambda row: row.name)
def test_products_of_restarted_lanczos(row):
    results = [solve(*row.make(seed)[:3], rtol=1e-3, eigensolver="irlm") for seed in range(10)]
    assert all(result.success for result in results)
    assert np.mean([result.matvecs for result in results]) <= 1.5 * row.cost


@pytest.mark.parametrize("seed", range(12))
def test_restarted_lanczos_keeps_a_hidden_eigenvector_in_sight(seed):
    values, g = -(np.linspace(1, 0, 150) ** 0.5), np.random.default_rng(seed).standard_normal(150)
    values[:5], g[:5] = -1.0, 0.0
    result = solve(lambda v: values * v, g, 800.0, eigensolver="irlm", rtol=1e-6)
    assert_promise(np.diag(values), g, 800.0, result, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("boundary", problems.BOUNDARIES)
def test_restarted_lanczos_ends_where_rounding_hides_the_gap(boundary, dtype):
    A = problems.random_stencil((10, 6), boundary)
    lowest = np.linalg.eigh(dense(A))[1][:, 0]
    for seed, radius in enumerate(np.logspace(2.5, 6, 8)):
        g = np.random.default_rng(seed).standard_normal(60)
        g = (g - lowest * (lowest @ g)).astype(dtype)
        assert_promise(A, g, radius, solve(A, g, radius, eigensolver="irlm"))


@pytest.mark.parametrize("size", [6, 24])
@pytest.mark.parametrize("hard", [False, True])
def test_restarted_lanczos_stays_within_its_storage(size, hard):
    rng = np.random.default_rng(0)
    values, g = np.append(-1.2, rng.uniform(-1, 1, 99_999)), rng.standard_normal(100_000)
    g[0] *= not hard
    tracemalloc.start()
    result = solve(lambda v: values * v, g, 2000.0, eigensolver=IRLM(size), rtol=1e-6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_promise(lambda v: values * v, g, 2000.0, result, rtol=1e-6, extremes=(-1.2, 1))
    assert peak <= (size + 16) * g.nbytes


def exact(operator, start, tolerance, pairs=slice(0, 2)):
    values, vectors = np.linalg.eigh(operator @ np.eye(operator.shape[0]))
    return values[pairs], vectors[:, pairs]


def blind_to_the_hard_case(operator, start, tolerance):
    values, vectors = exact(operator, start, tolerance, slice(None))
    seen = np.abs(vectors[0]) > 1e-9
    return values[seen], vectors[:, seen]


def raising(*_):
    raise RuntimeError("no convergence")


FAULTY = {
    "raises": raising,
    "returns nothing": lambda *_: None,
    "NaN": lambda operator, *_: ([np.nan] * 2, np.full((operator.shape[0], 2), np.nan)),
    "one vector": lambda *args: exact(*args, slice(0, 1)),
    "parallel": lambda *args: exact(*args, [0, 0]),
    "random": lambda operator, *_: (
        [0, 1],
        np.random.default_rng(0).random((operator.shape[0], 2)),
    ),
    "skips the lowest": lambda *args: exact(*args, slice(1, 3)),
    "takes the highest": lambda *args: exact(*args, slice(-2, None)),
    "blind": blind_to_the_hard_case,
}


@pytest.mark.parametrize("fault", FAULTY)
@pytest.mark.parametrize("hard", [False, True])
def test_a_faulty_eigensolver_gives_no_false_success(fault, hard):
    A, g, radius, _ = problems.laplacian_problem((5, 6), hard)
    result = solve(A.matvec, g, radius, eigensolver=FAULTY[fault])
    assert np.linalg.norm(result.x) <= radius * (1 + 1e-14)
    if fault == "blind" and not hard:
        assert_promise(A, g, radius, result)
    else:
        assert not result.success
        assert result.status in (Status.EIGENSOLVER_FAILED, Status.MAX_ITERATIONS, Status.STALLED)


def test_a_users_function_and_configured_solvers_work():
    A, g, radius, _ = problems.laplacian_problem((7, 8), hard=True)
    for eigensolver in (exact, IRLM(9, shifts=6), Eigsh(12)):
        assert_promise(A, g, radius, solve(dense(A), g, radius, eigensolver=eigensolver))


def test_an_error_in_a_is_not_blamed_on_the_eigensolver():
    calls = iter(range(10))
    with pytest.raises(ZeroDivisionError):
        solve(
            lambda v: v * np.arange(99) + 0 / (5 - next(calls)),
            np.ones(99),
            1.0,
            eigensolver="eigsh",
        )


def test_sizes_that_cannot_fit_are_refused():
    with pytest.raises(ValueError, match="'dense' needs"):
        solve(lambda v: v, np.ones(10**6), 1.0, eigensolver="dense")
    with pytest.raises(ValueError, match="memory must be at least"):
        solve(lambda v: v, np.ones(1000), 1.0, eigensolver=IRLM(30), memory=20 * 8000)
    with pytest.raises(ValueError, match="shifts"):
        IRLM(6, shifts=5)
