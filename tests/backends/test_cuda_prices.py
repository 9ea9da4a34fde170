"""What work on a device is taken to cost, and when it is spared."""

import importlib
import sys

import numpy as np
import pytest

from lstrs_gpu import Stencil, solve
from lstrs_gpu._backends.placement import make_backend
from lstrs_gpu._backends.vectors.workspace import Workspace
from lstrs_gpu._operators.adapters import bind
from lstrs_gpu._preconditioners import costs
from tests.support.cupy_standin import settings

# The driver's attributes of two made-up cards with 1000 GB/s: clocks, processors, bus, compute
# capability, and the ratio of float32 to float64.
FAST_FLOAT64 = {13: 1_500_000, 16: 100, 36: 1_000_000, 37: 4000, 75: 8, 76: 0, 87: 2}
SLOW_FLOAT64 = FAST_FLOAT64 | {76: 6, 87: 64}


@pytest.mark.parametrize(
    ("card", "precision", "bytes_per_second"),
    [
        (FAST_FLOAT64, np.float64, 1e12),
        (SLOW_FLOAT64, np.float32, 1e12),
        (SLOW_FLOAT64, np.float64, 2 * 100 * 1.5e9 / 18 * 32),
    ],
)
def test_a_banded_step_is_priced_by_the_cards_own_limit(standin, card, precision, bytes_per_second):
    settings.attributes, A = card, Stencil.laplacian((50, 50)).tocsr()
    space = make_backend("cupy", None, precision, 2500)
    product = costs.product(space, bind(A, space, np.inf).entries)
    assert costs.lanczos_step(space, product) == space.step_cost
    # At 4000 times the size, the launches no longer count.
    step = costs.lanczos_step(space.resized(10**7), 4000 * product)
    assert 1 <= step / (1e9 * 9 * 10**7 * space.itemsize / bytes_per_second) <= 1.5


@pytest.mark.parametrize(
    ("card", "limit"), [(FAST_FLOAT64, "bandwidth"), (SLOW_FLOAT64, "float64")]
)
def test_the_benchmarks_gate_knows_what_limits_a_card(standin, monkeypatch, card, limit):
    settings.attributes = card
    monkeypatch.delitem(sys.modules, "bench.gpu", raising=False)
    assert importlib.import_module("bench.gpu").least_step_time("Stencil, 2-D", 1, 9e11)[1] == limit


@pytest.mark.parametrize("spread", [2, 30, 1000])
@pytest.mark.parametrize("scaled", [False, True])
def test_a_function_takes_no_more_products_than_on_the_host(cupy, spread, scaled):
    d, g = np.linspace(1, spread, 700), np.random.default_rng(0).standard_normal(700)
    host, device = (
        solve(put(d).__mul__, put(g), 1.0, scaling=put(np.ones(700)) if scaled else None)
        for put in (np.asarray, cupy.asarray)
    )
    assert device.success
    assert device.matvecs <= host.matvecs


@pytest.mark.parametrize(("free", "fits"), [(70, True), (40, False)])
def test_float64_may_take_most_of_what_is_free(standin, free, fits):
    """Its ten vectors and this copy of A are as large as 60 vectors of float32."""
    space = make_backend("cupy", None, np.float32, 1000)
    settings.free = free * space.vector_bytes
    assert Workspace(space, None).holds_float64(40 * space.vector_bytes) is fits
