"""``noise="auto"``, the warning for a sensitive noise, and the L-curve's range and plot."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.linalg import norm

from bench.inverse_problems import PROBLEMS, TikhonovPath, first_differences, noisy
from bench.peers import Counted
from lstrs_gpu import Status, Stencil, least_squares, plot_l_curve
from lstrs_gpu._backends.libraries import to_host

pytestmark = pytest.mark.filterwarnings("error")

K, TRUE = PROBLEMS["gravity"](80)
B, NOISE = noisy(K, TRUE, 1e-2)
D = np.diff(np.eye(80), axis=0)
C = np.eye(80) - 0.9 * np.eye(80, k=1)


def assert_well_chosen(result, path, true, factor=3.0, tolerance=1e-3):
    """x is Tikhonov's solution for the reported μ, and nearly as good as that for any."""
    x = to_host(result.x).ravel()
    assert result.success
    assert norm(x - path.at(result.multiplier)) <= tolerance * norm(x)
    assert norm(x - true) <= factor * path.least_error(true)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("level", [1e-1, 1e-3])
def test_the_choice_is_nearly_the_best(name, level):
    matrix, true = PROBLEMS[name](150)
    (b, noise), counted = noisy(matrix, true, level), Counted(matrix)
    result = least_squares(counted, b, noise="auto")
    assert_well_chosen(result, TikhonovPath(matrix, b), true)
    assert result.noise == pytest.approx(noise, rel=0.15)
    told = least_squares(Counted(matrix), b, noise=1.05 * noise)
    assert result.matvecs == counted.products <= 4 * told.matvecs


@pytest.mark.parametrize(
    ("L", "options"),
    [
        (D, {"scaling": D}),
        (D, {"scaling": Counted(D), "preconditioner": None}),
        (1e3 * D, {"metric": 1e6 * D.T @ D}),
        (C, {"scaling": C}),
        (None, {"preconditioner": "cholesky"}),
    ],
)
def test_other_norms_with_a_prior_and_sigma(L, options):
    sigma, prior = np.linspace(1, 3, 80), np.cos(np.arange(80) / 30)
    b = K @ TRUE + sigma * (B - K @ TRUE)
    result = least_squares(K, b + K @ prior, noise="auto", x0=prior, sigma=sigma, **options)
    result.x[:] -= prior
    assert_well_chosen(result, TikhonovPath(K / sigma[:, None], b / sigma, L), TRUE)
    assert result.noise == pytest.approx(NOISE, rel=0.15)


@pytest.mark.parametrize(("dtype", "L"), [(np.float32, None), (np.float64, C[1:])])
def test_every_library(library, dtype, L):
    options = {} if L is None else {"scaling": library.put(L)}
    data = library.put(K.astype(dtype)), library.put(B.astype(dtype))
    result = least_squares(*data, noise="auto", **options)
    assert_well_chosen(result, TikhonovPath(K, B, L), TRUE, tolerance=2e-2)


@pytest.mark.parametrize("L", [None, D])
def test_complex_data_in_any_units_with_the_same_bits(L):
    phases = np.exp(1j * np.arange(80))
    matrix = 1e20 * phases[:, None] * K
    b = 1e20 * phases * (B + 1j * noisy(K, TRUE, 1e-2, seed=1)[0])
    first, again = (least_squares(matrix, b, noise="auto", scaling=L, seed=3) for _ in range(2))
    assert np.array_equal(first.x, again.x)
    assert norm(first.x - (1 + 1j) * TRUE) <= 0.1 * norm(TRUE)


def test_with_bounds_it_fits_to_the_estimated_noise():
    matrix, true = PROBLEMS["phillips"](80)
    b = noisy(matrix, true, 3e-2)[0]
    free, bounded = (least_squares(matrix, b, noise="auto", bounds=s) for s in (None, (0, None)))
    assert bounded.success
    assert bounded.x.min() == 0
    assert norm(matrix @ bounded.x - b) == pytest.approx(free.noise)
    assert norm(bounded.x - true) < 0.15 * norm(true)


def test_bounds_that_keep_the_misfit_above_the_noise():
    result = least_squares(K, B, noise="auto", bounds=(None, 0.5))
    gradient = K.T @ (K @ result.x - B) + result.multiplier * result.x
    assert result.success
    assert result.multiplier == least_squares(K, B, noise="auto").multiplier
    assert norm(np.where(result.x < 0.5, gradient, gradient.clip(0))) <= 1e-7 * norm(K.T @ B)


@pytest.mark.parametrize(("smooth", "vectors"), [(False, 30), (True, 70)])
def test_it_keeps_to_memory(smooth, vectors):
    side, L = 64, first_differences(64) if smooth else None
    blur, true = Stencil((side, side), np.full((3, 3), 1 / 9)), np.sin(np.arange(side**2) / 300)
    b, memory = noisy(blur, true, 1e-1)[0], vectors * true.nbytes
    options = {"noise": "auto", "memory": memory, "preconditioner": None, "rtol": 1e-4}
    if smooth:
        options["scaling"] = Counted(L)
    operator = Counted(blur.tocsr())
    least_squares(operator, b, max_matvecs=9, **options)  # Imports are no work space.
    tracemalloc.start()
    result = least_squares(operator, b, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert norm(result.x - true) < 0.2 * norm(true)
    assert peak <= memory


@pytest.mark.parametrize("options", [{}, {"scaling": D}, {"bounds": (0, None)}])
@pytest.mark.parametrize("limit", [5, 6, 9, 20])
def test_it_keeps_to_a_limit_on_products(options, limit):
    result = least_squares(counted := Counted(K), B, noise="auto", max_matvecs=limit, **options)
    assert result.status is Status.MAX_MATVECS
    assert result.matvecs == counted.products <= limit


@pytest.mark.parametrize(
    ("matrix", "b", "cause"),
    [(K, B - K @ TRUE, "look like noise"), (K, K @ TRUE, "no noise"), (0 * K, B, "nothing of b")],
)
@pytest.mark.parametrize("L", [None, D])
def test_no_clear_minimum(matrix, b, cause, L):
    with pytest.warns(RuntimeWarning, match=f"no clear minimum.*{cause}"):
        assert cause in least_squares(matrix, b, noise="auto", scaling=L).message


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("seed", range(2))
def test_a_noisy_trend_is_smoothed_and_not_interpolated(order, seed):
    trend, L = np.linspace(1, order, 60), np.diff(np.eye(60), order, axis=0)
    errors = 0.2 * np.random.default_rng(seed).standard_normal(60)
    with pytest.warns(RuntimeWarning, match="look like noise"):
        result = least_squares(np.eye(60), trend + errors, noise="auto", scaling=L)
    assert norm(result.x - trend) < 0.3 * norm(errors)
    assert result.noise == pytest.approx(norm(errors), rel=0.1)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_orthonormal_rows_leave_the_data_as_they_are(dtype):
    rows = np.linalg.qr(np.random.default_rng(0).standard_normal((80, 40)))[0].T.astype(dtype)
    with pytest.warns(RuntimeWarning, match="no noise"):
        result = least_squares(rows, b := B[:40].astype(dtype), noise="auto")
    assert norm(result.x - b @ rows) < 1e-3 * norm(b)


@pytest.mark.parametrize("preconditioner", ["jacobi", "cholesky"])
def test_one_strong_direction_does_not_end_the_choice(preconditioner):
    t = np.linspace(0, 1, 100)
    matrix, true = np.exp(-500 * (t[:, None] - t) ** 2) + 30, np.sin(9 * t) + 0.2
    b, noise = noisy(matrix, true, 1e-4)
    result = least_squares(matrix, b, noise="auto", preconditioner=preconditioner)
    assert_well_chosen(result, TikhonovPath(matrix, b), true)
    assert result.noise == pytest.approx(noise, rel=0.15)


@pytest.mark.parametrize("L", [None, D])
def test_a_choice_that_is_stopped_gives_its_best_point(L):
    def stop(record):
        if record.matvecs > 15:
            raise StopIteration

    result = least_squares(K, B, noise="auto", scaling=L, callback=stop)
    assert result.status is Status.STOPPED
    assert norm(K @ result.x - B) < 0.2 * norm(B)


def test_bad_input():
    with pytest.raises(ValueError, match="positive number or 'auto'"):
        least_squares(K, B, noise="gcv")
    with pytest.raises(ValueError, match="raise memory"):
        least_squares(K, B, noise="auto", scaling=scipy.sparse.csr_array(D), memory=12 * 640)


def test_a_fit_that_hangs_on_its_noise_warns():
    sigma, wild = NOISE / 80**0.5, 0
    for seed in range(12):
        b = K @ TRUE + sigma * np.random.default_rng(seed).standard_normal(80)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = least_squares(K, b, noise=sigma * 80**0.5)
        if result.success and norm(result.x - TRUE) > norm(TRUE):
            wild += 1
            assert any("sensitive to noise" in str(one.message) for one in caught)
        safe = least_squares(K, b, noise=sigma * (80 + 3 * 160**0.5) ** 0.5)
        assert norm(safe.x - TRUE) < 0.2 * norm(TRUE)
    assert wild


@pytest.mark.parametrize(("L", "label"), [(None, "‖x‖"), (D, "‖Lx‖")])
def test_the_plot_names_its_norm_and_shows_the_corner(L, label):
    result, path = least_squares(K, B, noise=1.2 * NOISE, scaling=L), TikhonovPath(K, B, L)
    curve, axes = result.l_curve(), plot_l_curve(result).axes[0]
    L = np.eye(80) if L is None else L
    drawn = axes.lines[0].get_ydata()
    assert 2 * drawn[0] < norm(L @ path.at(path.corner())) < drawn[-1] / 1.5
    assert curve.norms == pytest.approx([norm(L @ path.at(mu)) for mu in curve.multipliers], 0.02)
    assert axes.get_ylabel() == label
    assert axes.lines[1].get_ydata() == pytest.approx(norm(L @ result.x))


def test_a_coarse_curve_reaches_the_solution():
    result = least_squares(K, B, noise=1.2 * NOISE, rtol=1e-3)
    assert all(result.l_curve(k).multipliers[-1] <= result.multiplier for k in (1, 2, 15))
