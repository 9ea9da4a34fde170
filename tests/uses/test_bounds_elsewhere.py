"""Bounds under MPI, on the command line and in the example, and where they are refused."""

import numpy as np
import pytest
import scipy.optimize

from examples import obstacle
from lstrs_gpu import Subproblem, solve
from lstrs_gpu._cli.main import main
from tests.backends.test_mpi import MPIEXEC, launch

K = np.array([[2.0, 1, 0], [1, -3, 1], [0, 1, 4]])


@pytest.mark.skipif(MPIEXEC is None, reason="mpiexec is not installed")
def test_on_two_ranks():
    done = launch(2, "mpi4py", "-m", "tests.uses.bounds_scenario")
    assert (done.returncode, done.stdout.count("finished")) == (0, 2), done.stderr[-1500:]


def test_solve_says_why_it_takes_none():
    with pytest.raises(TypeError, match="indefinite"):
        solve(K, np.ones(3), 1.0, bounds=(0, 1))
    with pytest.raises(TypeError, match="indefinite"):
        Subproblem(K, np.ones(3), bounds=(0, 1))


@pytest.fixture
def fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("k.npy", K)
    np.savetxt("low.txt", [-np.inf, 0.5, 0])
    return lambda flags: main(f"least-squares k.npy ones --radius 9 {flags}".split())


@pytest.mark.parametrize(
    ("flags", "bounds"),
    [
        ("--lower -1e-2", (-1e-2, np.inf)),
        ("--lower -inf --upper 0.3", (-np.inf, 0.3)),
        ("--lower low.txt --upper inf", ([-np.inf, 0.5, 0], np.inf)),
    ],
)
def test_the_command_line(fit, flags, bounds):
    assert fit(f"{flags} --out x.npy") == 0
    x, best = np.load("x.npy"), scipy.optimize.lsq_linear(K, np.ones(3), bounds, "bvls").x
    np.testing.assert_allclose(x, best, atol=1e-6)
    assert ((bounds[0] <= x) & (x <= bounds[1])).all()


def test_crossed_bounds_and_a_plot_on_the_command_line(fit):
    assert fit("--lower 1 --upper 0") == 2
    assert fit("--lower 0 --plot p.png") == 0


def test_the_obstacle_example(tmp_path):
    assert 0.05 < obstacle.main(24, tmp_path / "picture.png") < 0.5
