"""Run under mpiexec by test_mpi.py: python -m tests.support.mpi_scenarios NAME..."""

import itertools
import os
import sys

import numpy as np
import pytest
import scipy.sparse
import threadpoolctl
from mpi4py import MPI

from bench.inverse_problems import svd_solution
from lstrs_gpu import Stencil, Subproblem, least_squares, minimize, solve
from lstrs_gpu._backends.mpi.post import Post
from tests.support import cupy_memory, cupy_standin, problems
from tests.support.judge import assert_promise, dense

comm = MPI.COMM_WORLD
rank, ranks = comm.Get_rank(), comm.Get_size()


def mine(count, unit=1):
    """Uneven slices; with three ranks or more, the second is empty."""
    cuts = {1: [0, 1], 2: [0, 0.3, 1], 3: [0, 0.6, 0.6, 1], 4: [0, 0.1, 0.1, 0.7, 1]}[ranks]
    return slice(int(cuts[rank] * count) * unit, int(cuts[rank + 1] * count) * unit)


def whole(part):
    return np.concatenate(comm.allgather(np.ravel(part)))


def gathered(result):
    scalars = (result.objective, result.multiplier, result.residual, result.matvecs, result.status)
    assert all(other == scalars for other in comm.allgather(scalars))
    return type(result)(**{**vars(result), "x": whole(result.x)})


def forms(stencil):
    matrix, rows = stencil.tocsr(), mine(stencil.grid[0], stencil.shape[0] // stencil.grid[0])
    own = matrix[rows]
    return rows, {"stencil": stencil, "rows": own, "function": lambda v: own @ whole(v)}


def every_case(stencil, lowest, extremes, **options):
    rng, n = np.random.default_rng(0), stencil.shape[0]
    g = rng.standard_normal(n)
    shifted = Stencil(
        stencil.grid, stencil.weights, diagonal=stencil.diagonal + 30, boundary=stencil.boundary
    )
    for case, A, g_case, radius, shift in [
        ("easy", stencil, g, 0.3 * n**0.5, 0),
        ("hard", stencil, g - lowest @ (lowest.T @ g), 100.0 * n, 0),
        ("interior", shifted, g, 100.0 * n, 30),
        ("zero", stencil, 0 * g, 2.0, 0),
    ]:
        rows, given = forms(A)
        for name, form in given.items():
            if name != "function" or "backend" not in options:
                result = gathered(solve(form, g_case[rows], radius, comm=comm, **options))
                assert_promise(A, g_case, radius, result, extremes=tuple(np.add(extremes, shift)))
                assert (result.multiplier == 0) == (case == "interior")


def spectrum_of(stencil):
    values, vectors = np.linalg.eigh(dense(stencil))
    return vectors[:, values < values[0] + 1e-10], values[[0, -1]]


def indefinite(grid, boundary):
    stencil = problems.random_stencil(grid, boundary)
    shift = spectrum_of(stencil)[1][0] + 3
    return Stencil(grid, stencil.weights, diagonal=stencil.diagonal - shift, boundary=boundary)


def small():
    for grid, boundary in itertools.product([(11,), (10, 6), (5, 3, 4)], problems.BOUNDARIES):
        stencil = indefinite(grid, boundary)
        every_case(stencil, *spectrum_of(stencil))
    every_case(stencil, *spectrum_of(stencil), eigensolver="irlm")
    every_case(stencil, *spectrum_of(stencil), memory=10 * 8 * 60)


def fused():
    grid = (122, 106)
    stencil = Stencil.laplacian(grid, diagonal=-5.0, boundary="periodic")
    lowest = np.full((stencil.shape[0], 1), stencil.shape[0] ** -0.5)
    every_case(stencil, lowest, (-5, 3))
    every_case(stencil, lowest, (-5, 3), memory=30 * 8 * stencil.shape[0])


def replay():
    """A second pass, from recorded halos and then from messages, gives the stored basis's bits."""
    from lstrs_gpu._backends.cpu import operator

    for grid in ((60, 200), (3000, 20)):
        stencil = Stencil.laplacian(grid, diagonal=-5.0, boundary="periodic")
        g = np.random.default_rng(0).standard_normal(stencil.shape[0])
        rows, given = forms(stencil)
        for form in (given["stencil"], given["rows"]):
            results = []
            for operator._REPLAY_BYTES in (np.inf, 0):
                results.append(gathered(solve(form, g[rows], 300.0, comm=comm)))
            assert_promise(stencil, g, 300.0, results[1], extremes=(-5, 3))
            assert np.array_equal(results[0].x, results[1].x)
            assert results[1].matvecs > results[0].matvecs or form is not stencil


def on_gpus():
    cupy_standin.install()
    stencil = indefinite((10, 4), "periodic")
    every_case(stencil, *spectrum_of(stencil), backend="cupy")


def uses():
    A, g, radius, _ = problems.laplacian_problem((10, 7), hard=True)
    rows, _ = forms(A)
    problem = Subproblem(A, g[rows].reshape(-1, 7), comm=comm)
    for size in (radius, 1.0, 30.0):
        assert_promise(A, g, size, gathered(problem.solve(size)))

    rng = np.random.default_rng(0)
    K, b = scipy.sparse.random_array((50, 31), density=0.2, rng=rng).tocsr(), rng.random(50)
    for size in ({"radius": 0.5}, {"noise": 0.8 * np.linalg.norm(b)}):
        result = least_squares(K[mine(50)], b[mine(50)], comm=comm, **size)
        assert np.allclose(whole(result.x), svd_solution(K.toarray(), b, **size)[0], atol=1e-6)

    result = minimize(
        lambda x: comm.allreduce(np.sum((x**2 - 1) ** 2)),
        np.zeros(10)[mine(10)],
        jac=lambda x: 4 * x * (x**2 - 1),
        hessp=lambda x, p: (12 * x**2 - 4) * p,
        comm=comm,
    )
    assert result.success
    assert np.allclose(np.abs(whole(result.x)), 1)


def varying(grid, boundary):
    rng = np.random.default_rng(0)
    k = np.where(np.indices(grid).sum(axis=0) % 40 < 20, 100.0, 1.0) * rng.uniform(1, 2, grid)
    A = Stencil.diffusion(grid, k, diagonal=-0.01, boundary=boundary)
    g = rng.standard_normal(A.shape[0])
    return A, g, solve(A, g, 1e3, preconditioner="multigrid")


def assert_same(result, alone):
    result = gathered(result)
    assert result.success
    assert np.linalg.norm(result.x - alone.x) < 1e-5 * np.linalg.norm(alone.x)
    return result


def preconditioned():
    for grid, boundary in (
        ((131, 70), "periodic"),
        ((20, 21, 22), "neumann"),
        ((9001,), "dirichlet"),
    ):
        A, g, alone = varying(grid, boundary)
        rows = forms(A)[0]
        result = assert_same(solve(A, g[rows], 1e3, comm=comm, preconditioner="multigrid"), alone)
        assert result.matvecs <= 1.5 * alone.matvecs
    A, g, radius, _ = problems.laplacian_problem((12, 9), hard=True)
    rows, given = forms(A)
    for name in ("jacobi", "cholesky", "multigrid", lambda v: v / 2):
        result = gathered(solve(given["rows"], g[rows], radius, comm=comm, preconditioner=name))
        assert_promise(A, g, radius, result)
    couplings = {(2, -1): g.reshape(12, 9), (1, 0): 1.0}
    for boundary in problems.BOUNDARIES:
        A = Stencil.from_couplings((12, 9), couplings, boundary=boundary)
        assert_promise(A, g, 3.0, gathered(solve(A, g[rows], 3.0, comm=comm)))
    z = g + 1j * g[::-1]
    assert_same(solve(A, z[rows], 3.0, comm=comm), solve(A, z, 3.0))


def preconditioned_on_gpus():
    A, g, alone = varying((70, 60), "periodic")
    cupy_standin.install()
    options = {"comm": comm, "backend": "cupy", "preconditioner": "multigrid"}
    assert_same(solve(A, g[forms(A)[0]], 1e3, **options), alone)
    problem = Subproblem(A, g[forms(A)[0]], **options)
    assert problem._solver.problem.operator.sweeper is not None


def pylops_objects():
    import pylops
    import pylops_mpi

    rng = np.random.default_rng(rank)
    block = rng.standard_normal((4 + rank, 4 + rank))
    block += block.T
    shapes = [(4 + other,) for other in range(ranks)]
    g = pylops_mpi.DistributedArray(int(np.sum(shapes)), local_shapes=shapes)
    g[:] = rng.standard_normal(4 + rank)
    A, b = pylops_mpi.MPIBlockDiag([pylops.MatrixMult(block)]), whole(g.local_array)
    matrix = scipy.linalg.block_diag(*comm.allgather(block))
    result = solve(A, g, 2.0)
    assert_promise(matrix, b, 2.0, type(result)(**{**vars(result), "x": result.x.asarray()}))
    assert np.allclose(least_squares(A, g, 0.1).x.asarray(), svd_solution(matrix, b, 0.1)[0])
    stacked = pylops_mpi.MPIVStack([pylops.MatrixMult(block[:, :3])])
    expected = svd_solution(np.vstack(comm.allgather(block[:, :3])), b, 0.01)[0]
    assert np.allclose(least_squares(stacked, g, 0.01).x.asarray(), expected)


def faults():
    """Each fault is on the last rank alone. Every rank must raise, and then solve again."""
    A, g, radius, extremes = problems.laplacian_problem((90, 90))
    (rows, given), last = forms(A), rank == ranks - 1
    own, calls = g[rows], itertools.count()

    def failing(v):
        product = given["function"](v)
        return product / 1 if not last or next(calls) < 9 else 1 / 0

    def lopsided():
        matrix = given["rows"].tolil()
        if last:
            matrix[-1, 0] = 1.0
        return matrix

    for cause, call in {
        "NaN": lambda: solve(A, own * (np.nan if last else 1), radius, comm=comm),
        "A contains NaN": lambda: solve(given["rows"] * (np.nan if last else 1), own, 1, comm=comm),
        "slabs": lambda: solve(A, own[last:], radius, comm=comm),
        "this rank's rows": lambda: solve(given["rows"], own[last:], radius, comm=comm),
        "complex": lambda: solve(A, own * (1j if last else 1), radius, comm=comm),
        "radius must be positive": lambda: solve(A, own, -1 if last else 1, comm=comm),
        "same on every rank": lambda: solve(A, own, 1 + last, comm=comm),
        "not symmetric": lambda: solve(lopsided(), own, radius, comm=comm),
        "division by zero": lambda: solve(failing, own, radius, comm=comm),
        "product with A has shape": lambda: solve(lambda v: v[last:], own, radius, comm=comm),
        "by zero": lambda: solve(
            A, own, 1, comm=comm, callback=(lambda _: 1 / 0) if last else None
        ),
        "b contains NaN": lambda: least_squares(A, own * (np.nan if last else 1), 1, comm=comm),
        "zero": lambda: minimize(lambda x: 1 / (not last), own, jac=abs, hessp=min, comm=comm),
    }.items():
        try:
            call()
        except (ValueError, TypeError, RuntimeError, ZeroDivisionError) as error:
            message = str(error)
        else:
            message = "no error"
        assert cause in message, (cause, message)
    assert not solve(lambda v: v * (np.nan if last else 1), own, radius, comm=comm).success
    stop = (lambda _: next(iter(()))) if last else None
    assert solve(A, own, radius, comm=comm, callback=stop).status.value == "stopped"
    assert_promise(A, g, radius, gathered(solve(A, own, radius, comm=comm)), extremes=extremes)


def out_of_memory(trials=5):
    """One allocation fails on the last rank, wherever that is. All raise, and then solve again."""
    cupy = cupy_standin.install()
    A, g, radius, extremes = problems.laplacian_problem((12, 9))
    (rows, given), malloc, left = forms(A), cupy_memory.allocators[0], [0]
    own = cupy.asarray(g[rows])

    def failing(size):
        left[0] -= 1
        if not left[0] and rank == ranks - 1:
            raise cupy_memory.OutOfMemoryError("no room")
        return malloc(size)

    def fun(x):
        return comm.allreduce(float(np.sum((x.raw**2 - 1) ** 2)) / 4)

    def on_device(function):
        """It allocates nothing that can fail, so that no rank is left in ``fun``'s own sum."""
        return lambda *vectors: cupy.ndarray(function(*(v.raw for v in vectors)))

    derivatives = {
        "jac": on_device(lambda x: x**3 - x),
        "hessp": on_device(lambda x, p: (3 * x**2 - 1) * p),
    }
    cupy_memory.allocators[0] = failing
    for call in (
        lambda: solve(A, own, radius, comm=comm),
        lambda: solve(given["rows"], own, radius, comm=comm, preconditioner="jacobi"),
        lambda: least_squares(given["rows"], own, 1.0, comm=comm),
        lambda: minimize(fun, own, comm=comm, maxiter=3, **derivatives),
    ):
        left[0] = 0
        call()
        for allocation in np.linspace(1, -comm.bcast(left[0], ranks - 1), trials, dtype=int):
            left[0] = allocation
            with pytest.raises(MemoryError, match=r"(?s)no room.*float32"):
                call()
    left[0] = 0
    assert_promise(A, g, radius, gathered(solve(A, g[rows], radius, comm=comm)), extremes=extremes)


def fault_before_the_users_own_messages():
    def multiply(v):
        if rank == 1:
            raise RuntimeError("lost")
        return whole(v)[:3]

    solve(multiply, np.ones(3), 1.0, comm=comm)


def traffic():
    class Counting(MPI.Intracomm):
        reductions = 0

        def Iallreduce(self, *args):
            self.reductions += 1
            return super().Iallreduce(*args)

    def counted_swap(post, receives, sends, swap=Post.swap):
        messages.update((peer, buffer.size) for peer, buffer in sends)
        return swap(post, receives, sends)

    Post.swap, messages = counted_swap, set()
    A, g, radius, _ = problems.laplacian_problem((160, 150), hard=True)
    rows = slice(g.size * rank // ranks, g.size * (rank + 1) // ranks)
    for form, per_step in ((A, 1), (A.tocsr()[rows], 2)):
        counts = []
        for rtol in (1e-3, 1e-11):
            counting = Counting(comm)
            steps = solve(
                form, g[rows], radius, comm=counting, rtol=rtol, certify=False, preconditioner=None
            ).matvecs
            counts.append((steps, counting.reductions))
        steps, reductions = np.subtract(*counts[::-1])
        assert reductions <= per_step * steps + 20 < (per_step + 0.2) * steps
        assert messages == {(peer, 150) for peer in (rank - 1, rank + 1) if 0 <= peer < ranks}
    directions = comm.allgather(
        Subproblem(A, g[rows], comm=comm)._solver.problem.space.gaussian(0, 0)
    )
    assert abs(np.corrcoef(directions[:2])[0, 1]) < 0.05


def blas_threads():
    def threads():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]

    def product(v):
        seen.update(threads())
        return v

    seen, share = set(), max(os.cpu_count() // ranks, 1)
    threadpoolctl.threadpool_limits(share + 1)
    before = threads()
    solve(product, np.ones(5), 1.0, comm=comm)
    assert max(seen) <= share
    assert threads() == before


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
    print("finished")
