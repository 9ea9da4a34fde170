"""The built-in preconditioners on A + μM, judged by the steps that SciPy's CG takes with them."""

import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

from lstrs_gpu import Stencil
from lstrs_gpu._backends.placement import backend_of
from lstrs_gpu._operators.adapters import bind
from lstrs_gpu._preconditioners.choice import built_in
from lstrs_gpu._preconditioners.pencil import Pencil

LINE_MASS, LINE_STIFFNESS = np.array([1, 4, 1]) / 6, np.array([-1.0, 2, -1])
STIFFNESS = np.outer(LINE_MASS, LINE_STIFFNESS) + np.outer(LINE_STIFFNESS, LINE_MASS)
FORMS = {"stencil": lambda A: A, "sparse": Stencil.tocsr, "function": lambda A: A.matvec}


def cg_steps(name, A, M, multiplier, forms):
    n, steps = A.shape[0], []
    space = backend_of(np.ones(1), np.float64, n)
    operator, metric = (
        bind(FORMS[f](m), space, np.inf) for f, m in zip(forms, (A, M), strict=True)
    )
    pencil = Pencil(space, operator.entries, None, float, metric=metric, operator=operator)
    inverse = built_in(name, pencil).set_up(multiplier, 0.0)
    shifted, b = A.tocsr() + multiplier * M.tocsr(), np.random.default_rng(0).standard_normal(n)
    preconditioner = LinearOperator((n, n), lambda v: inverse.apply(v.copy()), dtype=float)
    x, failed = cg(shifted, b, rtol=1e-8, M=preconditioner, maxiter=400, callback=steps.append)
    assert not failed
    assert np.linalg.norm(shifted @ x - b) < 1e-6 * np.linalg.norm(b)
    return len(steps)


@pytest.mark.parametrize("metric_form", FORMS)
@pytest.mark.parametrize(
    ("name", "form", "most"),
    [("multigrid", "stencil", 30), ("multigrid", "sparse", 22), ("cholesky", "sparse", 3)],
)
@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
@pytest.mark.parametrize(("stiff", "multiplier"), [(0, 200.0), (0, 1e6), (1, 120.0)])
def test_bilinear_elements(name, form, most, metric_form, boundary, stiff, multiplier):
    grid, mass = (47, 40), np.outer(LINE_MASS, LINE_MASS) / 45**2
    A = Stencil(grid, STIFFNESS - 100 * mass, boundary=boundary)
    M = Stencil(grid, stiff * STIFFNESS + mass, boundary=boundary)
    # A lumped mass leaves a condition number of 9, and so 28 steps where the mass dominates.
    assert cg_steps(name, A, M, multiplier, (form, metric_form)) <= most


@pytest.mark.parametrize("metric_form", FORMS)
@pytest.mark.parametrize("form", FORMS)
def test_jacobi_follows_an_uneven_metric(form, metric_form):
    weights = np.geomspace(1, 1e8, 900).reshape(30, 30)
    A, M = Stencil.laplacian((30, 30)), Stencil((30, 30), [[0.0]], diagonal=weights)
    assert cg_steps("jacobi", A, M, 2.0, (form, metric_form)) <= 30


def test_cholesky_ends_where_no_shift_helps():
    """A is negative on the null space of M."""
    n, space = 400, backend_of(np.ones(1), np.float64, 400)
    A = bind(Stencil.laplacian(n, diagonal=-3.0).tocsr(), space, np.inf)
    M = bind(scipy.sparse.diags_array(np.arange(n) % 2.0).tocsr(), space, np.inf)
    inverse = built_in("cholesky", Pencil(space, A.entries, None, float, metric=M)).set_up(1.0, 0.0)
    assert inverse.lower_bound == -np.inf
    assert np.ones(n) @ inverse.apply(np.ones(n)) > 0
