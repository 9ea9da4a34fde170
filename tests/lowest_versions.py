"""A quick slice through every route, preconditioner, use and reader.

.ci/lowest runs it on the lowest versions that pyproject.toml admits. The rest of the suite covers
the same ground on the newest, so pytest does not collect this file unless it is named.
"""

import gzip
import json
import sys

import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

from bench.inverse_problems import svd_solution
from lstrs_gpu import Stencil, Subproblem, least_squares, load, minimize, solve, solve_classic
from lstrs_gpu._cli.main import main
from lstrs_gpu._krylov.eigensolvers import NAMES as EIGENSOLVERS
from lstrs_gpu._preconditioners.choice import NAMES as PRECONDITIONERS
from tests.support import writers
from tests.support.judge import assert_promise, dense, spectral_solution

SMALL = Stencil.laplacian((14, 15), diagonal=-1.0)
RNG = np.random.default_rng(0)
G, K, B = RNG.standard_normal(210), RNG.standard_normal((60, 40)), RNG.standard_normal(60)
FORMS = {
    "stencil": lambda A: A,
    "csr": lambda A: A.tocsr(),
    "csc_matrix": lambda A: scipy.sparse.csc_matrix(A.tocsr()),
    "dense": dense,
    "operator": lambda A: scipy.sparse.linalg.aslinearoperator(A.tocsr()),
    "function": lambda A: A.tocsr().dot,
}


def laplacian(grid, shift):
    """The Laplacian plus a shift, and its end eigenvalues."""
    reach = sum(2 * np.cos(np.pi / (side + 1)) for side in grid)
    middle = 2 * len(grid) + shift
    return Stencil.laplacian(grid, diagonal=shift), (middle - reach, middle + reach)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("case", ["boundary", "hard", "zero gradient", "interior"])
def test_every_form_and_case(form, case):
    A = Stencil.laplacian((14, 15), diagonal=1.0) if case == "interior" else SMALL
    g = {"hard": G - G[::-1], "zero gradient": 0 * G}.get(case, G)
    radius = 5.0 if case == "boundary" else 500.0
    assert_promise(A, g, radius, solve(FORMS[form](A), g, radius))


@pytest.mark.parametrize("eigensolver", EIGENSOLVERS)
def test_every_eigensolver(eigensolver):
    result = solve(SMALL.tocsr(), G, 5.0, eigensolver=eigensolver, rtol=1e-6)
    assert_promise(SMALL, G, 5.0, result, rtol=1e-6)


@pytest.mark.parametrize("form", ["stencil", "csr"])
@pytest.mark.parametrize("preconditioner", [*PRECONDITIONERS, None])
def test_every_preconditioner_with_the_compiled_kernels(form, preconditioner):
    A, extremes = laplacian((72, 72), -0.01)
    g = np.random.default_rng(1).standard_normal(72 * 72)
    result = solve(FORMS[form](A), g, 3e3, preconditioner=preconditioner)
    assert_promise(A, g, 3e3, result, extremes=extremes)


@pytest.mark.parametrize("grid", [(20_000,), (400, 40)])
@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_the_default_chooses_a_preconditioner_for_a_shuffled_stiff_matrix(grid, index):
    stencil, extremes = laplacian(grid, -2 * (1 - np.cos(np.pi / (grid[-1] + 1))))
    rng = np.random.default_rng(2)
    order, g = rng.permutation(np.prod(grid)), rng.standard_normal(np.prod(grid))
    A = stencil.tocsr()[order][:, order]
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    result = solve(A, g, 1e9)
    assert_promise(A, g, 1e9, result, extremes=extremes)
    assert result.preconditioner


def test_cholesky_without_its_extra(monkeypatch):
    for name in ("cvxopt", "cvxopt.cholmod"):
        monkeypatch.setitem(sys.modules, name, None)
    assert_promise(SMALL, G, 50.0, solve(SMALL.tocsr(), G, 50.0, preconditioner="cholesky"))


def test_options_of_solve():
    single = G.astype(np.float32)
    assert_promise(SMALL, single, 5.0, solve(SMALL.tocsr().astype(np.float32), single, 5.0))
    assert_promise(SMALL, G, 5.0, solve(SMALL, G, 5.0, equality=True), equality=True)
    assert_promise(SMALL, G, 50.0, solve(SMALL, G, 50.0, memory=40 * G.nbytes))
    assert_promise(SMALL, G, 5.0, solve(SMALL, G, 5.0, preconditioner=lambda r: r / 4))
    subproblem = Subproblem(SMALL, G)
    for radius in (5.0, 1.0):
        assert_promise(SMALL, G, radius, subproblem.solve(radius))
    best = spectral_solution(SMALL, G, 5.0)[0]
    assert solve_classic(SMALL, G, 5.0).objective == pytest.approx(best, rel=1e-3)
    assert solve(SMALL, 1j * G, 5.0).objective == pytest.approx(best)
    for C in (np.full(210, 2.0), 2 * scipy.sparse.eye_array(210, format="csr")):
        assert solve(SMALL, G, 10.0, scaling=C).objective == pytest.approx(best)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, "operator"])
@pytest.mark.parametrize("size", [{"radius": 0.3}, {"noise": 0.8 * np.linalg.norm(B)}])
def test_least_squares(form, size):
    given = scipy.sparse.linalg.aslinearoperator(K) if form == "operator" else form(K)
    result = least_squares(given, B, **size)
    assert result.success
    assert np.allclose(result.x, svd_solution(K, B, **size)[0], atol=1e-6)


@pytest.mark.parametrize("preconditioner", PRECONDITIONERS)
def test_preconditioned_least_squares(preconditioner):
    result = least_squares(SMALL.tocsr(), G, 5.0, preconditioner=preconditioner)
    assert result.success
    assert np.allclose(result.x, svd_solution(dense(SMALL), G, radius=5.0)[0], atol=1e-6)


@pytest.mark.parametrize("preconditioner", [*PRECONDITIONERS, None])
def test_a_metric(preconditioner):
    M = Stencil.laplacian((14, 15), diagonal=4.0).tocsr()
    inverse = np.linalg.inv(np.linalg.cholesky(dense(M)).T)
    best = spectral_solution(inverse.T @ dense(SMALL) @ inverse, inverse.T @ G, 5.0)[0]
    result = solve(SMALL.tocsr(), G, 5.0, metric=M, preconditioner=preconditioner)
    assert (result.success, result.objective) == (True, pytest.approx(best))


def test_least_squares_with_differences():
    L = scipy.sparse.csr_array(np.diff(np.eye(40), axis=0))
    result = least_squares(K, B, 0.3, scaling=L)
    x = result.x
    assert (result.success, np.linalg.norm(L @ x)) == (True, pytest.approx(0.3))
    assert np.allclose(K.T @ (K @ x - B) + result.multiplier * (L.T @ (L @ x)), 0, atol=1e-5)


@pytest.mark.parametrize("memory", [None, 100_000], ids=["active set", "search"])
@pytest.mark.parametrize("L", [None, np.diff(np.eye(40), axis=0)], ids=["plain", "differences"])
def test_least_squares_within_bounds(L, memory):
    bounds = scipy.optimize.Bounds(0, 0.1)
    result = least_squares(K, B, 0.2, scaling=L, bounds=bounds, memory=memory)
    L, x = np.eye(40) if L is None else L, result.x
    stacked = np.vstack([K, result.multiplier**0.5 * L]), np.append(B, np.zeros(len(L)))
    assert (result.success, np.linalg.norm(L @ x)) == (True, pytest.approx(0.2))
    assert np.allclose(x, scipy.optimize.lsq_linear(*stacked, (0, 0.1), "bvls").x, atol=1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_minimize_within_bounds(form):
    A = Stencil.laplacian((14, 15), diagonal=1.0)
    matrix, hessian = A.tocsr(), FORMS[form](A)
    second = (
        {"hessp": lambda x, v: hessian(v)} if form == "function" else {"hess": lambda x: hessian}
    )
    problem = lambda x: x @ (matrix @ x) / 2 + G @ x, np.ones(210)
    options = {"jac": lambda x: matrix @ x + G, "bounds": [(0, None)] * 210, **second}
    root = np.linalg.cholesky(dense(A))
    expected = scipy.optimize.nnls(root.T, -np.linalg.solve(root, G))[0]
    through_scipy = scipy.optimize.minimize(*problem, method=minimize, **options)
    for result in (minimize(*problem, **options), through_scipy):
        assert result.success
        assert np.allclose(result.x, expected, atol=1e-4)


@pytest.mark.parametrize(
    "second",
    [
        {},
        {"hess": scipy.optimize.rosen_hess},
        {"hess": lambda x: scipy.sparse.csr_array(scipy.optimize.rosen_hess(x))},
        {"hessp": scipy.optimize.rosen_hess_prod},
    ],
)
def test_minimize(second):
    problem, options = (scipy.optimize.rosen, np.zeros(8)), {"jac": scipy.optimize.rosen_der}
    direct = minimize(*problem, **options, **second)
    through_scipy = scipy.optimize.minimize(*problem, method=minimize, **options, **second)
    for result in (direct, through_scipy):
        assert result.success
        assert np.allclose(result.x, 1, atol=1e-4)


WRITERS = {
    "a.mtx": scipy.io.mmwrite,
    "a.npz": scipy.sparse.save_npz,
    "a.mat": lambda path, A: scipy.io.savemat(path, {"A": A}),
    "hdf5.mat": lambda path, A: writers.matlab_73(path, A=A),
    "a.rua": lambda path, A: path.write_text(writers.harwell_boeing(A, "RUA")),
    "a.npy": lambda path, A: np.save(path, A.toarray()),
    "a.csv": lambda path, A: np.savetxt(path, A.toarray(), delimiter=",", header="A title"),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("n", [5, 300], ids=["careful path", "fast path"])
def test_every_reader(tmp_path, name, n):
    A = scipy.sparse.csr_array(np.triu(np.random.default_rng(3).standard_normal((n, n))))
    WRITERS[name](path := tmp_path / name, A)
    assert np.array_equal(dense(load(path)), dense(A))
    path.write_bytes(gzip.compress(path.read_bytes(), 1))
    assert np.array_equal(dense(load(path)), dense(A))


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("a.mtx", SMALL.tocsr())
    flags = ["a.mtx", "ones", "--radius", "5", "--out", "x.mat", "--plot", "p.png", "--json"]
    assert main(["solve", *flags]) == 0
    best = spectral_solution(SMALL, np.ones(210), 5.0)[0]
    assert json.loads(capsys.readouterr().out)["objective"] == pytest.approx(best)
    assert (main(["least-squares", *flags]), main(["info"])) == (0, 0)


def test_multigrid_for_a_system():
    grid, (low, high) = laplacian((40, 40), 0.0)
    A = scipy.sparse.kron(grid.tocsr(), [[2.0, 1, 0], [1, 2, 1], [0, 1, 2]], format="csr")
    g, extremes = np.ones(4800), (low * (2 - 2**0.5), high * (2 + 2**0.5))
    assert_promise(A, g, 1e3, solve(A, g, 1e3, preconditioner="multigrid"), extremes=extremes)


def test_multigrid_with_a_metric_that_is_a_function():
    M = Stencil.laplacian((14, 15), diagonal=4.0).tocsr()
    best = solve(SMALL.tocsr(), G, 5.0, metric=M, preconditioner=None).objective
    result = solve(SMALL.tocsr(), G, 5.0, metric=M.dot, preconditioner="multigrid")
    assert (result.success, result.objective) == (True, pytest.approx(best))
