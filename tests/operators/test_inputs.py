"""Every form of A, awkward arrays and callers, and bad input."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pylops
import pytest
import scipy.sparse
import scipy.sparse.linalg

from lstrs_gpu import Stencil, Subproblem, solve
from tests.support import problems
from tests.support.judge import assert_promise


def repeated_and_unsorted(matrix):
    halves = scipy.sparse.hstack([matrix / 2, matrix / 2]).tocsr()
    parts = (halves.data, halves.indices % matrix.shape[0], halves.indptr)
    return scipy.sparse.csr_array(parts, matrix.shape)


def with_arrays(matrix, change):
    matrix = matrix.copy()
    matrix.data, matrix.indices, matrix.indptr = map(
        change, (matrix.data, matrix.indices, matrix.indptr)
    )
    return matrix


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def strided(array):
    return np.repeat(array, 2)[::2]


def swapped(array):
    return array.astype(array.dtype.newbyteorder())


def reusing_a_buffer(matrix):
    buffer = np.empty(matrix.shape[0])

    def multiply(v):
        buffer[:] = matrix @ v
        return buffer

    return multiply


def overwriting_its_input(matrix):
    def multiply(v):
        v[:] = matrix @ v
        return v

    return multiply


FORMS = {
    **{name: lambda m, name=name: m.asformat(name) for name in ("csc", "coo", "bsr", "dia", "lil")},
    "dok": lambda m: m.todok(),
    "csr_matrix": scipy.sparse.csr_matrix,
    "integers": lambda m: m.astype(np.int8),
    "float32": lambda m: m.astype(np.float32),
    "int64 indices": lambda m: with_arrays(m, lambda a: a.astype(f"{a.dtype.kind}8")),
    "read-only": lambda m: with_arrays(m, read_only),
    "strided": lambda m: with_arrays(m, strided),
    "big-endian": lambda m: with_arrays(m, swapped),
    "repeated": repeated_and_unsorted,
    "scipy operator": scipy.sparse.linalg.aslinearoperator,
    "pylops": pylops.MatrixMult,
    "column function": lambda m: lambda v: (m @ v)[:, None],
    "buffer": reusing_a_buffer,
    "overwriting": overwriting_its_input,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("side", [9, 66])
def test_forms_of_a(form, side):
    A, g, radius, extremes = problems.laplacian_problem((side, side))
    given = FORMS[form](A.tocsr())
    before = [getattr(given, name).copy() for name in ("data", "indices") if form == "repeated"]
    assert_promise(A, g, radius, solve(given, g, radius), extremes=extremes)
    assert all(map(np.array_equal, before, [given.data, given.indices] if before else []))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("change", [np.matrix, np.asfortranarray, swapped, read_only, list])
def test_dense_forms_of_a(change):
    A, g, radius, _ = problems.laplacian_problem((5, 5))
    assert_promise(A, g, radius, solve(change(A.tocsr().toarray()), g, radius))


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize(
    "change",
    [read_only, strided, swapped, list, np.float32, lambda g: g[:, None], lambda g: np.matrix(g).T],
)
@pytest.mark.parametrize("side", [9, 66])
def test_forms_of_g(change, side):
    A, g, radius, extremes = problems.laplacian_problem((side, side))
    given = change(g)
    for form in (A, A.tocsr()):
        result = solve(form, given, radius)
        assert result.x.shape == np.shape(given)
        assert result.x.itemsize == np.asarray(given).itemsize
        assert_promise(A, np.asarray(given), radius, result, extremes=extremes)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_float32_matrix_need_be_symmetric_only_to_its_own_rounding(form):
    Q = np.random.default_rng(0).standard_normal((30, 30), np.float32)
    A, g = Q * np.linspace(-1, 1, 30, dtype=np.float32) @ Q.T, np.ones(30)
    assert not np.array_equal(A, A.T)
    assert_promise((A.astype(float) + A.T) / 2, g, 1.0, solve(form(A), g, 1.0))


def test_an_operator_may_return_its_input():
    g = np.arange(1.0, 601.0)
    assert np.allclose(solve(lambda v: v, g, 1e9).x, -g)


def test_pytorch_hessian_products_from_autograd():
    torch = pytest.importorskip("torch")
    point = torch.linspace(-1, 1, 40, dtype=torch.float64, requires_grad=True)

    def energy(x):
        return ((x**2 - 1) ** 2).sum() + (x.diff() ** 2).sum()

    (g,) = torch.autograd.grad(energy(point), point, create_graph=True)
    result = solve(lambda v: torch.autograd.grad(g, point, v, retain_graph=True)[0], g, 2.0)
    assert result.backend == "torch"
    assert not result.x.requires_grad
    assert_promise(torch.autograd.functional.hessian(energy, point).numpy(), g, 2.0, result)


def solve_large(seed):
    A, g, radius, _ = problems.laplacian_problem((300, 300), seed=seed)
    return solve(A, g, radius).x


def test_threads_and_forked_children_get_the_same_bits():
    expected = [solve_large(seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(solve_large, range(4))), expected)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert np.array_equal(pool.map_async(solve_large, range(4)).get(120), expected)


def run_python(code, **environment):
    command, environment = [sys.executable, "-c", code], {**os.environ, **environment}
    return subprocess.run(
        command, env=environment, text=True, capture_output=True, check=True
    ).stdout


def test_a_tiny_problem_imports_no_numba():
    code = """import sys, numpy as np, lstrs_gpu
A = lstrs_gpu.Stencil.laplacian((32, 32))
print(all(lstrs_gpu.solve(B, np.ones(1024), 1.0).success for B in (A, A.tocsr())))
print("numba" in sys.modules)"""
    assert run_python(code).split() == ["True", "False"]


LARGE = """import numpy as np, lstrs_gpu
print(lstrs_gpu.solve(lstrs_gpu.Stencil.laplacian(5000), np.ones(5000), 1.0).success)"""


def test_a_second_process_compiles_nothing():
    run_python(LARGE)
    log = run_python(LARGE, NUMBA_DEBUG_CACHE="1")
    assert "data loaded" in log
    assert "data saved" not in log


def test_it_runs_where_no_cache_can_be_written():
    refuse = """import numba.core.caching as caching
def refuse(self): raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
"""
    assert run_python(refuse + LARGE).strip() == "True"


EYE, ONES = np.eye(3), np.ones(3)
SKEW = EYE + np.array([[0, 1, 0], [0.5, 0, 0], [0, 0, 0]])


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"A": np.ones((3, 4))}, ValueError, "A must be square"),
        ({"A": ONES}, ValueError, "A must have two dimensions"),
        ({"A": "matrix"}, TypeError, "A must be an array"),
        ({"A": [[1, 2], [3]]}, ValueError, "A is not a regular array"),
        ({"A": EYE * 1j}, ValueError, "A is not Hermitian"),
        ({"A": scipy.sparse.eye_array(3) * 1j}, ValueError, "A is not Hermitian"),
        ({"A": EYE * np.nan}, ValueError, "A contains NaN"),
        ({"A": scipy.sparse.eye_array(3) * np.inf}, ValueError, "A contains NaN or infinity"),
        ({"A": SKEW}, ValueError, r"not symmetric.*\(A \+ A.T\) / 2"),
        ({"A": scipy.sparse.csr_array(SKEW * 1e-30)}, ValueError, "A is not symmetric"),
        ({"A": np.tril(np.ones((3, 3)))}, ValueError, "only one triangle"),
        ({"A": lambda v: v[:2]}, ValueError, "product with A has shape"),
        ({"A": lambda v: v * 1j}, TypeError, "product with A is complex"),
        ({"A": Stencil.laplacian(4)}, ValueError, "stencil's grid"),
        ({"A": EYE * 1e-60, "g": np.float32(ONES)}, ValueError, "A is too small"),
        ({"A": EYE * 1e60, "g": np.float32(ONES)}, ValueError, "too large for float32"),
        ({"g": np.ones(4)}, ValueError, "g has length 4"),
        ({"g": EYE}, ValueError, "g must be a vector"),
        ({"g": [1, np.inf, 1]}, ValueError, "g contains NaN or infinity"),
        ({"g": ["a", "b", "c"]}, TypeError, "g must hold real numbers"),
        ({"g": np.float16(ONES)}, TypeError, "g has type float16"),
        ({"g": np.ma.masked_equal([1.0, 2, 3], 2)}, ValueError, "g has masked entries"),
        ({"A": np.empty((0, 0)), "g": []}, ValueError, "g is empty"),
        *[({"radius": r}, ValueError, "radius must be positive") for r in (0, -1, np.inf, np.nan)],
        ({"radius": "1"}, TypeError, "radius must be a real number"),
        ({"rtol": 0}, ValueError, "rtol must lie between"),
        ({"max_matvecs": 2.5}, ValueError, "max_matvecs must be a whole number"),
        ({"memory": 10}, ValueError, "memory must be at least"),
        ({"seed": -1}, ValueError, "seed must be"),
        ({"callback": 1}, TypeError, "callback must be callable"),
        ({"certify": "no"}, TypeError, "certify must be True or False"),
        ({"lower_bound": np.nan}, ValueError, "lower_bound"),
        ({"eigensolver": "arpack"}, ValueError, "eigensolver must be one of"),
        ({"scaling": np.ones(2)}, ValueError, "scaling must have shape"),
        ({"scaling": np.sqrt}, TypeError, "scaling must be a vector"),
    ],
)
def test_bad_input_names_its_cause(arguments, error, cause):
    with pytest.raises(error, match=cause):
        solve(**{"A": EYE, "g": ONES, "radius": 1.0, **arguments})


def test_a_mistyped_option_is_named():
    with pytest.raises(TypeError, match="unknown option 'tol'"):
        Subproblem(EYE, ONES, tol=1e-3)


@pytest.mark.parametrize("n", [50, 9000])
@pytest.mark.parametrize(("row", "column"), [(3, 40), (40, 3), (3, 4)])
def test_one_unsymmetric_entry_is_found_but_rounding_passes(n, row, column):
    A = Stencil.laplacian(n).tocsr()
    entry = scipy.sparse.csr_array(([1.0], ([row], [column])), (n, n))
    assert solve(A + 1e-15 * entry, np.ones(n), 1.0).success
    with pytest.raises(ValueError, match="not symmetric"):
        solve(A + 1e-9 * entry, np.ones(n), 1.0)
    with pytest.raises(ValueError, match="NaN"):
        solve(A + np.nan * entry, np.ones(n), 1.0)


@pytest.mark.parametrize("n", [50, 9000])
@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize(
    ("name", "place", "value"),
    [
        ("indices", 5, 10**9),
        ("indices", 5, -1),
        ("indptr", 5, 10**9),
        ("indptr", -1, 10**9),
        ("indptr", 0, -4),
        ("indptr", None, None),
        ("data", None, None),
    ],
)
def test_malformed_sparse_arrays_are_refused(n, layout, name, place, value):
    A = Stencil.laplacian(n).tocsr().asformat(layout)
    if place is None:
        setattr(A, name, getattr(A, name)[:-1])
    else:
        getattr(A, name)[place] = value
    with pytest.raises(ValueError, match="A is a malformed"):
        solve(A, np.ones(n), 1.0)
