"""Runs of CG within Davidson's method, and CG's steps on a device."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

from bench.weak_problems import inclusions, low_rank_update, near_the_pole
from lstrs_gpu import Preconditioner, Status, Subproblem, solve
from lstrs_gpu._backends.libraries import to_host
from lstrs_gpu._krylov.cg import ConjugateGradients, Image
from tests.support.cupy_memory import counts
from tests.support.judge import assert_promise, norm


def objective(problem, x):
    return x @ (problem.A @ x) / 2 + problem.g @ x


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("on_boundary", [False, True])
@pytest.mark.parametrize("family", [inclusions, low_rank_update])
def test_products_beside_cg_that_is_told_the_multiplier(family, on_boundary, seed):
    problem = family(seed, on_boundary)
    result = problem.solve(certify=False)
    assert result.success
    assert norm(result.x - problem.x) <= 1e-5 * norm(problem.x)
    assert result.matvecs <= problem.allowed_products()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("gap", [1e-3, 1e-6, 0.0])
def test_the_certified_solve_is_global_near_the_pole(gap, seed):
    problem = near_the_pole(seed, gap, side=20)
    assert_promise(problem.A, problem.g, problem.radius, problem.solve())


@pytest.mark.parametrize("limit", [29, 30, 33, 75, 200])
def test_a_limit_keeps_what_a_run_has_found(limit):
    problem = inclusions(0, on_boundary=True)
    early, result = problem.solve(max_matvecs=27), problem.solve(max_matvecs=limit)
    assert (result.status, result.matvecs <= limit) == (Status.MAX_MATVECS, True)
    assert norm(result.x) <= problem.radius * (1 + 1e-12)
    assert objective(problem, result.x) < objective(problem, early.x)


def test_a_callback_stops_a_run_and_the_next_solve_goes_on_from_it():
    problem, heard = inclusions(0, on_boundary=False), []

    def stop_once(record):
        heard.append(record.matvecs)
        if len(heard) == 60:
            raise StopIteration

    kept = Subproblem(problem.A, problem.g, preconditioner="jacobi", callback=stop_once)
    stopped = kept.solve(problem.radius)
    assert (stopped.status, max(np.diff(heard)) <= 8) == (Status.STOPPED, True)
    assert objective(problem, stopped.x) < 0.9 * objective(problem, problem.x)
    assert norm(kept.solve(problem.radius).x - problem.x) <= 1e-6 * norm(problem.x)


@pytest.mark.parametrize("vectors", [14, 22, 32])
def test_runs_keep_to_memory(vectors):
    d, g = np.geomspace(1e-4, 1, 20_000), np.ones(20_000)
    options = {"preconditioner": Preconditioner(np.copy, definite=True), "backend": "numpy"}
    solve(d.__mul__, g, 1e5, max_matvecs=5, **options)
    tracemalloc.start()
    solve(d.__mul__, g, 1e5, max_matvecs=160, memory=vectors * g.nbytes, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= vectors * g.nbytes


def test_an_indefinite_preconditioner_that_is_called_definite():
    problem = inclusions(0, on_boundary=False, side=16)
    signs = np.where(np.arange(256) % 3, 1.0, -1.0)
    wrong = Preconditioner(scipy.sparse.diags_array(signs / problem.diagonal), definite=True)
    assert_promise(problem.A, problem.g, problem.radius, problem.solve(preconditioner=wrong))


def test_runs_on_every_library(library):
    A, g, radius = np.diag(np.geomspace(1, 300, 150)), np.ones(150), 1.0
    result = solve(*map(library.put, (A, g)), radius, metric=library.put(np.eye(150)))
    assert_promise(A, g, radius, result)


@pytest.mark.parametrize(("phase", "skipped"), [("search", 24), ("probe", 14)])
def test_a_device_waits_once_in_several_steps(standin, phase, skipped):
    """After the first steps, which are taken singly."""
    problem, seen = (
        inclusions(0, False, side=16) if phase == "search" else near_the_pole(0, 1e-2, 16),
        [],
    )

    def hear(record):
        seen.extend([(record.matvecs, counts["waits"])] * (record.phase == phase))

    result = problem.solve(backend="cupy", callback=hear)
    assert norm(to_host(result.x) - problem.x) <= 1e-5 * norm(problem.x)
    products, waits = np.subtract(seen[-1], seen[skipped])
    assert waits <= 0.5 * products


@pytest.mark.parametrize("place", range(1, 8, 3))
def test_queued_steps_stop_at_a_direction_without_curvature(standin, place):
    """The direction is the one that a look after every step would have given."""
    from lstrs_gpu._backends.cuda.backend import CudaBackend

    space, found = CudaBackend(None, np.float64, 50), []
    diagonal = space.adopt(np.append(np.linspace(1, 9, 49), -1.0))
    start = np.append(np.ones(49), 0.3**place * 10)

    def multiply(v):
        image = diagonal * v
        return Image([1.0], [image], space.dots(v, image)[0])

    for looks_at_each in (True, False):
        cg = ConjugateGradients(space, multiply, space.adopt(start / norm(start)))
        cg.queue(12, looks_at_each)
        cg.look()
        found.append((cg.is_curved, cg.steps, to_host(cg.direction).tolist()))
    assert found[0] == found[1]
    direction = np.array(found[1][2])
    assert not found[1][0] and direction @ (to_host(diagonal) * direction) <= 0
