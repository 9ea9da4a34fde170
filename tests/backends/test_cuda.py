"""The shipped CuPy backend and kernel source: on a GPU with --gpu, and otherwise on the CPU."""

import gc
import importlib
import importlib.metadata
import itertools
import sys
from functools import partial

import numpy as np
import pytest
import scipy.sparse

from bench import traffic
from bench.stiff_problems import diffusion
from lstrs_gpu import IRLM, Eigsh, Stencil, least_squares, solve
from lstrs_gpu._backends.libraries import to_host
from lstrs_gpu._backends.placement import make_backend
from lstrs_gpu._krylov import external
from lstrs_gpu._operators.adapters import bind
from tests.operators.test_inputs import repeated_and_unsorted
from tests.support import cupy_eigsh, problems
from tests.support.cupy_standin import counts, settings
from tests.support.judge import assert_promise
from tests.support.reference import assert_matches_reference

precisions = pytest.mark.parametrize("precision", [np.float64, np.float32])


def on_device(matrix):
    return importlib.import_module("cupyx.scipy.sparse").csr_matrix(matrix)


def check_operator(A, matrix, precision):
    # A missing barrier shows in only one of the two orders in which threads can run.
    for settings.backwards in (False, True):
        space = make_backend("cupy", None, precision, A.shape[0])
        assert_matches_reference(bind(A, space, np.inf), matrix)


@pytest.mark.parametrize("boundary", problems.BOUNDARIES)
@pytest.mark.parametrize(
    ("grid", "precision"),
    [
        ((1,), np.float64),
        ((2,), np.float32),
        ((2301,), np.float32),
        ((37, 41), np.float32),
        ((19, 43), np.float64),
        ((7, 9, 11), np.float64),
    ],
    ids=str,
)
def test_stencil_kernels(cupy, grid, boundary, precision):
    A = problems.random_stencil(grid, boundary)
    check_operator(A, A.tocsr(), precision)


def test_a_stencil_with_no_interior_plane(cupy):
    A = problems.random_stencil((2, 11, 13), "neumann")
    check_operator(A, A.tocsr(), np.float32)


def test_a_stencil_whose_weights_are_not_arguments(cupy, monkeypatch):
    monkeypatch.setattr("lstrs_gpu._backends.cuda.sources._MOST_BY_VALUE", 0)
    for A in (problems.random_stencil((700,), "periodic"), diffusion((25, 27)).A):
        check_operator(A, A.tocsr(), np.float64)


@precisions
@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("n", [1, 37, 257, 1301, "full"])
def test_csr_kernels(cupy, n, index, precision):
    if n == "full":
        full = np.random.default_rng(0).standard_normal((150, 150))
        A = scipy.sparse.csr_array(full + full.T)
    else:
        A = problems.ragged_matrix(n)
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    check_operator(on_device(A), A, precision)


def test_kernels_stride_over_more_work_than_their_grid(cupy):
    stencil, matrix = problems.random_stencil((51, 53), "periodic"), problems.ragged_matrix(1500)
    check_operator(stencil, stencil.tocsr(), np.float64)
    check_operator(matrix, matrix, np.float64)


@precisions
@pytest.mark.parametrize("form", ["stencil", "scipy", "cupy", "unsorted"])
@pytest.mark.parametrize("case", ["easy", "hard", "zero", "ten vectors"])
def test_whole_solves_agree_with_the_cpu(cupy, form, case, precision):
    A, g, radius, extremes = problems.laplacian_problem((23, 25), case != "easy", dtype=precision)
    g = g * (case != "zero")
    given = {
        "stencil": A,
        "scipy": A.tocsr().tocoo(),
        "cupy": on_device(A.tocsr()),
        "unsorted": on_device(repeated_and_unsorted(A.tocsr())),
    }[form]
    memory = 10 * g.nbytes if case == "ten vectors" else None
    result = solve(given, cupy.asarray(g), radius, memory=memory)
    assert isinstance(result.x, cupy.ndarray)
    assert_promise(A, g, radius, result, extremes=extremes)
    expected = solve(A, g, radius).objective
    assert result.objective == pytest.approx(expected, rel=1e-9 if g.itemsize == 8 else 1e-4)


@pytest.mark.parametrize("boundary", problems.BOUNDARIES)
def test_whole_solves_on_every_boundary_and_on_ragged_rows(cupy, boundary):
    g = np.random.default_rng(0).standard_normal(693)
    for A in (problems.random_stencil((7, 9, 11), boundary), problems.ragged_matrix(693)):
        assert_promise(A, g, 5.0, solve(A, g, 5.0, backend="cupy"))


@pytest.mark.parametrize("values", [np.ones(600), np.zeros(600), np.repeat([-1.0, 2.0], 300)])
def test_a_breakdown_within_a_batch(cupy, values):
    A = scipy.sparse.diags_array(values)
    for g in (np.ones(600), np.eye(600)[-1]):
        for memory in (None, 10 * g.nbytes):
            assert_promise(A, g, 50.0, solve(A, g, 50.0, backend="cupy", memory=memory))


def test_device_matrices_are_checked(cupy):
    A, g = Stencil.laplacian(300).tocsr(), cupy.asarray(np.ones(300))
    for value, cause in ((-1.5, "not symmetric"), (np.nan, "NaN")):
        A.data[4] = value
        with pytest.raises(ValueError, match=cause):
            solve(on_device(A), g, 1.0)
    broken = on_device(A)
    broken.indices[7] = 10**6
    with pytest.raises(ValueError, match="malformed"):
        solve(broken, g, 1.0)


def test_sparse_least_squares(cupy):
    K = scipy.sparse.random_array((300, 170), density=0.05, rng=0)
    result = least_squares(K, cupy.asarray(np.ones(300)), 1.0)
    assert result.backend == "cupy"
    assert np.allclose(to_host(result.x), least_squares(K, np.ones(300), 1.0).x, atol=1e-7)


@pytest.mark.parametrize("form", ["stencil", "csr"])
@pytest.mark.parametrize("hard", [False, True])
def test_launches_waits_and_traffic(standin, form, hard):
    A, g, radius, _ = problems.laplacian_problem((60, 61), hard)
    A, radius = A if form == "stencil" else on_device(A.tocsr()), radius if hard else 150.0
    given = standin.asarray(g)
    counts.clear()
    result = solve(A, given, radius)
    print(result.matvecs, dict(counts))
    assert result.success
    assert result.matvecs >= 200
    assert counts["launches"] <= 4 * result.matvecs
    assert counts["waits"] <= result.matvecs / 8
    assert max(counts["largest_upload"], counts["largest_download"]) < g.size / 4


@pytest.mark.parametrize("shortage", ["free", "pool_limit", "largest_allocation"])
def test_running_short_of_memory_leads_to_the_second_pass(standin, shortage):
    A, g, radius, extremes = problems.laplacian_problem((30, 30))
    stored = solve(A, g, radius, backend="cupy")
    gc.collect()
    setattr(settings, shortage, 20 * g.nbytes)
    result = solve(A, g, radius, backend="cupy")
    assert_promise(A, g, radius, result, extremes=extremes)
    assert result.matvecs > 1.5 * stored.matvecs


def test_work_runs_on_the_device_of_the_data(standin):
    A, g, radius, _ = problems.laplacian_problem((9, 9), hard=True)
    with standin.cuda.Device(1):
        given = standin.asarray(g)
    result = solve(A, given, radius)
    assert (result.x.device.id, standin.cuda.Device().id) == (1, 0)
    assert_promise(A, g, radius, result)


def test_the_stand_in_checks_arguments(standin):
    launch = importlib.import_module("lstrs_gpu._backends.cuda.launch")
    kernels, cells = launch.Kernels(("vectors.cu",), np.float64), standin.zeros(4)
    for wrong in (4, np.int32(4), None):
        with pytest.raises(AssertionError, match="argument 0 of divide"):
            kernels.launch("divide", 4, wrong, cells, np.float64(1), cells)


@pytest.fixture
def eigsh_calls(standin, monkeypatch):
    if cupy_eigsh.source_folder() is None:
        pytest.skip("CuPy is not installed")
    return cupy_eigsh.install(partial(monkeypatch.setitem, sys.modules))


@precisions
@pytest.mark.parametrize("hard", [False, True])
def test_cupys_own_eigsh_through_the_adapter(eigsh_calls, hard, precision):
    A, g, radius, _ = problems.laplacian_problem((11, 12), hard, dtype=precision)
    result = solve(A, g, radius, eigensolver="eigsh", backend="cupy")
    assert_promise(A, g, radius, result)
    assert eigsh_calls == ["returned"] * result.eigensolves


BREAKDOWNS = {
    "identity": np.ones(80),
    "zero": np.zeros(80),
    "rank two": np.append([3.0, 1.0], np.zeros(78)),
    "two values": np.repeat([-1.0, 2.0], 40),
    "tiny": np.array([-1.0, 2.0]),
}


@pytest.mark.parametrize("name", BREAKDOWNS)
def test_cupys_own_eigsh_breaking_down(eigsh_calls, name):
    A = np.diag(BREAKDOWNS[name])
    for g in (np.ones(len(A)), np.eye(len(A))[-1]):
        assert_promise(A, g, 3.0, solve(A, g, 3.0, eigensolver=Eigsh(8), backend="cupy"))
    assert bool(eigsh_calls) == (name != "tiny")


def test_eigsh_itself_does_the_work(cupy, request, monkeypatch):
    if not request.config.getoption("--gpu"):
        request.getfixturevalue("eigsh_calls")
    monkeypatch.setattr(external, "RestartedSource", lambda *_: pytest.fail("eigsh gave up"))
    A, g, radius, _ = problems.laplacian_problem((11, 12), hard=True)
    result = solve(A, g, radius, eigensolver="eigsh", backend="cupy")
    assert_promise(A, g, radius, result)
    assert "lanczos" not in {record.phase for record in result.history}


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia"])
def test_every_sparse_format_stays_on_the_device(cupy, layout):
    A, g, radius, _ = problems.laplacian_problem((15, 16))
    given = getattr(importlib.import_module("cupyx.scipy.sparse"), f"{layout}_matrix")(A.tocsr())
    counts.clear()
    solved, fitted = solve(given, cupy.asarray(g), radius), least_squares(given, cupy.asarray(g), 1)
    assert counts["largest_download"] < g.size
    assert_promise(A, g, radius, solved)
    assert np.allclose(to_host(fitted.x), least_squares(A, g, 1).x, atol=1e-6)


@precisions
def test_banded_matrices_take_the_stencils_path(cupy, precision):
    A = diffusion((47, 49)).matrix
    stray = A + scipy.sparse.csr_array(([1.0, 1.0], ([5, 900], [900, 5])), A.shape)
    for matrix, kind in ((A, "Sweeper"), (stray, "RowSweeper")):
        operator = bind(matrix, make_backend("cupy", None, precision, A.shape[0]), np.inf)
        assert type(operator.sweeper).__name__ == kind
        assert_matches_reference(operator, matrix)


def test_a_very_long_row_is_shared_out(cupy):
    A = problems.ragged_matrix(9000)
    operator = bind(A, make_backend("cupy", None, np.float64, 9000), np.inf)
    assert operator.sweeper._spans.shape[0] > 1
    assert_matches_reference(operator, A)


def test_entries_near_the_top_of_float32(cupy):
    A = scipy.sparse.diags_array(np.float32([2.0**126, 2.0**125] * 100))
    operator = bind(A, make_backend("cupy", None, np.float32, 200), np.inf)
    assert operator.sweeper.scale >= np.finfo(np.float32).tiny
    result = solve(A, np.full(200, 2.0**120, np.float32), 1.0, backend="cupy")
    assert np.allclose(result.x[:2], [-1 / 64, -1 / 32], rtol=1e-3)


def test_a_gradient_of_subnormal_numbers(cupy):
    A, g = Stencil.laplacian(200, diagonal=1.0).tocsr() * 1e-20, np.linspace(-3e-38, 3e-38, 200)
    given = on_device(A.astype(np.float32)), cupy.asarray(g.astype(np.float32))
    expected = np.linalg.solve(A.toarray(), -g)
    error = to_host(solve(*given, 1e-15).x) - expected
    assert np.linalg.norm(error) < 1e-3 * np.linalg.norm(expected)
    with pytest.raises(ValueError, match="subnormal"):
        solve(*given, 1e-25, scaling=np.full(200, 1e-10))


def test_coefficients_on_a_device_that_is_not_current(standin):
    k = np.linspace(1, 2, 81).reshape(9, 9)
    with standin.cuda.Device(1):
        given = standin.asarray(k)
    for make in (
        lambda k: Stencil.laplacian((9, 9), diagonal=k),
        partial(Stencil.diffusion, (9, 9)),
    ):
        assert_promise(make(k), k.ravel(), 0.1, solve(make(given), k.ravel(), 0.1))


OPTIONS = {
    "equality": {"equality": True},
    "uncertified": {"certify": False},
    "bound": {"lower_bound": -5.0},
    "callback": {"callback": lambda record: None},
    "irlm": {"eigensolver": IRLM(8)},
    "dense": {"eigensolver": "dense"},
    **{name: {"preconditioner": name} for name in ("jacobi", "cholesky", "multigrid")},
}


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("form", ["stencil", "csr"])
def test_every_option(cupy, form, name):
    A, g, radius, _ = problems.laplacian_problem((17, 18))
    given = A if form == "stencil" else on_device(A.tocsr())
    assert_promise(A, g, radius, solve(given, cupy.asarray(g), radius, **OPTIONS[name]))


@pytest.mark.parametrize("form", ["vector", "sparse"])
def test_scaling(cupy, form):
    A, g, radius, _ = problems.laplacian_problem((9, 10))
    C = np.diag(np.linspace(2, 3, 90)) + (form == "sparse") * np.eye(90, k=1)
    given = cupy.asarray(np.diag(C)) if form == "vector" else on_device(scipy.sparse.csr_array(C))
    expected = solve(A, g, radius, scaling=C).objective
    for matrix in (A, on_device(A.tocsr())):
        assert solve(matrix, cupy.asarray(g), radius, scaling=given).objective == pytest.approx(
            expected
        )


@pytest.mark.parametrize(("name", "most"), [("jacobi", 12), ("multigrid", 22)])
def test_a_preconditioned_iteration_takes_few_launches_and_moves_no_vector(standin, name, most):
    A, g, radius, _ = diffusion((50, 51))
    seen = []

    def watch(record):
        moved = max(counts["largest_upload"], counts["largest_download"])
        calls = counts["launches"] + counts["copies"]
        seen.append((record.phase, counts["waits"], calls, moved, record.matvecs))
        counts["largest_download"] = counts["largest_upload"] = 0

    solve(A, standin.asarray(g), radius, preconditioner=name, callback=watch, max_matvecs=45)
    pairs = [(a, b) for a, b in itertools.pairwise(seen) if a[0] == b[0]]
    # A run of CG takes several products between two records, and waits far less.
    runs = [(a, b) for a, b in pairs if b[4] > a[4] + 1]
    for a, b in runs:
        products = b[4] - a[4]
        assert b[1] - a[1] < products and b[2] - a[2] <= (most + 4) * products
        assert b[3] < g.size / 10
    steps = [(a, b) for a, b in pairs if not any(a is one or a is other for one, other in runs)]
    costly = [b[1] - a[1] > 3 or b[2] - a[2] > most or b[3] > 100 for a, b in steps]
    # All but the iterations that make an inverse.
    assert sum(costly) <= 3 < len(steps) / 5


def test_jacobi_downloads_no_matrix(standin):
    n = 700
    sizes = scipy.sparse.diags_array(np.geomspace(1, 1e4, n))
    A = sizes @ (problems.ragged_matrix(n) + 20 * scipy.sparse.eye_array(n)) @ sizes
    A, g = scipy.sparse.csr_array((A + A.T) / 2), np.ones(n)
    given = on_device(A), standin.asarray(g)
    counts.clear()
    result = solve(*given, 1e-2, preconditioner="jacobi")
    assert counts["largest_download"] < n
    assert_promise(A, g, 1e-2, result)


@pytest.mark.parametrize("form", ["sparse", "dense"])
def test_jacobi_for_a_fit_downloads_no_matrix(cupy, form):
    rng, sizes = np.random.default_rng(0), np.geomspace(1, 1e3, 120)
    K, b = scipy.sparse.csr_array(rng.standard_normal((300, 120)) * sizes), rng.standard_normal(300)
    given = on_device(K) if form == "sparse" else cupy.asarray(K.toarray())
    counts.clear()
    result = least_squares(given, cupy.asarray(b), 1e3, preconditioner="jacobi")
    assert counts["largest_download"] < 120
    assert result.matvecs < 150
    assert np.allclose(to_host(result.x), np.linalg.lstsq(K.toarray(), b)[0], atol=1e-6)


@pytest.mark.parametrize(
    ("name", "words", "launches"),
    [("stencil", 4, 3), ("stencil_replay", 3.7, 1), ("function", 13, 6), ("least_squares", 16, 8)],
)
def test_counted_traffic(standin, name, words, launches):
    settings.counted = True
    found = traffic.measure(traffic.CASES[name])
    assert 3 <= found["words"] <= words
    assert 1 <= found["launches"] <= launches


def test_the_gpu_benchmark_runs(standin, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr("bench.common.OUT", tmp_path)
    monkeypatch.delitem(sys.modules, "bench.gpu", raising=False)
    importlib.import_module("bench.gpu").main(18, rounds=1)
    assert "Report" in capsys.readouterr().out
