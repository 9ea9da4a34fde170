"""``multiplier``, the plain fit, ``sigma``, ``start``, and data shaped like an image."""

import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm
from scipy.sparse.linalg import aslinearoperator

from bench.inverse_problems import PROBLEMS, first_differences, lsqr_steps, noisy
from bench.peers import Counted
from lstrs_gpu import Stencil, least_squares
from lstrs_gpu._backends.libraries import to_host

RNG = np.random.default_rng(0)
K = RNG.standard_normal((40, 25)) * np.logspace(0, -2, 25)
B, X0, SIGMA = RNG.standard_normal(40), RNG.standard_normal(25), RNG.uniform(0.1, 10, 40)
D, C = np.diff(np.eye(25), axis=0), 2 * np.eye(25) - np.eye(25, k=1)
NORMS = {
    "euclidean": (np.eye(25), {}),
    "L": (D, {"scaling": D}),
    "C": (C, {"scaling": C}),
    "M": (3 * D, {"metric": 9 * D.T @ D}),
}


def tikhonov(K, b, multiplier, L=None):
    L = np.eye(K.shape[1]) if L is None else L
    return np.linalg.lstsq(np.vstack([K, multiplier**0.5 * L]), np.r_[b, np.zeros(len(L))])[0]


def assert_near(x, expected, tolerance=1e-5):
    assert norm(to_host(x).ravel() - expected) <= tolerance * norm(expected)


@pytest.mark.parametrize("multiplier", [0.0, 1e-9, 0.3, 1e4])
@pytest.mark.parametrize("name", NORMS)
def test_a_given_multiplier(name, multiplier):
    L, options = NORMS[name]
    result = least_squares(K, B, multiplier=multiplier, x0=X0, rtol=1e-10, **options)
    assert (result.success, result.multiplier, result.noise) == (True, multiplier, None)
    assert_near(result.x, X0 + tikhonov(K, B - K @ X0, multiplier, L))


@pytest.mark.parametrize("name", NORMS)
def test_a_given_multiplier_with_no_data(name):
    result = least_squares(K, 0 * B, multiplier=0.3, **NORMS[name][1])
    assert (result.success, result.multiplier, result.x.any()) == (True, 0.3, False)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_given_multiplier_costs_what_lsqr_does(name):
    matrix, true = PROBLEMS[name](200)
    b, multiplier = noisy(matrix, true, 1e-2)[0], 1e-4 * norm(matrix, 2) ** 2
    result = least_squares(counted := Counted(matrix), b, multiplier=multiplier)
    assert_near(result.x, tikhonov(matrix, b, multiplier), 1e-4)
    assert counted.products <= 1.3 * (2 * lsqr_steps(matrix, b, multiplier, 1e-8) + 1)


@pytest.mark.parametrize("size", [{"radius": np.inf}, {"bounds": (-np.inf, np.inf)}])
@pytest.mark.parametrize("matrix", [K, K[:10], K[:, :5] @ K[:5]])
def test_the_plain_fit_is_the_shortest_best_one(matrix, size):
    b = B[: len(matrix)]
    result = least_squares(matrix, b, **size)
    assert (result.success, result.multiplier) == (True, 0)
    assert_near(result.x, np.linalg.lstsq(matrix, b, rcond=1e-10)[0])


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("factor", [1.0, 1 + 2j])
@pytest.mark.parametrize("sigma", [SIGMA, 0.5])
def test_sigma_weighs_the_rows(form, factor, sigma):
    matrix, b = factor * K / np.reshape(sigma, (-1, 1)), B / sigma
    result = least_squares(form(factor * K), B, multiplier=0.1, sigma=sigma, x0=X0)
    assert_near(result.x, X0 + tikhonov(matrix, b - matrix @ X0, 0.1))
    assert result.misfit == pytest.approx(norm(matrix @ result.x - b))


def test_sigma_reaches_the_preconditioner():
    result = least_squares(K, B, multiplier=0.1, sigma=SIGMA, preconditioner="cholesky")
    assert_near(result.x, tikhonov(K / SIGMA[:, None], B / SIGMA, 0.1))
    assert result.matvecs < 15


def test_sigma_and_start_on_every_library(library):
    put = library.put
    options = {"sigma": put(SIGMA), "start": put(X0), "scaling": put(D)}
    result = least_squares(put(K), put(B), multiplier=0.1, **options)
    assert_near(result.x, tikhonov(K / SIGMA[:, None], B / SIGMA, 0.1, D))


@pytest.mark.parametrize("name", NORMS)
@pytest.mark.parametrize("start", [1e6 * X0, 0 * X0, X0])
def test_a_poor_start_changes_nothing(name, start):
    L, options = NORMS[name]
    result = least_squares(K, B, multiplier=0.3, start=start, x0=X0, **options)
    assert_near(result.x, X0 + tikhonov(K, B - K @ X0, 0.3, L))


def test_a_good_start_saves_products():
    blur, L = Stencil((24, 24), np.full((3, 3), 1 / 9)), first_differences(24)
    b = noisy(blur, np.sin(np.arange(576) / 50), 1e-2)[0]
    options = {"multiplier": 1e-3, "scaling": L, "rtol": 1e-4, "preconditioner": None}
    start = least_squares(blur, b, **{**options, "multiplier": 1.1e-3}).x
    cold, warm = (least_squares(blur, b, start=x, **options) for x in (None, start))
    assert warm.success
    assert warm.matvecs <= 0.7 * cold.matvecs


def test_b_may_be_an_image():
    image, square = B[:25].reshape(5, 5), K[:25]
    for form in (np.array, aslinearoperator):
        result = least_squares(form(square), image, multiplier=0.1, sigma=np.ones((5, 5)))
        assert result.x.shape == (5, 5)
        assert_near(result.x, tikhonov(square, B[:25], 0.1))
    assert least_squares(K, B.reshape(5, 8), 1.0).x.shape == (25,)
    assert least_squares(K, B.reshape(5, 8), 1.0, start=image).x.shape == (5, 5)
    assert least_squares(1j * square, image, 1.0).x.shape == (5, 5)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"radius": 1.0}, ValueError, "either radius or noise or multiplier"),
        ({"multiplier": -1.0}, ValueError, "multiplier must be finite and at least 0"),
        ({"multiplier": np.inf}, ValueError, "multiplier must be finite"),
        ({"equality": True}, ValueError, "multiplier goes with neither equality"),
        ({"sigma": 0.0}, ValueError, "sigma must be positive"),
        ({"sigma": SIGMA * np.nan}, ValueError, "sigma contains NaN"),
        ({"sigma": np.eye(40)}, ValueError, "sigma must be a number, or have b's shape"),
        ({"sigma": 1j}, TypeError, "sigma is complex"),
        ({"start": B}, ValueError, "start has shape"),
        ({"start": X0 * np.inf}, ValueError, "start contains NaN"),
        ({"b": np.ones((40, 2))}, ValueError, "b must be a vector or an image with 40 entries"),
    ],
)
def test_bad_input(arguments, error, cause):
    with pytest.raises(error, match=cause):
        least_squares(**{"K": K, "b": B, "multiplier": 1.0, **arguments})
