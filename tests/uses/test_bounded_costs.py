"""What bounds cost, in products and in memory, with each answer judged independently."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import lsq_linear, nnls
from scipy.sparse.linalg import aslinearoperator

from bench.bounded_specialists import banded_blur, curve, differences, peaks
from lstrs_gpu import least_squares
from lstrs_gpu._backends.host import HostBackend
from lstrs_gpu._backends.libraries import to_host
from lstrs_gpu._backends.placement import backend_of
from lstrs_gpu._trs.box.box import Box
from tests.support import cupy_standin
from tests.support.bounded_fits import outcome, random_case

norm = np.linalg.norm
POSITIVE = (0, np.inf)


def assert_optimal(result, K, b, L=None):
    """The conditions of a non-negative fit at the result's μ."""
    assert result.success, result.message
    x = result.x
    gradient = K.T @ (K @ x - b) + result.multiplier * (x if L is None else L.T @ (L @ x))
    assert x.min() >= 0
    assert norm(gradient[(x > 0) | (gradient < 0)]) < 1e-6 * norm(K.T @ b)


@pytest.mark.parametrize("n", [8, 70])
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("multiplier", [0.0, 30.0])
def test_a_given_multiplier(multiplier, form, n):
    rng, L = np.random.default_rng(n), differences(n, 1).toarray()
    K, b = rng.standard_normal((2 * n, n)), rng.standard_normal(2 * n)
    result = least_squares(form(K), b, multiplier=multiplier, scaling=L, bounds=POSITIVE)
    assert (result.success, result.multiplier) == (True, multiplier)
    best = nnls(np.vstack([K, multiplier**0.5 * L]), np.append(b, np.zeros(n - 1)))[0]
    np.testing.assert_allclose(result.x, best, atol=1e-7)


@pytest.mark.parametrize("order", [0, 1])
def test_a_bound_that_does_not_bind_is_nearly_free(order):
    K, b, noise = curve(400, level=2.0)
    L = differences(400, order) if order else None
    free = least_squares(K, b, noise=noise, scaling=L)
    bounded = least_squares(K, b, noise=noise, scaling=L, bounds=POSITIVE)
    assert_optimal(bounded, K, b, L)
    assert bounded.matvecs <= 1.5 * free.matvecs


def test_a_bound_that_barely_binds_is_not_missed():
    K, b, noise = curve(400, level=2.0)
    lowest = least_squares(K, b, noise=noise).x.min() + 1e-5
    result = least_squares(K, b, noise=noise, bounds=(lowest, None))
    assert (result.success, result.x.min()) == (True, lowest)


def test_a_smooth_curve_is_factored_on_its_face():
    (K, b, noise), L = curve(500), differences(500, 2)
    result = least_squares(K, b, noise=noise, scaling=L, bounds=POSITIVE, max_matvecs=2000)
    assert_optimal(result, K, b, L)
    assert (result.preconditioner, (result.x == 0).any()) == ("cholesky", True)


def test_a_nearby_start_saves_products():
    K, b, noise = curve(600)
    options = {"noise": 1.01 * noise, "bounds": POSITIVE, "preconditioner": None}
    start = least_squares(K, b, noise=noise, bounds=POSITIVE).x
    warm = least_squares(K, b, start=start, **options)
    assert_optimal(warm, K, b)
    assert warm.matvecs < 0.7 * least_squares(K, b, **options).matvecs


@pytest.mark.parametrize("upper", [np.inf, 0.3])
def test_overlapping_peaks_take_few_products(upper):
    K, b, _ = peaks(60, 300)
    result = least_squares(K, b, bounds=(0, upper))
    least = norm(K @ lsq_linear(K, b, (0, upper), "bvls", 1e-14).x - b)
    assert (result.success, result.x.min(), result.matvecs < 100) == (True, 0, True)
    assert result.x.max() <= upper
    assert norm(K @ result.x - b) <= (1 + 1e-6) * least


@pytest.mark.filterwarnings("ignore:Rounding in")
def test_a_slice_of_the_sweep_with_updated_factors():
    outcomes = {seed: outcome(random_case(seed, (41, 50))) for seed in range(10)}
    assert set(outcomes.values()) <= {"boundary", "interior", "infeasible"}, outcomes


def test_memory_holds_with_a_tall_scaling():
    n, L = 4000, scipy.sparse.vstack([differences(4000, 1)] * 2, "csr")
    K, b, noise = curve(n)
    forms = {"K": aslinearoperator(K), "scaling": aslinearoperator(L)}
    options = {"b": b, "noise": noise, "bounds": POSITIVE, "rtol": 1e-4, "max_matvecs": 120}
    least_squares(**forms, **options)  # SciPy keeps its transposes from now on.
    tracemalloc.start()
    least_squares(**forms, **options, memory=45 * b.nbytes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= 45 * b.nbytes


@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_the_fused_sweeps_agree_with_the_plain_ones(standin, precision):
    rng, n = np.random.default_rng(0), 700
    lower, upper = rng.choice([-np.inf, -1, 0], n), rng.choice([0, 1, np.inf], n)
    far, direction = rng.integers(-4, 5, (2, n)) / 2
    vectors = lower, upper, np.clip(far, lower, upper), far, direction

    def sweeps(space):
        lower, upper, x, far, direction = map(space.adopt, vectors)
        box = Box(space, lower, upper)
        residual, lengths = box.split_gradient(far, direction, box.inside(x))
        path = box.unblocked(x, direction)
        found = [box.project(far), box.advance(x, direction, 0.5), residual, path]
        found += [sweep(x, direction) for sweep in (box.free, box.projected_gradient, box.room)]
        return np.concatenate([*map(to_host, found), space.fetch(lengths), [box.reach(x, path)]])

    fused = sweeps(backend_of(standin.zeros(n), precision, n))
    np.testing.assert_allclose(fused, sweeps(HostBackend(precision, n)), rtol=1e-6)


def test_a_step_on_a_device_waits_at_most_twice_for_each_product(standin):
    K, b = banded_blur(300), standin.asarray(curve(300)[1])
    options = {"bounds": POSITIVE, "preconditioner": None, "start": np.zeros(300)}
    result = least_squares(K, b, multiplier=1e-3, max_matvecs=100, **options)
    assert result.matvecs > 90
    assert 0 < cupy_standin.counts["waits"] <= 2 * result.matvecs + 40
