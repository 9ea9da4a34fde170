"""Multigrid on systems and on awkward grids, and every built-in on rows of very different size."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import spsolve

from bench import large_problems
from lstrs_gpu import Stencil, solve
from lstrs_gpu._preconditioners import algebraic
from lstrs_gpu._preconditioners.nodes import find_nodes


def cycles(A, g, radius):
    result = solve(A, g, radius, preconditioner="multigrid")
    residual = A @ result.x + result.multiplier * result.x + g
    assert result.success
    assert np.linalg.norm(residual) < 1e-6 * np.linalg.norm(g)
    assert result.preconditioner_calls <= result.matvecs
    return result.preconditioner_calls


def numberings(n, size):
    rng, unknowns = np.random.default_rng(0), np.arange(n)
    return {
        "by node": unknowns,
        "by component": unknowns.reshape(-1, size).T.ravel(),
        "with rollers": np.delete(unknowns, size * rng.choice(n // size, 25, replace=False)),
    }


@pytest.mark.parametrize("numbering", numberings(300, 2))
@pytest.mark.parametrize(("kind", "m", "size"), [("plane", 22, 2), ("solid", 6, 3)])
def test_elasticity_in_any_numbering(kind, m, size, numbering):
    A, g, radius, _ = getattr(large_problems, kind)(m)
    kept = numberings(g.size, size)[numbering]
    A = A[kept][:, kept]
    assert find_nodes(A).size == size
    assert cycles(A, g[kept], radius) <= 90


@pytest.mark.parametrize("grid", [(600,), (30, 24), (12, 10, 6)])
def test_a_scalar_problem_has_no_blocks(grid):
    assert find_nodes(Stencil(grid, np.ones((3,) * len(grid))).tocsr()).size == 1


def test_learning_is_counted_and_keeps_within_max_matvecs():
    A, g, radius, _ = large_problems.solid(5)
    result = solve(A, g, radius, preconditioner="multigrid")
    assert result.preconditioner_calls >= 24 + result.iterations - 1
    for limit in (3, 10, 30):
        assert solve(A, g, radius, preconditioner="multigrid", max_matvecs=limit).matvecs <= limit


@pytest.mark.parametrize("boundary", ["dirichlet", "neumann", "periodic"])
@pytest.mark.parametrize("grid", [(900,), (40, 41), (50, 40, 1), (9, 30, 3)], ids=str)
def test_complex_data_and_short_axes_take_few_cycles(grid, boundary):
    rng, A = np.random.default_rng(0), Stencil.laplacian(grid, diagonal=1e-4, boundary=boundary)
    g = rng.standard_normal(grid)
    assert cycles(A, g, 1e4) <= 25
    assert cycles(A, g + 1j * rng.standard_normal(grid), 1e4) <= 25


@pytest.mark.parametrize(
    ("grid", "couplings"),
    [
        ((2000,), {(2,): -1.0}),
        ((2001,), {(2,): -1.0}),
        ((60, 48), {(2, 0): -1.0, (0, 3): -1.0}),
        ((60, 60), {(1, 1): -1.0, (1, -1): -1.0}),
    ],
    ids=str,
)
def test_couplings_that_split_the_grid(grid, couplings):
    A = Stencil.from_couplings(grid, couplings, diagonal=2.0 * len(couplings))
    assert cycles(A, np.random.default_rng(0).standard_normal(grid), 1e7) <= 30


@pytest.mark.parametrize("name", ["jacobi", "multigrid", "cholesky"])
@pytest.mark.parametrize("form", ["stencil", "sparse", "elasticity"])
def test_penalty_rows_cost_no_more_than_supports(name, form):
    if form == "elasticity":
        plain, g = large_problems.plane(10)[:2]
        held = np.arange(g.size) % 97 == 0
        A = plain + scipy.sparse.diags_array(1e10 * held)
    else:
        plain, g = Stencil.laplacian((40, 40)), np.ones(1600)
        A = Stencil.laplacian((40, 40), diagonal=1e10 * (np.arange(1600) < 40).reshape(40, 40))
        plain, A = (plain, A) if form == "stencil" else (plain.tocsr(), A.tocsr())
    expected = spsolve(A.tocsr().tocsc(), -g)
    usual, result = (solve(M, g, 1e9, preconditioner=name) for M in (plain, A))
    assert result.success
    assert np.linalg.norm(result.x - expected) < 1e-4 * np.linalg.norm(expected)
    # Such rows may call for a second search and probe, in the row-scaled norm.
    assert result.preconditioner_calls <= 2 * usual.preconditioner_calls + 20


def small_world(n=4000):
    rng, later = np.random.default_rng(0), np.tile(np.arange(1, n), 3)
    earlier = (later * rng.random(later.size) ** 2).astype(int)
    W = scipy.sparse.csr_array((np.ones(later.size), (later, earlier)), (n, n))
    return scipy.sparse.csgraph.laplacian(W + W.T).tocsr()


def bordered(A):
    """With a multiplier that holds the mean."""
    mean = np.full((1, A.shape[0]), 0.01)
    return scipy.sparse.block_array([[A, mean.T], [mean, None]], format="csr")


@pytest.mark.parametrize(
    "make",
    [
        small_world,
        lambda: bordered(Stencil.laplacian((40, 40), boundary="neumann").tocsr()),
        lambda: bordered(large_problems.p2_poisson(20).A),
    ],
    ids=["graph", "Laplacian with a full row", "quadratic elements with a full row"],
)
def test_hubs_do_not_fill_the_levels(monkeypatch, capfd, make):
    A, entries, cycle_on = make(), [], algebraic._cycle_on

    def counting(space, hierarchy):
        entries.append(sum(level.nnz for level in hierarchy.matrices))
        return cycle_on(space, hierarchy)

    monkeypatch.setattr(algebraic, "_cycle_on", counting)
    assert cycles(A, np.random.default_rng(0).standard_normal(A.shape[0]), 1e5) <= 35
    assert max(entries) < 6 * A.nnz
    assert capfd.readouterr().out == ""
