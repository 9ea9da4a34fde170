"""The α iteration's formulas, and ``solve_classic`` against the paper's tables."""

import itertools
import math

import numpy as np
import pytest

from bench.paper_problems import CONVERGENCE, DENSE_ROWS, RESTARTED_ROWS
from lstrs_gpu import Status, solve_classic
from lstrs_gpu._lstrs.interpolation import Iterate, one_point, two_point
from tests.support import problems
from tests.support.judge import dense, spectral_solution


def test_both_schemes_are_exact_for_one_pole():
    def at(value, constant=0.0):
        return Iterate(value + 9 / (2 - value) + constant, value, 3 / (2 - value))

    # ‖x‖ = 6 at λ = 1.5.
    assert one_point(at(-4.0), 6.0) == pytest.approx(at(1.5).alpha)
    assert two_point(at(-4.0, 7), at(0.0, 7), 6.0, math.inf) == pytest.approx(at(1.5, 7).alpha)
    assert two_point(at(-4.0), at(0.0), 6.0, delta_upper=1.0) == pytest.approx(at(1.0).alpha)


def matrix_of(instance):
    return np.array([instance.multiply(column) for column in np.eye(instance.g.size)])


@pytest.mark.parametrize("row", DENSE_ROWS, ids=lambda row: row.name)
def test_eigensolves_of_tables_6_to_8(row):
    eigensolves = []
    for instance in map(row.make, range(row.problems)):
        result = solve_classic(*instance[:3], **row.options)
        best = spectral_solution(matrix_of(instance), instance.g, instance.radius)[0]
        assert result.success
        assert result.objective == pytest.approx(best, rel=3e-6)
        eigensolves.append(result.eigensolves)
    assert np.mean(eigensolves) <= row.cost + 1


@pytest.mark.parametrize("case", CONVERGENCE)
def test_the_superlinear_convergence_of_table_4(case):
    make, options = CONVERGENCE[case]
    instance = make(0)
    result = solve_classic(*instance[:3], eigensolver="dense", **options)
    best = spectral_solution(matrix_of(instance), instance.g, instance.radius)[1]
    errors = [abs(record.multiplier - best) for record in result.history]
    if case == "easy":
        errors = [abs(record.norm / instance.radius - 1) for record in result.history]
    ratios = [new / old for old, new in itertools.pairwise(errors) if new > 1e-13]
    assert errors[-1] < 1e-10
    assert len(errors) <= 12
    assert ratios[-1] < ratios[-3] / 10 < 0.1


@pytest.mark.parametrize("row", RESTARTED_ROWS, ids=lambda row: row.name)
def test_restarted_lanczos_finds_the_minimum_of_the_papers_problems(row):
    instance = row.make(0)
    result = solve_classic(*instance[:3], **row.options)
    best = spectral_solution(matrix_of(instance), instance.g, instance.radius)[0]
    residual = instance.multiply(result.x) + result.multiplier * result.x + instance.g
    assert result.objective == pytest.approx(best, rel=3e-4)
    assert result.residual == pytest.approx(
        np.linalg.norm(residual) / np.linalg.norm(instance.g), rel=1e-3, abs=1e-14
    )
    assert result.certificate == "none"


@pytest.mark.parametrize("row", RESTARTED_ROWS[8:], ids=lambda row: row.name)
def test_a_warm_start_is_not_trapped_on_the_wrong_eigenvector(row):
    for multiply, g, radius, (lowest, _) in map(row.make, range(row.problems)):
        result = solve_classic(multiply, g, radius, **row.options)
        residual = np.linalg.norm(multiply(result.x) + result.multiplier * result.x + g)
        assert result.success
        assert residual <= row.residual * np.linalg.norm(g)
        assert result.multiplier + lowest >= -1e-4


@pytest.mark.parametrize("eigensolver", ["dense", "irlm", "eigsh"])
@pytest.mark.parametrize(
    ("shift", "hard", "options", "status"),
    [
        (0, False, {"eps_hard": 1e-20}, Status.BOUNDARY),
        (8, False, {}, Status.INTERIOR),
        (0, True, {}, Status.QUASI_OPTIMAL),
        (
            0,
            False,
            {"eps_hard": 1e-30, "eps_radius": 1e-14, "eps_alpha": 0.05},
            Status.SMALL_INTERVAL,
        ),
    ],
)
def test_the_status_names_the_rule(eigensolver, shift, hard, options, status):
    A, g, radius, _ = problems.laplacian_problem((9, 10), hard)
    A, radius = dense(A) + shift * np.eye(90), 30.0 if hard else radius
    result = solve_classic(A, g, radius, eigensolver=eigensolver, **options)
    assert (result.success, result.status) == (True, status)
    assert result.objective == pytest.approx(spectral_solution(A, g, radius)[0], rel=1e-3)


def test_the_history_shows_an_interval_closing_on_alpha():
    A, g, radius, _ = problems.laplacian_problem((16, 16))
    result = solve_classic(A, g, radius, eigensolver="dense", eps_hard=1e-20, eps_radius=1e-9)
    best = -result.multiplier - g @ result.x
    assert len(result.history) == result.iterations
    for old, new in itertools.pairwise(result.history):
        assert old.alpha_lower <= new.alpha_lower <= best + 1e-6
        assert best - 1e-6 <= new.alpha_upper <= old.alpha_upper
        bordered = np.block([[np.array([[new.alpha]]), g], [g[:, None], dense(A)]])
        assert np.abs(np.linalg.eigvalsh(bordered)[:2] - new.eigenvalue).min() < 1e-10


def test_the_hot_start_and_alpha0():
    A, g, _, _ = problems.laplacian_problem((16, 16))
    options = {"eigensolver": "dense", "eps_hard": 1e-20}
    cold, hot = (solve_classic(A, g, 1.0, hot_start=h, **options) for h in (False, True))
    assert hot.eigensolves < cold.eigensolves
    assert hot.objective == pytest.approx(spectral_solution(A, g, 1.0)[0], rel=1e-3)
    assert solve_classic(A, g, 1.0, alpha0=-3.0, **options).history[0].alpha == -3.0


@pytest.mark.parametrize("delta_upper", [-40.0, 1e3])
def test_a_poor_delta_upper_costs_only_time(delta_upper):
    A, g, radius, _ = problems.laplacian_problem((8, 8))
    result = solve_classic(A, g, radius, eigensolver="dense", delta_upper=delta_upper)
    assert result.objective == pytest.approx(spectral_solution(A, g, radius)[0], rel=1e-3)


def test_limits_and_bad_arguments():
    A, g, radius, _ = problems.laplacian_problem((8, 8))
    result = solve_classic(A, g, radius, max_iterations=1)
    assert (result.success, result.status) == (False, Status.MAX_ITERATIONS)
    assert np.linalg.norm(result.x) <= radius * (1 + 1e-14)
    with pytest.raises(ValueError, match="eps_hard"):
        solve_classic(A, g, radius, eps_hard=2)
    with pytest.raises(ValueError, match="g is zero"):
        solve_classic(A, 0 * g, radius)
