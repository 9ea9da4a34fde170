"""The promise, on every array library and with every eigensolver."""

import numpy as np
import pytest
import scipy.sparse

from bench.paper_problems import PRODUCT_ROWS
from lstrs_gpu import Status, Stencil, Subproblem, load, solve
from lstrs_gpu._backends.libraries import to_host
from tests.support import problems
from tests.support.judge import assert_promise, spectral_solution, violations

EIGENSOLVERS = ["lanczos", "irlm", "eigsh", "dense"]
small_cases = pytest.mark.parametrize("case", problems.SMALL_CASES, ids=lambda case: case["name"])


def assert_known_answer(case, result, multiply, g, largest):
    x, loose = to_host(result.x).astype(float), "dtype" in case
    objective = x @ multiply(x) / 2 + g @ x
    rounding = 1e-14 * largest * case["radius"] ** 2
    assert objective == pytest.approx(case["objective"], rel=1e-4 if loose else 1e-8, abs=rounding)
    assert result.objective == pytest.approx(objective, rel=1e-4 if loose else 1e-9, abs=rounding)
    expected = pytest.approx(case["multiplier"], rel=1e-3 if loose else 1e-6, abs=1e-14 * largest)
    assert result.multiplier == expected


@small_cases
@pytest.mark.parametrize("eigensolver", EIGENSOLVERS)
def test_small_cases_as_given(case, eigensolver):
    A, g = (np.array(case[name], case.get("dtype", "float64")) for name in ("A", "g"))
    result = solve(A, g, case["radius"], eigensolver=eigensolver)
    assert_promise(A, g, case["radius"], result)
    assert result.x.dtype == g.dtype
    assert_known_answer(case, result, A.__matmul__, g, float(np.linalg.norm(A, 2)))


@small_cases
@pytest.mark.parametrize("eigensolver", EIGENSOLVERS[:3])
def test_small_cases_embedded_in_a_large_operator(case, eigensolver):
    multiply, g, extremes = problems.embedded(case)
    result = solve(multiply, g, case["radius"], eigensolver=eigensolver)
    assert_promise(multiply, g, case["radius"], result, extremes=extremes)
    assert_known_answer(case, result, multiply, g, np.abs(extremes).max())


@small_cases
@pytest.mark.parametrize("eigensolver", ["lanczos", "irlm"])
def test_small_cases_on_every_library(case, eigensolver, library):
    A, g = (np.array(case[name], case.get("dtype", "float64")) for name in ("A", "g"))
    for form in (library.put(A), library.function(A.__matmul__)):
        result = solve(form, library.put(g), case["radius"], eigensolver=eigensolver)
        assert_promise(A, g, case["radius"], result)
        assert result.backend == library.name


@pytest.mark.parametrize("eigensolver", ["lanczos", "irlm", "dense"])
@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_stencils_and_functions_on_every_library(library, eigensolver, hard, dtype):
    A, g, radius, extremes = problems.laplacian_problem((13, 12), hard, dtype=dtype)
    given = library.put(g.reshape(A.grid))
    for form, vector in ((A, given), (library.function(A.matvec), library.put(g))):
        result = solve(form, vector, radius, eigensolver=eigensolver)
        assert_promise(A, g, radius, result, extremes=extremes)
        assert type(result.x) is type(vector)
        assert (result.x.shape, result.x.dtype) == (vector.shape, vector.dtype)
        assert str(result.x.device) == str(vector.device)
    assert np.array_equal(to_host(given).ravel(), g)


def solve_random(seed, eigensolver, library=None, **sizes):
    single = seed % 5 == 0
    A, g, radius = problems.random_problem(seed, decades=6 if single else 100, **sizes)
    g = g.astype(np.float32) if single else g
    options = {"rtol": None if single else [None, 1e-3, 1e-12][seed % 3], "equality": seed % 7 == 0}
    form = problems.matrix_of(A) if seed % 4 == 0 and g.size <= 150 else A
    memory = 10 * g.nbytes if seed % 11 == 0 and eigensolver == "lanczos" else None
    if library is not None:
        form, g = library.function(A), library.put(g)
    result = solve(form, g, radius, eigensolver=eigensolver, memory=memory, **options)
    assert result.success, (seed, result)
    assert not violations(A, g, radius, result, extremes=A.extremes, **options), seed


@pytest.mark.parametrize("first", range(0, 1200, 200))
def test_random_spectra_in_random_units(first):
    for seed in range(first, first + 200):
        solve_random(seed, "lanczos")


@pytest.mark.parametrize("eigensolver", EIGENSOLVERS[1:])
def test_random_spectra_with_the_other_eigensolvers(eigensolver):
    for seed in range(150):
        solve_random(seed, eigensolver, sizes=(1, 2, 3, 7, 25, 40))


def test_random_spectra_on_every_library(library):
    for seed in range(40):
        solve_random(seed, "lanczos", library, sizes=(1, 2, 7, 40))


@pytest.mark.parametrize("row", PRODUCT_ROWS, ids=lambda row: row.name)
@pytest.mark.parametrize(("rtol", "share"), [(1e-3, 0.55), (1e-8, 1.0)])
def test_fewer_products_than_the_paper(row, rtol, share):
    products = []
    for seed in range(row.problems):
        multiply, g, radius, extremes = row.make(seed)
        result = solve(multiply, g, radius, rtol=rtol)
        assert_promise(multiply, g, radius, result, rtol=rtol, extremes=extremes)
        products.append(result.matvecs)
    assert np.mean(products) <= share * row.cost


@pytest.mark.parametrize("multiplicity", [1, 2, 50])
def test_hard_case_at_any_multiplicity_and_what_skipping_the_certificate_costs(multiplicity):
    rng = np.random.default_rng(multiplicity)
    values = np.append(np.full(multiplicity, -2.0), rng.uniform(0, 1, 2000))
    A, g = scipy.sparse.diags_array(values), np.append(np.zeros(multiplicity), np.ones(2000))
    result = solve(A.__matmul__, g, 100.0)
    assert_promise(A, g, 100.0, result, extremes=(-2, 1))
    assert (result.status, result.certificate) == (Status.HARD_CASE, "probe")
    local = solve(A, g, 100.0, certify=False)
    assert local.certificate == "none"
    assert local.objective > result.objective + 1


def test_preconditioned_davidson_names_the_hard_case():
    A = Stencil.laplacian((24, 24), diagonal=-5.0).tocsr()
    g = np.random.default_rng(0).uniform(-0.5, 0.5, (24, 24))
    g = (g - g[:, ::-1]).ravel()  # Odd, while the lowest eigenvector is even.
    result = solve(A, g, 1000.0, preconditioner="cholesky")
    assert_promise(A, g, 1000.0, result)
    assert result.status is Status.HARD_CASE


def test_the_probe_is_independent_of_a_g_from_the_same_seed():
    start = np.random.default_rng(0).standard_normal(800)
    q = np.random.default_rng(1).standard_normal(800)
    q -= start * (start @ q) / (start @ start)
    A = np.eye(800) - 2 * np.outer(q, q) / (q @ q)
    assert_promise(A, start, 100.0, solve(A.__matmul__, start, 100.0, seed=0))


@pytest.mark.parametrize(("dtype", "unit"), [(np.float64, 1e150), (np.float32, 1e15)])
@pytest.mark.parametrize("side", [12, 70])
@pytest.mark.parametrize("eigensolver", ["lanczos", "irlm"])
def test_units_change_nothing(dtype, unit, side, eigensolver):
    A, g, radius, _ = problems.laplacian_problem((side, side), dtype=dtype)
    expected = solve(A, g, radius)
    for factor in (unit, 1 / unit):
        stencil = Stencil(A.grid, A.weights * factor, diagonal=A.diagonal * factor)
        matrix = stencil.tocsr().astype(dtype)
        for form in (stencil, matrix, matrix.__matmul__):
            result = solve(form, g * dtype(factor), radius, eigensolver=eigensolver)
            assert result.success
            tolerance = 1e-6 if dtype is np.float64 else 1e-2
            assert np.linalg.norm(result.x - expected.x) <= tolerance * radius
            assert result.multiplier == pytest.approx(expected.multiplier * factor, tolerance)


def test_an_ill_conditioned_interior_problem_finishes():
    rng = np.random.default_rng(0)
    A, g = problems.Reflected(np.logspace(-11, 0, 700), rng), rng.standard_normal(700)
    result = solve(A, g, 1e15)
    # The basis and the probe each take 2n steps before they start again, orthogonal.
    assert result.matvecs == A.calls <= 2 * (2.25 + 1) * 700
    assert_promise(A, g, 1e15, result, extremes=A.extremes)
    assert result.status is Status.INTERIOR


@pytest.mark.parametrize("hard", [False, True])
def test_many_radii_reuse_the_work(hard):
    A, g, largest, extremes = problems.laplacian_problem((40, 41), hard)
    radii = largest * np.geomspace(1, 1e-3, 20)
    problem = Subproblem(A.matvec, g)
    results = [problem.solve(radius) for radius in radii]
    assert sum(r.matvecs for r in results) <= 1.2 * solve(A.matvec, g, largest).matvecs + 20
    shuffled, order = Subproblem(A, g), np.random.default_rng(0).permutation(radii)
    results += [shuffled.solve(radius) for radius in order]
    for radius, result in zip([*radii, *order], results, strict=True):
        assert_promise(A, g, radius, result, extremes=extremes)


@pytest.mark.parametrize("kind", ["definite", "hard", "zero"])
@pytest.mark.parametrize("eigensolver", EIGENSOLVERS)
def test_equality_against_a_dense_reference(kind, eigensolver):
    rng = np.random.default_rng(2)
    reflected = problems.Reflected(np.linspace(1, 5, 60), rng)
    weights = rng.standard_normal(60) * (kind != "zero")
    weights[0] *= kind == "definite"
    A, g = problems.matrix_of(reflected), reflected.reflect(weights)
    result = solve(A, g, 200.0, equality=True, eigensolver=eigensolver)
    assert_promise(A, g, 200.0, result, equality=True)
    objective, multiplier = spectral_solution(A, g, 200.0, equality=True)
    assert result.objective == pytest.approx(objective, rel=1e-8)
    assert result.multiplier == pytest.approx(multiplier, rel=1e-6)
    assert result.multiplier < 0


@pytest.mark.parametrize(
    "path", sorted((problems.SHARED / "cutest").glob("*.npz")), ids=lambda path: path.stem
)
def test_public_hessians(path):
    A, g = load(path), load(path, variable="g")
    extremes = tuple(np.linalg.eigvalsh(A.toarray())[[0, -1]])
    for factor in (1, 30, 1000):
        radius = factor * np.linalg.norm(g) / np.abs(extremes).max()
        assert_promise(A, g, radius, solve(A, g, radius), extremes=extremes)
