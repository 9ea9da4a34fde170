import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.csgraph
from scipy.sparse.linalg import eigsh

from bench.stiff_problems import diffusion
from lstrs_gpu import Stencil, solve
from lstrs_gpu._backends.placement import backend_of
from lstrs_gpu._operators.adapters import bind
from lstrs_gpu._preconditioners import candidates, cholesky, cholmod, factors, ordering
from lstrs_gpu._preconditioners.pencil import Pencil
from tests.support.judge import assert_promise

LAYOUTS = {
    "dense": lambda matrix: factors.Dense(matrix.shape[0]),
    "band": factors.Band,
    "superlu": factors.SuperLU,
    "cholmod": cholmod.Supernodal,
}


def shuffled_band(rng, n, width):
    lower = scipy.sparse.diags_array(
        [rng.normal(size=n - k) for k in range(1, width + 1)], offsets=range(1, width + 1)
    )
    order = rng.permutation(n)
    return scipy.sparse.csr_array(lower + lower.T)[order][:, order].sorted_indices()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", range(4))
def test_a_layout_factors_just_the_definite_matrices(layout, seed):
    rng, n = np.random.default_rng(seed), 60
    matrix = shuffled_band(rng, n, 1 + seed)
    lowest, v = np.linalg.eigvalsh(matrix.toarray())[0], rng.normal(size=n)
    above, below = (matrix + (gap - lowest) * scipy.sparse.eye_array(n) for gap in (1e-3, -1e-3))
    chosen = LAYOUTS[layout](above.tocsr())
    assert chosen.factor(below.tocsr()) is None
    np.testing.assert_allclose(above @ chosen.factor(above.tocsr())(v), v, atol=1e-9)


def with_dense_rows(rng, n, hubs):
    """A shuffled band, in which these rows and columns are full."""
    border = scipy.sparse.lil_array((n, n))
    border[hubs] = rng.normal(size=(len(hubs), n)) / n**0.5
    return (shuffled_band(rng, n, 2) + border + border.T).tocsr()


@pytest.mark.parametrize("layout", ["band", "superlu", "cholmod"])
@pytest.mark.parametrize("hubs", [[0], [399], [0, 150, 399]], ids=str)
def test_dense_rows_go_last_and_still_decide_definiteness(layout, hubs):
    rng, n = np.random.default_rng(len(hubs)), 400
    matrix = with_dense_rows(rng, n, hubs)
    # The lowest eigenvector then lies on the dense rows, so only their pivots can fail.
    matrix = matrix - scipy.sparse.diags_array(20.0 * np.isin(np.arange(n), hubs))
    lowest, v = np.linalg.eigvalsh(matrix.toarray())[0], rng.normal(size=n)
    above, below = (matrix + (gap - lowest) * scipy.sparse.eye_array(n) for gap in (1e-6, -1e-6))
    chosen = LAYOUTS[layout](above.tocsr())
    assert sorted(chosen._order[-len(hubs) :]) == hubs
    assert chosen.factor(below.tocsr()) is None
    np.testing.assert_allclose(above @ chosen.factor(above.tocsr())(v), v, atol=1e-7)


def test_no_library_is_asked_to_order_a_dense_row(monkeypatch):
    seen, order = [], scipy.sparse.csgraph.reverse_cuthill_mckee

    def watched(graph, **_):
        seen.append(np.diff(graph.indptr).max())
        return order(graph, symmetric_mode=True)

    monkeypatch.setattr(scipy.sparse.csgraph, "reverse_cuthill_mckee", watched)
    matrix = with_dense_rows(np.random.default_rng(0), 3000, [1500])
    assert factors.Band(matrix).size < factors.Dense(3000).size / 100
    ordering.fill_reducing(matrix, watched)
    assert max(seen) <= 4


def test_a_scaling_whose_square_is_dense_is_refused_before_it_is_formed():
    n = 3000
    C = scipy.sparse.eye_array(n, format="lil")
    C[0] = 1.0
    A = Stencil.laplacian(n).tocsr()
    with pytest.raises(ValueError, match="scaling and its transpose"):
        solve(A, np.ones(n), 1.0, scaling=C.tocsr(), preconditioner="cholesky", memory=2e7)


def test_a_shuffled_band_is_found_again():
    matrix = shuffled_band(np.random.default_rng(0), 2000, 3)
    assert factors.Band(matrix).size < factors.Dense(2000).size / 100


@pytest.mark.parametrize("name", ["auto", "jacobi", "cholesky", "multigrid"])
@pytest.mark.parametrize("shape", [(3, 400), (70, 70)])
@pytest.mark.parametrize("order", ["sorted", "reversed"])
def test_a_read_only_matrix_is_preconditioned_and_left_alone(name, shape, order):
    A, g, radius, _ = diffusion(shape)
    matrix = A.tocsr()
    if order == "reversed":
        flip = np.arange(g.size)[::-1]
        matrix, g = matrix[flip][:, flip], g.ravel()[flip]
    reference, parts = matrix.copy(), (matrix.data, matrix.indices, matrix.indptr)
    for part in parts:
        part.flags.writeable = False
    result = solve(matrix, g.ravel(), radius, preconditioner=name)
    assert all(map(np.array_equal, parts, (reference.data, reference.indices, reference.indptr)))
    # Shifts just beyond Gershgorin's discs are close enough for eigsh to converge at once.
    centres = reference.diagonal()
    radii = abs(reference).sum(axis=1) - abs(centres)
    shifts = (centres - radii).min() - 1, (centres + radii).max() + 1
    ends = [eigsh(reference, 1, sigma=shift)[0][0] for shift in shifts]
    assert_promise(reference, g.ravel(), radius, result, extremes=ends)


def test_the_users_options_for_cholmod_neither_count_nor_change(monkeypatch):
    """The simplicial LDLᵀ that they ask for would factor an indefinite matrix."""
    from cvxopt import cholmod as module

    monkeypatch.setitem(module.options, "supernodal", 0)
    matrix = Stencil.laplacian((20, 20), diagonal=-1.0).tocsr()
    assert cholmod.Supernodal(matrix).factor(matrix) is None
    assert module.options == {"supernodal": 0}


@pytest.mark.parametrize(
    "error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails"), RuntimeError("exactly singular")]
)
def test_a_factor_that_cannot_be_made_is_too_large(monkeypatch, error):
    calls, A, g = [], Stencil.laplacian((60, 60)).tocsr(), np.ones(3600)

    def fail(*_, **__):
        calls.append(1)
        raise error

    monkeypatch.setattr(scipy.sparse.linalg, "splu", fail)
    monkeypatch.setattr(cholesky, "_best_layout", lambda p, _: factors.SuperLU(p.pattern))
    with pytest.raises(ValueError, match="too large"):
        solve(A, g, 1e4, preconditioner="cholesky")
    assert len(calls) <= 7
    calls.clear()
    # So that "auto" tries it too.
    monkeypatch.setattr(candidates.CholeskyProspect, "price", lambda *_: 0.0)
    result = solve(A, g, 1e4)
    assert (result.success, bool(calls)) == (True, True)
    assert np.linalg.norm(A @ result.x + result.multiplier * result.x + g) < 1e-6 * 60


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_that_a_factor_proves_is_true(seed):
    rng, n = np.random.default_rng(seed), 80
    units = scipy.sparse.diags_array(10 ** rng.uniform(-3, 3, n))
    matrix = (units @ (shuffled_band(rng, n, 2) + seed * scipy.sparse.eye_array(n)) @ units).tocsr()
    matrix, space = (matrix + matrix.T) / 2, backend_of(np.ones(1), np.float64, n)
    builder = cholesky.Cholesky(Pencil(space, bind(matrix, space, np.inf).entries, None, float))
    lowest = np.linalg.eigvalsh(matrix.toarray())[0]
    for multiplier in (0.0, -lowest * (1 - 1e-9), -lowest, -lowest + 1e-3 * abs(lowest)):
        assert -np.inf < builder.set_up(multiplier, 0.0).lower_bound <= lowest
