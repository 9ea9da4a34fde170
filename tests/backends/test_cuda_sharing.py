"""Sharing a GPU with PyTorch and JAX, whose arrays CuPy's stand in for here."""

import gc
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse

from lstrs_gpu import solve
from lstrs_gpu._backends.libraries import to_host
from lstrs_gpu._backends.placement import MAKERS, make_backend
from lstrs_gpu._backends.system.ranks import ALONE
from tests.support import cupy_standin, problems
from tests.support.cupy_standin import counts, settings
from tests.support.judge import assert_promise


def beside(owner, cupy, n=1000):
    space = make_backend("cupy", None, np.float64, n)
    space.name, space.user_array = owner, cupy.zeros(1)
    return space


@pytest.mark.parametrize("owner", ["jax", "torch"])
def test_no_pool_keeps_what_is_freed_beside_another_library(cupy, owner, monkeypatch):
    streams = SimpleNamespace(current_stream=lambda device: SimpleNamespace(cuda_stream=0))
    monkeypatch.setitem(
        sys.modules, "torch", SimpleNamespace(cuda=streams, Tensor=type("T", (), {}))
    )
    space, default = beside(owner, cupy), cupy.get_default_memory_pool()
    before = default.total_bytes(), cupy.cuda.runtime.memGetInfo()[0]
    with space.activated():
        basis, others = space.allocate(2000), [space.zeros() for _ in range(500)]
        assert cupy.cuda.runtime.memGetInfo()[0] <= before[1] - 2000 * space.vector_bytes
        del others[:250]
        x = space.zeros() + 1
    gc.collect()
    basis[-1][:] = x
    assert to_host(basis[-1]).sum() == space.n
    del basis, others
    assert default.total_bytes() == before[0]
    assert cupy.cuda.runtime.memGetInfo()[0] >= before[1] - x.nbytes - (2 << 20)


def test_work_goes_on_pytorchs_stream(standin, monkeypatch):
    streams = SimpleNamespace(current_stream=lambda device: SimpleNamespace(cuda_stream=77))
    monkeypatch.setitem(
        sys.modules, "torch", SimpleNamespace(cuda=streams, Tensor=type("T", (), {}))
    )
    with beside("torch", standin).activated():
        assert cupy_standin.streams == [77]
    assert cupy_standin.streams == []


@pytest.mark.parametrize(("owner", "waits"), [("jax", 1), ("cupy", 0)])
def test_kernels_finish_before_jax_may_reuse_a_buffer(standin, owner, waits):
    space = beside(owner, standin)
    with space.activated():
        counts.clear()
        space.for_user(space.zeros())
        assert counts["waits"] == waits
    assert counts["waits"] == 2 * waits


def test_running_out_of_memory_names_the_remedies(standin):
    A, g, radius, _ = problems.laplacian_problem((30, 30))
    settings.free = 3 * g.nbytes
    with pytest.raises(MemoryError, match="float32"):
        solve(A, g, radius, backend="cupy")


def test_ranks_share_a_device_only_if_it_is_the_same_one(standin):
    """A launcher may show each rank one device, and call each of them number 0."""
    ranks = SimpleNamespace(count=2, on_this_machine=2, place_on_machine=0, total=lambda n: (n,))
    ranks.largest = float
    for other, sharers in ((0, 2), (1, 1)):
        theirs = MAKERS["cupy"](None, np.float64, 1, ALONE, False)
        theirs.device = standin.cuda.Device(other)
        ranks.sharers = lambda own, theirs=theirs: 1 + (own == theirs.memory_identity())
        space = MAKERS["cupy"](None, np.float64, 1, ranks, False)
        assert space.free_memory() == settings.free // sharers


def test_a_solve_leaves_nothing_on_the_device(standin):
    A, g, radius, _ = problems.laplacian_problem((30, 30))
    gc.disable()
    try:
        assert solve(A, g, radius, backend="cupy").success
        assert standin.get_default_memory_pool().used_bytes() == 0
    finally:
        gc.enable()


@pytest.mark.parametrize("vectors", range(14, 60, 9))
def test_memory_that_runs_out_at_any_point_leads_to_a_leaner_solve(standin, vectors):
    """``memory`` promises far more than the device has."""
    diagonal, g = np.linspace(-1, 7, 2000), np.random.default_rng(0).uniform(-0.5, 0.5, 2000)
    given = standin.asarray(diagonal).__mul__, standin.asarray(g)
    settings.free = (vectors + 2) * g.nbytes
    result = solve(*given, 8.0, rtol=1e-6, memory=1e9)
    assert_promise(scipy.sparse.diags_array(diagonal), g, 8.0, result, rtol=1e-6, extremes=(-1, 7))
