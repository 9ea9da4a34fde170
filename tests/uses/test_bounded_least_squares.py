"""least_squares within bounds, judged by the optimality conditions."""

import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import Bounds, nnls
from scipy.sparse.linalg import LinearOperator, splu

from lstrs_gpu import Preconditioner, Status, Stencil, least_squares
from lstrs_gpu._backends.libraries import to_host
from tests.support import cupy_standin
from tests.support.bounded_fits import Case, Judge, outcome, random_case

pytestmark = pytest.mark.filterwarnings("ignore:Rounding in")
ANSWERS = {"boundary", "interior", "infeasible"}
# Too little for the entries of K, so that the search has to do all.
NO_DIRECT_ROUTE = {"memory": 100_000}


def blurred(n=60, **options):
    t, rng = np.linspace(0, 1, n), np.random.default_rng(0)
    K = np.exp(-(((t[:, None] - t) * n / 1.5) ** 2))
    errors = 0.05 * rng.standard_normal(n)
    b = K @ np.clip(2 * np.sin(9 * t), 0, 1) + errors
    limit = {} if "radius" in options else {"noise": 1.2 * float(np.linalg.norm(errors))}
    return Case(K, b, np.zeros(n), np.ones(n), {**limit, **options})


def assert_solved(case, result):
    assert result.success, result.message
    assert Judge(case).fault(result) is None


def test_a_slice_of_the_sweep():
    outcomes = {seed: outcome(random_case(seed)) for seed in range(80)}
    assert set(outcomes.values()) == ANSWERS, outcomes


def test_the_check_sees_a_clipped_solution():
    case = blurred()
    unbounded = least_squares(case.K, case.b, **case.options)
    unbounded.x[:] = np.clip(unbounded.x, 0, 1)
    assert Judge(case).fault(unbounded) == "residual"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"radius": 3.0},
        {"radius": 1e3},
        {"radius": 12.0, "x0": np.full(60, -1.0)},
        {"scaling": np.linspace(1, 3, 60) * (-1) ** np.arange(60)},
        {"scaling": np.diff(np.eye(60), axis=0), "x0": np.linspace(2, -1, 60)},
        {"radius": 5.0, "metric": np.eye(60) + 0.1},
    ],
    ids=lambda options: "-".join(options),
)
def test_the_projected_method_alone(options):
    case = blurred(**options)
    result = case.solve(**NO_DIRECT_ROUTE)
    assert_solved(case, result)
    assert {record.phase for record in result.history} - {"lanczos"} == {"search", "check"}
    assert result.misfit == pytest.approx(np.linalg.norm(case.K @ result.x - case.b))
    assert (result.x == 0).any()


@pytest.mark.parametrize("more", [{}, NO_DIRECT_ROUTE])
def test_a_huge_radius_gives_non_negative_least_squares(more):
    rng = np.random.default_rng(1)
    K, b = rng.standard_normal((80, 39)), rng.standard_normal(80)
    result = least_squares(K, b, 1e100, bounds=(0, None), **more)
    assert (result.status, result.multiplier) == (Status.INTERIOR, 0)
    np.testing.assert_allclose(result.x, nnls(K, b)[0], atol=1e-7)


@pytest.mark.parametrize("scaling", [None, np.diff(np.eye(24), axis=0)])
def test_on_every_library(library, scaling):
    case, put = blurred(24, **({} if scaling is None else {"scaling": scaling})), library.put
    options = {name: put(v) if np.ndim(v) else v for name, v in case.options.items()}
    result = least_squares(put(case.K), put(case.b), bounds=(0, put(case.upper)), **options)
    assert type(result.x) is type(put(case.b))
    object.__setattr__(result, "x", to_host(result.x))
    assert_solved(case, result)


def smoothing(side):
    K = Stencil.diffusion((side, side), 1.0, diagonal=0.3)
    return K, np.random.default_rng(0).standard_normal(K.grid)


def test_the_vectors_stay_on_the_device(standin):
    K, b = smoothing(12)
    # A start on a bound skips Golub-Kahan, which reads its scalars in batches.
    for start, most in ((0 * b, 20), (None, b.size / 2)):
        result = least_squares(K, standin.asarray(b), 1.0, bounds=(0, 0.2), start=start)
        assert result.success
        assert cupy_standin.counts["largest_download"] < most


@pytest.mark.parametrize("name", [None, "jacobi", "cholesky", "multigrid", "own"])
def test_a_stencil_keeps_its_shape_and_its_preconditioner(name):
    K, b = smoothing(9)
    own = Preconditioner(lambda v: v / 2) if name == "own" else name
    upper = np.full(K.grid, 0.3)
    result = least_squares(K, b, 1.0, bounds=Bounds(0, upper), preconditioner=own)
    assert result.x.shape == K.grid
    assert (result.preconditioner_calls > 0) == (name is not None)
    case = Case(K.tocsr().toarray(), b.ravel(), np.zeros(81), upper.ravel(), {"radius": 1.0})
    assert_solved(case, result)


def test_bounds_hold_exactly_through_x0_scaling_and_float32():
    b = np.array([5.0, -5.0, 5.0, 0.05], np.float32)
    lower, upper = np.array([-1, -0.1, 0.25, -1]), np.array([0.1, 1, 0.25, 1])
    result = least_squares(
        np.eye(4), b, 1e3, x0=np.full(4, 0.7), scaling=[3, -7, 1, 1], bounds=(lower, upper)
    )
    assert result.success
    assert ((lower <= result.x) & (result.x <= upper)).all()
    np.testing.assert_allclose(result.x, [0.1, -0.1, 0.25, 0.05], rtol=1e-5)


@pytest.mark.parametrize("n", [4, 100])
@pytest.mark.parametrize("metric", [False, True])
def test_a_box_that_misses_or_only_touches_the_ball(n, metric):
    options = {"bounds": (1, 2), "metric": np.eye(n) if metric else None}
    missed = least_squares(np.eye(n), np.full(n, 3.0), 0.999 * n**0.5, **options)
    assert (missed.success, missed.status) == (False, Status.INFEASIBLE)
    assert "in the ball" in missed.message
    touched = least_squares(np.eye(n), np.full(n, 3.0), n**0.5, **options)
    assert touched.success
    np.testing.assert_allclose([missed.x, touched.x], 1)


def test_a_large_image_that_no_positive_one_fits_is_refused_soon():
    K = scipy.sparse.diags_array([1.0, 4, 6, 4, 1], offsets=range(-2, 3), shape=(3000, 3000))
    b = np.sin(np.arange(3000) / 20) + 0.01 * np.random.default_rng(0).standard_normal(3000)
    result = least_squares(K, b, noise=0.5 * np.linalg.norm(b[b < 0]), bounds=(0, np.inf))
    assert result.status is Status.INFEASIBLE
    assert result.matvecs < 200


def smooth_signal(n, dtype):
    """K, b, second differences, and the least misfit of a straight line."""
    t, K = np.linspace(0, 1, n), blurred(n).K.astype(dtype)
    b = (K @ (2 + np.sin(4 * t) + t)).astype(dtype)
    lines = K @ np.vander(t, 2)
    least = float(np.linalg.norm(lines @ np.linalg.lstsq(lines, b)[0] - b))
    return K, b, np.diff(np.eye(n, dtype=dtype), 2, axis=0), least


def test_a_smooth_x_is_not_taken_for_a_null_vector_in_float32():
    K, b, L, of_a_line = smooth_signal(100, np.float32)
    result = least_squares(K, b, noise=0.9 * of_a_line, scaling=L, bounds=(0, None))
    assert result.success
    stacked = np.vstack([K.astype(float), result.multiplier**0.5 * L.astype(float)])
    assert result.x == pytest.approx(np.linalg.lstsq(stacked, np.append(b, np.zeros(98)))[0], 1e-3)
    assert np.linalg.norm(K @ result.x - b) == pytest.approx(0.9 * of_a_line, 1e-3)


@pytest.mark.parametrize(("dtype", "radius"), [(np.float64, 1e-11), (np.float32, 1e-7)])
def test_a_tiny_radius_leaves_the_null_space_free(dtype, radius):
    K, b, L, of_a_line = smooth_signal(30, dtype)
    result = least_squares(K, b, radius, scaling=L, bounds=(0, None))
    assert result.success
    assert np.linalg.norm(K @ result.x - b) == pytest.approx(of_a_line, 1e-4)


@pytest.mark.parametrize("scaling", [None, np.full(3, 2.0), np.diff(np.eye(3), axis=0)])
def test_rounding_is_not_silent(scaling):
    """The box keeps x so long that float32 cannot resolve b."""
    K = np.array([[1, -1, 0], [0.3, 0.4, -0.7]], np.float32)
    b, lower = np.array([1e-3, 2e-3], np.float32), np.array([1e4, -np.inf, -np.inf])
    with pytest.warns(RuntimeWarning, match="Rounding in float32"):
        result = least_squares(K, b, 1e6, scaling=scaling, bounds=(lower, None))
    assert (result.success, "Rounding in float32" in result.message) == (True, True)


def test_the_nearest_point_may_fit_already():
    result = least_squares(np.eye(2), [1.0, 0.1], noise=0.5, bounds=([0.9, -1], 2))
    assert (result.success, result.multiplier, result.x.tolist()) == (True, np.inf, [0.9, 0])


@pytest.mark.parametrize("limit", [4, 5, 9, 30])
def test_max_matvecs_leaves_a_point_in_the_box(limit):
    result = blurred().solve(max_matvecs=limit)
    assert result.status is Status.MAX_MATVECS
    assert result.matvecs <= limit
    assert 0 <= result.x.min() <= result.x.max() <= 1


def test_a_callback_stops_it_and_nan_ends_it():
    def stop(record):
        if record.matvecs > 20:
            raise StopIteration

    case, calls = blurred(), iter(range(10**6))
    assert case.solve(callback=stop, **NO_DIRECT_ROUTE).status is Status.STOPPED
    case.form = lambda K: LinearOperator(
        K.shape, lambda v: K @ v * (1 if next(calls) < 20 else np.nan), K.T.dot, dtype=float
    )
    assert case.solve().status is Status.NOT_FINITE


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), Bounds(), (np.float32("-inf"), None)])
def test_open_bounds_are_no_bounds(bounds):
    case = blurred()
    plain = least_squares(case.K, case.b, 3.0)
    assert (least_squares(case.K, case.b, 3.0, bounds=bounds).x == plain.x).all()


def test_the_projected_method_names_an_indefinite_metric():
    D = np.diff(np.eye(60), axis=0)
    with pytest.raises(ValueError, match="metric is not positive semidefinite"):
        blurred(radius=1.0, metric=D.T @ D - 0.3 * np.eye(60)).solve(**NO_DIRECT_ROUTE)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": (1, 0)}, "above the upper"),
        ({"bounds": ([0, np.nan, 0], 1)}, "NaN"),
        ({"bounds": (np.inf, np.inf)}, "infinity"),
        ({"bounds": ([0, 0], 1)}, "shape"),
        ({"bounds": [(0, 1)] * 3}, r"\(lower, upper\)"),
        ({"bounds": 0}, r"\(lower, upper\)"),
        ({"bounds": np.array(0)}, r"\(lower, upper\)"),
        ({"bounds": (0, 1j)}, "complex"),
        ({"bounds": (0, 1), "x0": np.full(3, 1j)}, "complex"),
        ({"bounds": (0, 1), "equality": True}, "equality"),
        ({"bounds": (0, 1), "eigensolver": "irlm"}, "eigensolver"),
        ({"bounds": (0, 1), "scaling": splu(scipy.sparse.eye_array(3).tocsc())}, "scaling"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        least_squares(np.eye(3), np.ones(3), 1.0, **options)


@pytest.mark.parametrize("seed", [62, 76, 87])
def test_the_projected_method_neither_cycles_nor_creeps_on_a_rank_deficient_fit(seed):
    assert outcome(random_case(seed), memory=15_000, max_matvecs=1500) == "boundary"
