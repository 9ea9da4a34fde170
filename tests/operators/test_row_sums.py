"""Absolute row sums, and the statistics' bound on the smallest, against the dense matrix."""

import itertools

import numpy as np
import pytest
import scipy.sparse

from lstrs_gpu import Stencil
from lstrs_gpu._backends.host import HostBackend
from lstrs_gpu._backends.libraries import to_host
from lstrs_gpu._backends.placement import make_backend
from lstrs_gpu._operators.adapters import bind
from lstrs_gpu._operators.scaling import bind_scaled, make_scaling
from tests.backends.test_mpi import MPIEXEC, launch
from tests.support.judge import dense
from tests.support.problems import BOUNDARIES, random_stencil


@pytest.mark.parametrize("room", [0.0, np.inf], ids=["apart", "folded"])
def test_every_kind_of_matrix_with_a_scaling(library, room):
    rng, grid = np.random.default_rng(0), (4, 5)
    varying = Stencil.diffusion(grid, rng.uniform(1, 99, grid), diagonal=-50.0, boundary="periodic")
    constant = Stencil.laplacian(grid, diagonal=-3.0, boundary="neumann")
    space = make_backend(library.name, library.put(np.zeros(20)), np.float64, 20)
    c = rng.uniform(1, 9, 20) * rng.choice([-1, 1], 20)
    for A in (varying, constant, varying.tocsr(), dense(varying)):
        scaled = bind_scaled(A, make_scaling(c, space, (20,)), space, room)
        for operator, matrix in (
            (bind(A, space, room), dense(A)),
            (scaled, dense(A) / c / c[:, None]),
        ):
            expected = np.abs(matrix).sum(axis=1)
            assert np.allclose(to_host(operator.row_sums()), expected)
            assert operator.least_row_sum <= expected.min() * (1 + 1e-12)


def test_a_matrix_with_no_entries():
    operator = bind(scipy.sparse.csr_array((3, 3)), HostBackend(np.float64, 3), 0.0)
    assert operator.least_row_sum == 0 and not operator.row_sums().any()


def test_metrics_and_row_sums_on_two_ranks():
    pytest.importorskip("pylops_mpi")
    if MPIEXEC is None:
        pytest.skip("mpiexec is not installed")
    done = launch(2, "mpi4py", "-m", "tests.operators.ranks_scenario")
    assert (done.returncode, done.stdout.count("finished")) == (0, 2), done.stderr[-1500:]


def test_none_for_a_function_or_a_full_scaling():
    space = HostBackend(np.float64, 3)
    assert bind(np.negative, space, 0.0).row_sums is None
    full = make_scaling(scipy.sparse.csr_array(np.tri(3)), space, (3,))
    assert bind_scaled(np.eye(3), full, space, np.inf).row_sums is None


@pytest.mark.parametrize("grid", [(1, 2), (2, 3), (4, 5), (7, 6)], ids=str)
def test_constant_stencils_are_bounded_on_the_safe_side(grid):
    space = HostBackend(np.float64, int(np.prod(grid)))
    for seed, boundaries in enumerate(itertools.product(BOUNDARIES, repeat=2)):
        weights = random_stencil(grid, "neumann", seed).weights
        for w, shift in itertools.product((weights, -np.abs(weights)), (-30.0, 0.0, 9.0)):
            A = Stencil(grid, w, diagonal=shift, boundary=boundaries)
            operator, expected = bind(A, space, 0.0), np.abs(dense(A)).sum(axis=1)
            assert (operator.row_sums() >= expected - 1e-12).all()
            assert operator.least_row_sum <= expected.min() + 1e-12
