import numpy as np
import pylops
import pytest
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from bench.inverse_problems import PROBLEMS, lsqr_steps, noisy, svd_solution
from bench.peers import Counted
from lstrs_gpu import Status, Stencil, least_squares, plot_l_curve
from lstrs_gpu._backends.libraries import to_host
from tests.support.judge import dense, spectral_solution


def distance(x, expected):
    return np.linalg.norm(to_host(x).ravel() - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("n", [100, 600])
@pytest.mark.parametrize("level", [1e-2, 1e-4])
def test_the_classic_problems_against_the_svd(name, n, level):
    K, true = PROBLEMS[name](n)
    b, noise = noisy(K, true, level)
    expected, multiplier = svd_solution(K, b, noise=noise)
    allowed = 1.15 * (2 * lsqr_steps(K, b, multiplier, 1e-8) + 1) + 5
    for size in ({"radius": np.linalg.norm(expected)}, {"noise": noise}):
        counted = Counted(K)
        result = least_squares(counted, b, **size)
        assert (result.success, result.certificate) == (True, "bound")
        assert distance(result.x, expected) < 1e-4
        assert result.multiplier == pytest.approx(multiplier, rel=1e-2)
        assert result.misfit == pytest.approx(np.linalg.norm(K @ result.x - b), rel=1e-9)
        assert result.objective == pytest.approx(result.misfit**2 / 2)
        assert result.matvecs == counted.products <= allowed
    assert noise * (1 - 1e-7) <= np.linalg.norm(K @ result.x - b) <= noise


@pytest.mark.parametrize("seed", range(60))
def test_random_shapes_ranks_and_units(seed):
    rng = np.random.default_rng(seed)
    m, n = rng.choice([1, 2, 9, 60, 600], 2)
    rank = rng.integers(1, min(m, n) + 1)
    size, length = 10.0 ** rng.uniform(-50, 50, 2)
    K = rng.standard_normal((m, rank)) * np.logspace(0, -3, rank) @ rng.standard_normal((rank, n))
    b = rng.standard_normal(m)
    shortest = np.linalg.lstsq(K, b, rcond=1e-10)[0]
    radius = np.linalg.norm(shortest) * rng.choice([1e-3, 0.5, 3.0])
    expected = shortest if radius > np.linalg.norm(shortest) else svd_solution(K, b, radius)[0]
    memory = 12 * 8 * max(m, n) if seed % 4 == 0 else None
    result = least_squares(K * size, b * size * length, radius * length, memory=memory, rtol=1e-11)
    assert result.success
    assert distance(result.x / length, expected) < 1e-4


def test_the_condition_number_is_not_squared():
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.standard_normal((n, 30)))[0] for n in (50, 30))
    K, true = U * np.logspace(0, -10, 30) @ V.T, np.ones(30)
    b, noise = noisy(K, true, 1e-9)
    result = least_squares(K, b, noise=noise)
    assert result.success
    assert result.multiplier < 1e-15
    assert distance(result.x, svd_solution(K, b, noise=noise)[0]) < 1e-3


K = np.random.default_rng(0).standard_normal((40, 25)) * np.logspace(0, -2, 25)
B = np.random.default_rng(1).standard_normal(40)


@pytest.mark.parametrize(
    "form",
    [scipy.sparse.csc_array, scipy.sparse.coo_matrix, aslinearoperator, pylops.MatrixMult, list],
)
def test_forms_of_k(form):
    assert distance(least_squares(form(K), B, 2.0).x, svd_solution(K, B, 2.0)[0]) < 1e-6


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("size", [{"radius": 2.0}, {"noise": 0.85 * np.linalg.norm(B)}])
def test_every_library(library, dtype, size):
    b = library.put(B.astype(dtype))
    result = least_squares(library.put(K), b, **size)
    assert (result.success, result.backend, result.x.dtype) == (True, library.name, b.dtype)
    assert distance(result.x, svd_solution(K, B, **size)[0]) < (
        1e-6 if dtype is np.float64 else 1e-2
    )


def test_a_stencil_as_k():
    blur, b = Stencil((6, 7), np.full((3, 3), 1 / 9)), np.arange(42.0).reshape(6, 7)
    result = least_squares(blur, b, 100.0)
    assert result.x.shape == (6, 7)
    assert distance(result.x, svd_solution(dense(blur), b.ravel(), 100.0)[0]) < 1e-6


def test_the_options_of_solve():
    C = np.eye(25) * 2 - np.eye(25, k=1)
    expected = np.linalg.solve(C, svd_solution(K @ np.linalg.inv(C), B, 2.0)[0])
    assert distance(least_squares(K, B, 2.0, scaling=C).x, expected) < 1e-6
    assert distance(least_squares(K, B, 2.0, scaling=C, eigensolver="irlm").x, expected) < 1e-6
    sphere = least_squares(K, B, 1e3, equality=True)
    objective = spectral_solution(K.T @ K, -K.T @ B, 1e3, equality=True)[0] + B @ B / 2
    assert (sphere.success, sphere.objective) == (True, pytest.approx(objective, rel=1e-7))
    for limit in (3, 4, 9, 20):
        short = least_squares(Counted(K), B, 9.0, max_matvecs=limit)
        assert short.status is Status.MAX_MATVECS
        assert short.matvecs <= limit
        assert short.misfit == pytest.approx(np.linalg.norm(K @ short.x - B))


def test_noise_levels_at_the_ends():
    least = np.linalg.norm(K @ np.linalg.lstsq(K, B)[0] - B)
    result = least_squares(K, B, noise=0.9 * least)
    assert (result.success, result.status) == (False, Status.INFEASIBLE)
    assert result.misfit == pytest.approx(least)
    for result in (least_squares(K, B, noise=100.0), least_squares(K, 0 * B, 1.0)):
        assert result.success
        assert not result.x.any()
    assert least_squares(0 * K, B, noise=1.0).status is Status.INFEASIBLE


def test_the_l_curve(tmp_path):
    matrix, true = PROBLEMS["gravity"](80)
    b, noise = noisy(matrix, true, 1e-2)
    result = least_squares(matrix, b, noise=noise)
    curve = result.l_curve(30)
    assert curve.multipliers[0] > result.multiplier > curve.multipliers[-1]
    for multiplier, norm, misfit in zip(*curve, strict=True):
        x = np.linalg.solve(matrix.T @ matrix + multiplier * np.eye(80), matrix.T @ b)
        assert (norm, misfit) == pytest.approx(
            (np.linalg.norm(x), np.linalg.norm(matrix @ x - b)), 1e-2
        )
    plot_l_curve(result, tmp_path / "curve.png")
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("wrong", [1.001 * K, K[::-1], K + 1e-3 * np.eye(40, 25)])
def test_a_wrong_adjoint_is_detected(wrong):
    with pytest.raises(ValueError, match=r"adjoint \(rmatvec\) is wrong"):
        least_squares(LinearOperator(K.shape, K.__matmul__, wrong.T.__matmul__), B, 1.0)


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"radius": None}, ValueError, "either radius or noise"),
        ({"noise": 1.0}, ValueError, "either radius or noise"),
        ({"radius": None, "noise": -1}, ValueError, "noise must be positive"),
        ({"b": B[1:]}, ValueError, "b has 39 entries"),
        ({"b": B * np.nan}, ValueError, "b contains NaN"),
        ({"K": K * np.inf}, ValueError, "K contains NaN"),
        ({"K": K.__matmul__}, TypeError, "an adjoint"),
        ({"K": LinearOperator(K.shape, K.__matmul__)}, TypeError, "no adjoint"),
    ],
)
def test_bad_input(arguments, error, cause):
    with pytest.raises(error, match=cause):
        least_squares(**{"K": K, "b": B, "radius": 1.0, **arguments})
